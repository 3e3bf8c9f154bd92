package sandbox_test

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/ncruces/go-sqlite3"

	"github.com/pawpaw-fa/pawpaw/internal/client/sandbox"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/schema"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/sqlitex"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
)

var tables = pawtest.Must(schema.Parse("", "CREATE TABLE visits (city TEXT, seconds INTEGER); CREATE TABLE cities (city TEXT)"))

// The app's own extensions reach every connection of the process.
func init() {
	sqlite3.AutoExtension(func(c *sqlite3.Conn) error {
		return errors.Join(
			c.CreateFunction("app_secret", 0, 0, func(call sqlite3.Context, _ ...sqlite3.Value) { call.ResultText("secret") }),
			//nolint:staticcheck // the method needs a newer Go
			sqlite3.CreateModule(c, "app_table", nil, func(*sqlite3.Conn, string, string, string, ...string) (sqlite3.VTab, error) {
				return nil, errors.New("reached the app's table")
			}))
	})
}

// paris gives each table n rows of Paris.
func paris(n int) sandbox.Source {
	return func(_ context.Context, table schema.Table, add func([]value.Value) error) (err error) {
		for i := 0; i < n && err == nil; i++ {
			err = add([]value.Value{value.Text("Paris"), value.Int(int64(i))}[:len(table.Columns)])
		}
		return err
	}
}

func newBox(t *testing.T, limits sandbox.Limits) *sandbox.Sandbox {
	if limits.Time == 0 {
		limits.Time = time.Minute
	}
	box := sandbox.New(tables, limits)
	t.Cleanup(box.Close)
	box.Use(paris(3))
	return box
}

func wantAnswer(t *testing.T, box *sandbox.Sandbox, sql, want string) {
	t.Helper()
	if rows, err := box.Query(t.Context(), sql, []int{0}); err != nil || fmt.Sprint(rows) != want {
		t.Errorf("%s: got %v, %v; want %s", sql, rows, err, want)
	}
}

func TestAllowed(t *testing.T) {
	box := newBox(t, sandbox.Limits{})
	for sql, want := range map[string]string{
		"SELECT sum(seconds) FROM visits; -- done":                                            "[[3]]",
		"SELECT count(*) FROM VISITS WHERE city LIKE 'p%'":                                    "[[3]]",
		"SELECT max(r) FROM (SELECT RANK() OVER (ORDER BY seconds) r FROM visits)":            "[[3]]",
		"WITH RECURSIVE n(i) AS (SELECT 1 UNION SELECT i+1 FROM n WHERE i<2) SELECT i FROM n": "[[1] [2]]",
		"SELECT sum(value) FROM json_each('[1,2]')":                                           "[[3]]",
		"SELECT count(*) FROM generate_series(1, 4)":                                          "[[4]]",
		`SELECT '{"a":7}' ->> 'a'`:                                                            "[[7]]",
		"SELECT date(0, 'unixepoch')":                                                         "[[1970-01-01]]",
	} {
		wantAnswer(t, box, sql, want)
	}
	wantAnswer(t, newBox(t, sandbox.Limits{}), "SELECT count(seconds) FROM visits JOIN cities USING (city)", "[[9]]")
}

func TestRefused(t *testing.T) {
	file := filepath.Join(t.TempDir(), "out.db")
	box := newBox(t, sandbox.Limits{})
	for sql, want := range map[string]string{
		"INSERT INTO visits VALUES ('x', 1)":                        "read-only SELECT",
		"DELETE FROM visits RETURNING city":                         "read-only SELECT",
		"UPDATE visits SET seconds = 0":                             "read-only SELECT",
		"DROP TABLE visits":                                         "read-only SELECT",
		"CREATE TEMP TABLE t AS SELECT 1":                           "read-only SELECT",
		"ATTACH '" + file + "' AS other":                            "read-only SELECT",
		"VACUUM INTO '" + file + "'":                                "read-only SELECT",
		"PRAGMA database_list":                                      "read-only SELECT",
		"PRAGMA temp_store = file":                                  "read-only SELECT",
		"COMMIT":                                                    "read-only SELECT",
		"EXPLAIN SELECT 1":                                          "read-only SELECT",
		"SELECT 1; SELECT 2":                                        "second statement",
		"SELECT 1; DELETE FROM visits":                              "second statement",
		"SELECT 1\x00; DELETE FROM visits":                          "NUL",
		"SELECT sql FROM sqlite_schema":                             "system tables",
		"SELECT count(*) FROM sqlite_temp_master":                   "system tables",
		"SELECT name FROM pragma_table_info('visits')":              "system tables",
		"SELECT 1 FROM (SELECT 'x' sql) NATURAL JOIN sqlite_master": "system tables",
		"SELECT * FROM app_table":                                   "no such table",
		"SELECT app_secret()":                                       "may not call app_secret",
		"SELECT total_changes()":                                    "may not call",
		"SELECT last_insert_rowid()":                                "may not call",
		"SELECT json_patch('{}', '{}')":                             "may not call",
		"SELECT decimal_pow2(20000)":                                "may not call",
		"SELECT ?":                                                  "parameter",
		"SELECT email FROM visits":                                  "no such column",
		"-- nothing":                                                "empty",
		"SELECT 1" + strings.Repeat(" ", sandbox.MaxSQLBytes):       "over the limit",
	} {
		_, err := box.Query(t.Context(), sql, []int{0})
		if _, ok := errors.AsType[*sandbox.Error](err); !ok || !strings.Contains(err.Error(), want) {
			t.Errorf("%.60q: got %v, want a fault with %q", sql, err, want)
		}
	}
	wantAnswer(t, box, "SELECT sum(seconds) FROM visits", "[[3]]")
	if _, err := os.Stat(file); err == nil {
		t.Error("the SQL made a file")
	}
}

