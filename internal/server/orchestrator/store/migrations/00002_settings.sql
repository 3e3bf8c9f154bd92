-- What the operator has told the server, for every node to read.
CREATE TABLE pawpaw_settings (
    name  TEXT PRIMARY KEY,
    value BLOB NOT NULL
);
