-- One row for each request to the app's server.
CREATE TABLE requests (network TEXT, ms INTEGER);
