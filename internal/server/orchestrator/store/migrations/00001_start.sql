-- Times are Unix milliseconds and durations are milliseconds. Zero means none.
-- For PostgreSQL, BLOB becomes BYTEA and WITHOUT ROWID is dropped.
CREATE TABLE pawpaw_secrets (
    name  TEXT PRIMARY KEY,
    value BLOB NOT NULL
);

CREATE TABLE pawpaw_credentials (
    name    TEXT PRIMARY KEY,
    role    TEXT NOT NULL,
    hash    BLOB NOT NULL UNIQUE,
    created BIGINT NOT NULL
);

-- A session in the console, or a ticket for one. It works while a credential has that hash.
CREATE TABLE pawpaw_sessions (
    hash       BLOB PRIMARY KEY,
    credential BLOB NOT NULL,
    ticket     BOOLEAN NOT NULL,
    expires    BIGINT NOT NULL
);

CREATE TABLE pawpaw_audit (
    number  BIGINT PRIMARY KEY,
    at      BIGINT NOT NULL,
    actor   TEXT NOT NULL,
    action  TEXT NOT NULL,
    subject TEXT NOT NULL,
    detail  TEXT NOT NULL
);
CREATE TABLE pawpaw_audit_count (entries BIGINT NOT NULL);
INSERT INTO pawpaw_audit_count VALUES (0);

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
    shards        BIGINT NOT NULL,
    -- A pawpaw.analyst.v1.Alerts.
    alerts        BLOB,
    stopped       BOOLEAN NOT NULL DEFAULT FALSE,
    -- Set once pawpaw_progress has the query's final count.
    charted       BOOLEAN NOT NULL DEFAULT FALSE
);

CREATE TABLE pawpaw_progress (
    query   TEXT NOT NULL,
    at      BIGINT NOT NULL,
    reports BIGINT NOT NULL,
    PRIMARY KEY (query, at)
) WITHOUT ROWID;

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
    capped       BOOLEAN NOT NULL DEFAULT FALSE,
    late         BIGINT NOT NULL DEFAULT 0,
    duplicate    BIGINT NOT NULL DEFAULT 0,
    malformed    BIGINT NOT NULL DEFAULT 0,
    oversized    BIGINT NOT NULL DEFAULT 0,
    UNIQUE (query, window_start)
);
CREATE INDEX pawpaw_runs_by_state ON pawpaw_runs (state);

CREATE TABLE pawpaw_run_plans (
    run  BLOB PRIMARY KEY REFERENCES pawpaw_runs,
    plan BLOB NOT NULL,
    -- A pawpaw.device.v1.Run without its plan, once the enclave has made the keys.
    keys BLOB
);

CREATE TABLE pawpaw_shards (
    run     BLOB NOT NULL REFERENCES pawpaw_runs,
    shard   BIGINT NOT NULL,
    owner   TEXT NOT NULL DEFAULT '',
    -- Every write by the owner names the epoch, and fails if it has moved on.
    epoch   BIGINT NOT NULL DEFAULT 0,
    ready   BOOLEAN NOT NULL DEFAULT FALSE,
    trouble TEXT NOT NULL DEFAULT '',
    reports BIGINT NOT NULL DEFAULT 0,
    -- How many of the reports the snapshot covers. The rest are in the journal.
    covered BIGINT NOT NULL DEFAULT 0,
    -- The newest release, by its time, for which a snapshot has been taken.
    cut     BIGINT NOT NULL DEFAULT 0,
    PRIMARY KEY (run, shard)
);

-- Each row is a pawpaw.enclave.v1.IngestRequest of reports that the enclave counted.
CREATE TABLE pawpaw_journal (
    run      BLOB NOT NULL,
    shard    BIGINT NOT NULL,
    -- How many of the shard's reports come before these.
    position BIGINT NOT NULL,
    content  BLOB NOT NULL,
    PRIMARY KEY (run, shard, position)
);

-- Each row is the ids of reports that a snapshot covers, end to end.
CREATE TABLE pawpaw_report_ids (
    run      BLOB NOT NULL,
    shard    BIGINT NOT NULL,
    position BIGINT NOT NULL,
    content  BLOB NOT NULL,
    PRIMARY KEY (run, shard, position)
);

-- Large values, in parts: "snapshot N", "release N", and "sealed" for a release not yet opened.
CREATE TABLE pawpaw_blobs (
    run     BLOB NOT NULL,
    name    TEXT NOT NULL,
    part    BIGINT NOT NULL,
    content BLOB NOT NULL,
    PRIMARY KEY (run, name, part)
);

CREATE TABLE pawpaw_releases (
    run       BLOB NOT NULL REFERENCES pawpaw_runs,
    number    BIGINT NOT NULL,
    published BIGINT NOT NULL,
    PRIMARY KEY (run, number)
);

-- Leases are by the database's clock, so the nodes' clocks need not agree.
CREATE TABLE pawpaw_nodes (
    id           TEXT PRIMARY KEY,
    roles        TEXT NOT NULL,
    address      TEXT NOT NULL,
    -- A pawpaw.cluster.v1.EnclaveState.
    enclave      BLOB,
    alive_until  BIGINT NOT NULL,
    serves_until BIGINT NOT NULL
);

CREATE TABLE pawpaw_coordinator (
    holder  TEXT NOT NULL,
    term    BIGINT NOT NULL,
    expires BIGINT NOT NULL
);
INSERT INTO pawpaw_coordinator VALUES ('', 0, 0);

-- Goes up whenever the forwarders' list of runs changes.
CREATE TABLE pawpaw_generation (generation BIGINT NOT NULL);
INSERT INTO pawpaw_generation VALUES (0);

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
