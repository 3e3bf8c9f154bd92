-- A journal database has the same tables as the main one, and uses only those of journals and tokens.

-- In the main database: the journal databases, numbered from 1. One is used once every node has it.
CREATE TABLE pawpaw_databases (
    number BIGINT PRIMARY KEY,
    id     TEXT NOT NULL,
    name   TEXT NOT NULL,
    used   BOOLEAN NOT NULL DEFAULT FALSE
);

-- In a journal database: one row, which says whose it is.
CREATE TABLE pawpaw_database_label (
    one     BIGINT PRIMARY KEY CHECK (one = 1),
    cluster BLOB NOT NULL,
    number  BIGINT NOT NULL,
    id      TEXT NOT NULL
);

-- How many journal databases the node was given. A node of the first release leaves -1.
ALTER TABLE pawpaw_nodes ADD COLUMN databases BIGINT NOT NULL DEFAULT -1;

-- The number of the database that has the shard's journal, ids and snapshot. Zero is the main one.
-- Epochs go up by two. A node of the first release adds one, so it cannot claim a journal that it cannot see.
ALTER TABLE pawpaw_shards ADD COLUMN journal BIGINT NOT NULL DEFAULT 0 CHECK (journal = 0 OR epoch % 2 = 0);

-- In a journal database: the columns of pawpaw_shards that change together with the journal.
CREATE TABLE pawpaw_journal_heads (
    run     BLOB NOT NULL,
    shard   BIGINT NOT NULL,
    epoch   BIGINT NOT NULL,
    reports BIGINT NOT NULL DEFAULT 0,
    covered BIGINT NOT NULL DEFAULT 0,
    cut     BIGINT NOT NULL DEFAULT 0,
    PRIMARY KEY (run, shard)
);

-- In the main database: where the tokens of each day are kept, which never changes.
CREATE TABLE pawpaw_token_days (
    day       BIGINT PRIMARY KEY,
    -- Over how many journal databases they are spread. Zero: the main database. -1: the first release's tables.
    databases BIGINT NOT NULL,
    salt      BLOB NOT NULL,
    forgotten BOOLEAN NOT NULL DEFAULT FALSE
);

-- The first day that has tables of its own. It is NULL until the first release's tables are closed.
CREATE TABLE pawpaw_first_token_day (day BIGINT);
INSERT INTO pawpaw_first_token_day VALUES (NULL);

-- The tables of one day's spent tokens or quotas that this database has.
CREATE TABLE pawpaw_day_tables (
    name TEXT PRIMARY KEY,
    kind TEXT NOT NULL,
    day  BIGINT NOT NULL
);
