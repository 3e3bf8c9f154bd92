-- One row for each sitting. The app picks a device's arm at random, once.
CREATE TABLE reading (arm TEXT, minutes REAL);
