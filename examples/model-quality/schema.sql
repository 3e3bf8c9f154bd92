-- One row for each prediction of a model that runs on the device: the chance that
-- it gave of a tap on a suggestion, and whether the tap came (1 or 0).
CREATE TABLE predictions (score REAL, tapped INTEGER);
