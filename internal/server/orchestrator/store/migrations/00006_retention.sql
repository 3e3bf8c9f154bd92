-- A pawpaw.analyst.v1.GetSystemResponse with only the problems that the node has found in itself.
ALTER TABLE pawpaw_nodes ADD COLUMN problems BLOB;

-- Tells a query from a deleted one of the same name.
ALTER TABLE pawpaw_queries ADD COLUMN serial TEXT NOT NULL DEFAULT '';
-- A deleted query leaves a row under another name until this time, while what devices spent on it still counts.
ALTER TABLE pawpaw_queries ADD COLUMN deleted_until BIGINT NOT NULL DEFAULT 0;

-- When the run, having ended, was added to its query's totals, and how many reports were usual if it had far fewer.
ALTER TABLE pawpaw_runs ADD COLUMN settled BIGINT NOT NULL DEFAULT 0;
ALTER TABLE pawpaw_runs ADD COLUMN usual BIGINT NOT NULL DEFAULT 0;
CREATE INDEX pawpaw_runs_by_settled ON pawpaw_runs (settled, query, window_start);

-- What a query's settled runs add up to, in JSON. Its count of reports is repeated for SQL to read.
CREATE TABLE pawpaw_totals (
    query   TEXT PRIMARY KEY,
    reports BIGINT NOT NULL,
    content BLOB NOT NULL
);

-- The ended runs of which the keepers may still have a record, and when they are to forget it.
CREATE TABLE pawpaw_keeper_records (
    run BLOB PRIMARY KEY,
    due BIGINT NOT NULL
);
CREATE INDEX pawpaw_keeper_records_by_due ON pawpaw_keeper_records (due);
