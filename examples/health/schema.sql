-- One row for each morning's resting heart rate.
CREATE TABLE heart_rates (age INTEGER, bpm INTEGER);
