package schema_test

import (
	"fmt"
	"reflect"
	"testing"

	"github.com/pawpaw-fa/pawpaw/internal/pawtest"
	"github.com/pawpaw-fa/pawpaw/internal/schema"
)

func TestParse(t *testing.T) {
	tables := pawtest.Must(schema.Parse("s.sql", `-- the app's tables
		CREATE TABLE a (id INTEGER PRIMARY KEY AUTOINCREMENT, name VARCHAR(9) NOT NULL UNIQUE, x DOUBLE, day DATE, raw);
		CREATE TABLE IF NOT EXISTS A (other TEXT);
		CREATE TABLE "b""; --" ("é x" ANY) STRICT`))
	const want = `[{a [{id INTEGER} {name TEXT} {x REAL} {day NUMERIC} {raw BLOB}]} {b"; -- [{é x BLOB}]}]`
	if fmt.Sprint(tables) != want {
		t.Errorf("got %v, want %s", tables, want)
	}
	if again := pawtest.Must(schema.Parse("", schema.SQL(tables...))); !reflect.DeepEqual(again, tables) {
		t.Errorf("its SQL reads back as %v", again)
	}
}

func TestParseNamesTheLineAtFault(t *testing.T) {
	for sql, want := range map[string]string{
		"CREATE TABLE a (y)":                     "already exists",
		"CREATE TABLE b (x,)":                    "syntax error",
		"CREATE TABLE b AS SELECT 1":             "only plain CREATE TABLE",
		"CREATE TEMP TABLE b (x)":                "only plain CREATE TABLE",
		"CREATE VIEW b AS SELECT 1":              "only plain CREATE TABLE",
		"CREATE INDEX i ON a (y)":                "no such column",
		"DROP TABLE a":                           "only plain CREATE TABLE",
		"CREATE TABLE b (x\u00a0TEXT)":           "no-break space",
		"CREATE TABLE caf\xe9 (x)":               "encoding: windows-1252",
		"INSERT INTO a VALUES (1)":               "only plain CREATE TABLE",
		"ATTACH ':memory:' AS b":                 "only plain CREATE TABLE",
		"PRAGMA user_version = 1":                "only plain CREATE TABLE",
		"VACUUM":                                 "only plain CREATE TABLE",
		"CREATE TABLE b (x, y AS (x + 1))":       "generated",
		"CREATE TABLE b (x TEXT COLLATE NOCASE)": "collation",
		"\x00":                                   "NUL",
	} {
		_, err := schema.Parse("s.sql", "CREATE TABLE a (x);\n/* next */\n"+sql)
		pawtest.WantError(t, err, "s.sql:3:", want)
	}
}
