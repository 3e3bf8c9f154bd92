package schema_test

import (
	"fmt"
	"reflect"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"

	"github.com/pawpaw-fa/pawpaw/internal/recipe/schema"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
)

func TestParse(t *testing.T) {
	tables := pawtest.Must(schema.Parse("s.sql", `-- the app's tables
		CREATE TABLE a (id INTEGER PRIMARY KEY AUTOINCREMENT, name VARCHAR(9) NOT NULL UNIQUE, x DOUBLE, day DATE, raw);
		CREATE TABLE IF NOT EXISTS A (other TEXT);
		CREATE TABLE "b""; --" ("é x" ANY) STRICT`))
	const want = `CREATE TABLE "a" ("id" INTEGER PRIMARY KEY, "name" TEXT, "x" REAL, "day" NUMERIC, "raw" BLOB);
CREATE TABLE "b""; --" ("é x" BLOB);
`
	if schema.SQL(tables...) != want {
		t.Errorf("got %v, want %s", tables, want)
	}
	if again := pawtest.Must(schema.Parse("", schema.SQL(tables...))); !reflect.DeepEqual(again, tables) {
		t.Errorf("its SQL reads back as %v", again)
	}
}

func TestOnlyARowidIsNumbered(t *testing.T) {
	for body, want := range map[string]bool{
		"(id integer PRIMARY KEY DEFAULT 5)": true, "(id INTEGER, x UNIQUE, PRIMARY KEY (id DESC))": true,
		"(id INT PRIMARY KEY)": false, "(id INTEGER PRIMARY KEY DESC)": false, "(id INTEGER UNIQUE)": false,
		"(id INTEGER PRIMARY KEY) WITHOUT ROWID": false, "(id INTEGER, x, PRIMARY KEY (id, x))": false,
	} {
		if id := pawtest.Must(schema.Parse("", "CREATE TABLE t "+body))[0].Columns[0]; id.AutoID != want || id.Default != "" {
			t.Errorf("%s: got %+v", body, id)
		}
	}
}

func TestASchemaAsItIsSaved(t *testing.T) {
	const sql, want = "-- tables\nCREATE TABLE visits (città TEXT, n INTEGER);\n", "CREATE TABLE \"visits\" (\"città\" TEXT, \"n\" INTEGER);\n"
	for name, file := range map[string]string{
		"byte-order mark":     "\ufeff" + sql,
		"UTF-16":              pawtest.Must(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(sql)),
		"CR after a comment":  strings.ReplaceAll(sql, "\n", "\r"),
		"a named code page":   "-- encoding: windows-1252\n" + strings.ReplaceAll(sql, "à", "\xe0"),
		"no semicolon":        strings.ReplaceAll(sql, ";", " -- the end"),
		"another SQL's types": strings.ReplaceAll(sql, "TEXT", "STRING"),
		"SQLite's shell": "PRAGMA foreign_keys=OFF;\nBEGIN TRANSACTION;\n" + sql +
			"CREATE TABLE sqlite_sequence(name,seq);\nCREATE UNIQUE INDEX i ON visits (n) WHERE n > 0;\nCOMMIT;\n",
	} {
		if tables, err := schema.Parse("s.sql", file); schema.SQL(tables...) != want {
			t.Errorf("%s: got %v, %v", name, tables, err)
		}
	}
}

func TestLimits(t *testing.T) {
	many := func(n int, format string) string {
		var b strings.Builder
		for i := range n {
			fmt.Fprintf(&b, format, i)
		}
		return b.String()
	}
	for cause, sql := range map[string]string{
		"over the limit":        strings.Repeat(" ", schema.MaxBytes+1),
		"more than 1000 tables": many(schema.MaxTables+1, "CREATE TABLE t%d (x);"),
		"too many columns":      "CREATE TABLE t (" + many(schema.MaxColumns, "c%d, ") + "x)",
		"name is longer":        "CREATE TABLE t (" + strings.Repeat("x", schema.MaxNameBytes+1) + ")",
	} {
		_, err := schema.Parse("s.sql", sql)
		pawtest.WantError(t, err, cause)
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
