-- One row for each ride, with where it began, in degrees.
CREATE TABLE rides (started INTEGER, latitude REAL, longitude REAL);
