import assert from "node:assert/strict";
import { test } from "node:test";
import { readSchema } from "../src/schema/schema.js";

test("a schema gives its columns", () => {
  const tables = readSchema(`\ufeff-- the app's tables\r
    CREATE TABLE a (id INTEGER PRIMARY KEY AUTOINCREMENT, name VARCHAR(9) NOT NULL DEFAULT none, x DOUBLE DEFAULT (1 + 2), UNIQUE (x));
    CREATE TABLE IF NOT EXISTS A (other TEXT);
    CREATE INDEX i ON a (x);
    CREATE TABLE "b""; --" ([é x] ANY) STRICT`);
  assert.deepEqual(tables, [
    {
      name: "a",
      columns: [
        { name: "id", type: "INTEGER", default: "", autoId: true },
        { name: "name", type: "TEXT", default: "'none'", autoId: false },
        { name: "x", type: "REAL", default: "1 + 2", autoId: false },
      ],
    },
    { name: 'b"; --', columns: [{ name: "é x", type: "BLOB", default: "", autoId: false }] },
  ]);
});

test("an error names the line at fault", () => {
  for (const [sql, words] of Object.entries({
    "CREATE TABLE A (y)": "already exists",
    "CREATE TABLE b (x,)": "a comma is spare",
    "CREATE TABLE b ()": "a name is missing",
    "CREATE TABLE b (x": "not closed",
    "CREATE TABLE b x)": "has no (",
    "CREATE TABLE b (x DEFAULT 'a)": "not closed",
    "CREATE TABLE b (x DEFAULT)": "lacks its default",
    "CREATE TABLE b (x) CREATE TABLE c (x)": "write only",
    "CREATE TABLE b (x, X)": "twice",
    "CREATE TABLE b AS SELECT (1)": "write only",
    "CREATE TEMP TABLE b (x)": "write only",
    "CREATE TABLE sqlite_b (x)": "reserved",
    "INSERT INTO a VALUES (1)": "write only",
    "CREATE TABLE b (x\u00a0TEXT)": "no-break space",
    "CREATE TABLE b (x, y AS (x + 1))": "generated",
    "CREATE TABLE b (x TEXT COLLATE NOCASE)": "collation",
    "\0": "NUL",
  })) {
    const named = (error: Error) => error.message.startsWith("line 3 ") && error.message.includes(words);
    assert.throws(() => readSchema(`CREATE TABLE a (x);\n/* next */\n${sql}`), named, sql);
  }
});
