-- A build is the enclaves and keepers of one measurement, which names it, in hexadecimal.

-- The build that new runs go to. It is empty until an aggregator that knows of builds has started.
CREATE TABLE pawpaw_current_build (build TEXT NOT NULL);
INSERT INTO pawpaw_current_build VALUES ('');

-- The builds that have run beside another. In a cluster, only the operator makes one of these current.
CREATE TABLE pawpaw_side_builds (build TEXT PRIMARY KEY);

-- The build whose keepers have the run's keys. It is set once, before they are made.
-- An older node leaves it empty, and it is then taken from the keys' quote.
ALTER TABLE pawpaw_runs ADD COLUMN build TEXT NOT NULL DEFAULT '';
-- Until then: the builds that have said that they never had the run, each followed by a space.
ALTER TABLE pawpaw_runs ADD COLUMN strangers TEXT NOT NULL DEFAULT '';

-- Empty is the current build.
ALTER TABLE pawpaw_keeper_records ADD COLUMN build TEXT NOT NULL DEFAULT '';
-- The run was ended while its build was away, so its keys are still to be destroyed.
ALTER TABLE pawpaw_keeper_records ADD COLUMN keyed BOOLEAN NOT NULL DEFAULT FALSE;
CREATE INDEX pawpaw_keeper_records_by_keyed ON pawpaw_keeper_records (keyed, build);

-- An older node leaves it unset. It would give any run to any aggregator.
ALTER TABLE pawpaw_nodes ADD COLUMN knows_builds BOOLEAN NOT NULL DEFAULT FALSE;
