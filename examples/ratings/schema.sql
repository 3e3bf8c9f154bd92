-- One row for each film that the user has rated, from 1 to 5 stars.
CREATE TABLE reviews (genre TEXT, stars INTEGER);
