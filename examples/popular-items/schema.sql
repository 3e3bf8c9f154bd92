-- One row for each song that is played.
CREATE TABLE plays (region TEXT, song TEXT);
