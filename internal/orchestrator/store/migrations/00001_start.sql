-- Times are Unix milliseconds and durations are milliseconds. Zero means none.
-- +goose Up
CREATE TABLE pawpaw_secrets (
    name  TEXT PRIMARY KEY,
    value BLOB NOT NULL
);

CREATE TABLE pawpaw_credentials (
    name TEXT PRIMARY KEY,
    role TEXT NOT NULL,
    hash BLOB NOT NULL UNIQUE
);

CREATE TABLE pawpaw_schemas (
    folded_name TEXT PRIMARY KEY,
    definition  TEXT NOT NULL
);

CREATE TABLE pawpaw_queries (
    name          TEXT PRIMARY KEY,
    source        BLOB NOT NULL,
    plan          BLOB NOT NULL,
    output_table  TEXT NOT NULL,
    submitted     BIGINT NOT NULL,
    window_length BIGINT NOT NULL,
    repeats       BOOLEAN NOT NULL,
    collect_for   BIGINT NOT NULL,
    release_every BIGINT NOT NULL,
    stopped       BOOLEAN NOT NULL DEFAULT FALSE
);

CREATE TABLE pawpaw_runs (
    id           BLOB PRIMARY KEY,
    query        TEXT NOT NULL REFERENCES pawpaw_queries,
    window_start BIGINT NOT NULL,
    window_end   BIGINT NOT NULL,
    closes       BIGINT NOT NULL,
    next_release BIGINT NOT NULL,
    state        TEXT NOT NULL DEFAULT 'collecting',
    intent       TEXT NOT NULL DEFAULT '',
    platform     TEXT NOT NULL DEFAULT '',
    releases     BIGINT NOT NULL DEFAULT 0,
    reports      BIGINT NOT NULL DEFAULT 0,
    late         BIGINT NOT NULL DEFAULT 0,
    duplicate    BIGINT NOT NULL DEFAULT 0,
    malformed    BIGINT NOT NULL DEFAULT 0,
    oversized    BIGINT NOT NULL DEFAULT 0,
    UNIQUE (query, window_start)
);
CREATE INDEX pawpaw_runs_by_state ON pawpaw_runs (state);

-- The large values of a run, apart from the row that every upload changes.
CREATE TABLE pawpaw_run_plans (
    run    BLOB PRIMARY KEY REFERENCES pawpaw_runs,
    plan   BLOB NOT NULL,
    -- A pawpaw.device.v1.Run without its plan, once the enclave has made the keys.
    keys   BLOB,
    -- A release that is stored but not yet opened.
    sealed BLOB
);

-- Each row is a pawpaw.enclave.v1.IngestRequest of reports that the enclave counted.
CREATE TABLE pawpaw_journal (
    run      BLOB NOT NULL REFERENCES pawpaw_runs,
    -- How many of the run's reports come before these.
    position BIGINT NOT NULL,
    reports  BLOB NOT NULL,
    PRIMARY KEY (run, position)
);

CREATE TABLE pawpaw_releases (
    run       BLOB NOT NULL REFERENCES pawpaw_runs,
    number    BIGINT NOT NULL,
    published BIGINT NOT NULL,
    histogram BLOB NOT NULL,
    PRIMARY KEY (run, number)
);

CREATE TABLE pawpaw_token_quotas (
    day     BIGINT NOT NULL,
    subject BLOB NOT NULL,
    issued  BIGINT NOT NULL,
    PRIMARY KEY (day, subject)
) WITHOUT ROWID;

CREATE TABLE pawpaw_spent_tokens (
    day   BIGINT NOT NULL,
    nonce BLOB NOT NULL,
    batch BLOB NOT NULL,
    PRIMARY KEY (day, nonce)
) WITHOUT ROWID;