const endless = "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i+1 FROM n) "

func TestLimits(t *testing.T) {
	const megabytes = "FROM generate_series(1, 200)"
	for _, c := range []struct {
		name, sql string
		limits    sandbox.Limits
		want      error
	}{
		{"time", endless + "SELECT count(*) FROM n", sandbox.Limits{Time: 20 * time.Millisecond}, sandbox.ErrTime},
		{"rows", "SELECT value FROM generate_series(1, 11)", sandbox.Limits{Rows: 10}, sandbox.ErrRows},
		{"rows at the limit", "SELECT value FROM generate_series(1, 10)", sandbox.Limits{Rows: 10}, nil},
		{"working memory", "SELECT count(DISTINCT randomblob(50000)) " + megabytes, sandbox.Limits{Memory: 2 << 20}, sandbox.ErrMemory},
		{"a sort stays in memory", "SELECT value " + megabytes + " ORDER BY randomblob(50000)", sandbox.Limits{Memory: 6 << 20}, sandbox.ErrMemory},
		{"result's memory", "SELECT zeroblob(50000) " + megabytes, sandbox.Limits{Memory: 2 << 20}, sandbox.ErrMemory},
		{"one value", "SELECT length(randomblob(70000))", sandbox.Limits{}, sandbox.ErrFailed},
		{"one search", "SELECT trim(hex(zeroblob(2000)), hex(zeroblob(2000)))", sandbox.Limits{}, sandbox.ErrFailed},
		{"program", "SELECT 1 FROM visits WHERE seconds IN (" + strings.Repeat("1,", 20000) + "1)", sandbox.Limits{}, sandbox.ErrMemory},
		{"run-time error", "SELECT abs(-9223372036854775808)", sandbox.Limits{}, sandbox.ErrFailed},
	} {
		t.Run(c.name, func(t *testing.T) {
			box := newBox(t, c.limits)
			if _, err := box.Query(t.Context(), c.sql, []int{0}); !errors.Is(err, c.want) {
				t.Fatalf("got %v, want %v", err, c.want)
			}
			if c.limits.Time == 0 {
				wantAnswer(t, box, "SELECT count(*) FROM visits", "[[3]]")
			}
		})
	}
}

func TestCopiedRowsCountAsMemory(t *testing.T) {
	box := newBox(t, sandbox.Limits{Memory: 1 << 20})
	box.Use(paris(200_000))
	if _, err := box.Query(t.Context(), "SELECT count(*) FROM visits", []int{0}); !errors.Is(err, sandbox.ErrMemory) {
		t.Errorf("got %v, want ErrMemory", err)
	}
}

func TestUseLeavesNothingOfEarlierRows(t *testing.T) {
	box := newBox(t, sandbox.Limits{})
	const sql = "SELECT count(*) || ' ' || max(rowid) FROM visits"
	wantAnswer(t, box, sql, "[[3 3]]")
	box.Use(paris(1))
	wantAnswer(t, box, sql, "[[1 1]]")
	box.Use(paris(1000))
	wantAnswer(t, box, sql, "[[1000 1000]]")
	wantAnswer(t, box, "SELECT count(*) FROM visits WHERE seconds = rowid - 1", "[[1000]]")
}

func TestOnlyNamedTablesAreRead(t *testing.T) {
	box := newBox(t, sandbox.Limits{})
	var read []string
	box.Use(func(_ context.Context, table schema.Table, _ func([]value.Value) error) error {
		read = append(read, table.Name)
		return nil
	})
	pawtest.Must(box.Describe(t.Context(), "SELECT * FROM visits"))
	wantAnswer(t, box, "SELECT count(*) FROM cities a, cities b", "[[0]]")
	if fmt.Sprint(read) != "[cities]" {
		t.Errorf("read %v, want cities once", read)
	}
}

func TestSearchesMeanWhatSQLiteMeans(t *testing.T) {
	conn := pawtest.Must(sqlite3.Open(":memory:"))
	defer func() { pawtest.OK(t, conn.Close()) }()
	box := newBox(t, sandbox.Limits{})
	const operands = "WITH v(x) AS (VALUES (NULL), (''), (x''), (12), (1.5), ('1'), ('aÉb12'), ('a%'), ('*2'), (x'3132'), ('a\\%')) "
	for _, call := range []string{
		"a.x LIKE b.x", `a.x NOT LIKE b.x ESCAPE '\'`, "a.x GLOB b.x", "instr(a.x, b.x)", "replace(a.x, b.x, '-')",
		"trim(a.x, b.x)", "ltrim(a.x, b.x)", "rtrim(a.x, b.x)", "unhex(a.x, b.x)", "trim(a.x)",
	} {
		sql := operands + "SELECT " + call + " FROM v a, v b"
		var want [][]value.Value
		pawtest.OK(t, sqlitex.Each(conn, sql, nil, func(row []value.Value) error {
			want = append(want, []value.Value{row[0]})
			return nil
		}))
		if got, err := box.Query(t.Context(), sql, []int{0}); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s: got %v, %v; want %v", call, got, err, want)
		}
	}
}

// BenchmarkQuery reports the cost of a new query over 1,000 rows, which are copied already or not.
func BenchmarkQuery(b *testing.B) {
	for _, name := range []string{"same window", "new window"} {
		b.Run(name, func(b *testing.B) {
			box := sandbox.New(tables, sandbox.Limits{})
			defer box.Close()
			for i := 0; b.Loop(); i++ {
				if i == 0 || name == "new window" {
					box.Use(paris(1000))
				}
				pawtest.Must(box.Query(b.Context(), fmt.Sprintf("SELECT city, sum(seconds) FROM visits WHERE seconds >= %d GROUP BY city", i%100), []int{0, 1}))
			}
		})
	}
}
