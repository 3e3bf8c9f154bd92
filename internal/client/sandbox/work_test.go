package sandbox_test

import (
	"errors"
	"fmt"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/ncruces/go-sqlite3"

	"github.com/pawpaw-fa/pawpaw/internal/client/sandbox"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/sqlitex"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
)

func TestCallsWithManyArgumentsMeanWhatSQLiteMeans(t *testing.T) {
	conn := pawtest.Must(sqlite3.Open(":memory:"))
	defer func() { pawtest.OK(t, conn.Close()) }()
	box := newBox(t, sandbox.Limits{})
	const documents = `WITH v(j) AS (VALUES (NULL), (12), ('[]'), ('{"a":[1,2],"b":"x"}'), ('{a:0x10,}')) `
	for _, call := range []string{
		"json_extract(j, '$.a', '$.b', '$.c', '$')", "json_remove(j, '$.a[0]', '$.c', '$.d', '$.b')", "json_remove(j, '$.a', '$.b', '$.c', '$')",
		"json_set(j, '$.a', '[1]', '$.c', json('[1]'), '$.d', j -> 'b', '$.e', 1.5)", "json_insert(j, '$.a', 1, '$.c', json_object('k', NULL))",
		"json_replace(j, '$.a', json_quote(2), '$.b', NULL)", "json_extract(j" + strings.Repeat(", '$.b'", 999) + ")",
		"coalesce(" + strings.Repeat("NULL, ", 999) + "j)",
	} {
		sql := documents + "SELECT " + call + ", json_array(" + call + ") FROM v"
		var want [][]value.Value
		pawtest.OK(t, sqlitex.Each(conn, sql, nil, func(row []value.Value) error {
			want = append(want, []value.Value{row[0], row[1]})
			return nil
		}))
		if got, err := box.Query(t.Context(), sql, []int{0, 1}); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%.80s: got %.200v, %v; want %.200v", call, got, err, want)
		}
	}
	for sql, want := range map[string]string{
		"SELECT json_extract('{', '$', '$', '$', '$')":    "malformed JSON",
		"SELECT max(1" + strings.Repeat(",1", 1000) + ")": "too many arguments",
	} {
		_, err := box.Query(t.Context(), sql, []int{0})
		pawtest.WantError(t, err, want)
	}
}

func TestALongProgramHasShorterValues(t *testing.T) {
	box := newBox(t, sandbox.Limits{})
	sql := func(bytes, list int) string {
		return fmt.Sprintf("SELECT length(randomblob(%d)) FROM visits WHERE seconds IN (%s1)", bytes, strings.Repeat("1,", list))
	}
	wantAnswer(t, box, sql(3000, 4000), "[[3000]]")
	wantAnswer(t, box, sql(65000, 400), "[[65000]]")
	if _, err := box.Query(t.Context(), sql(65000, 4000), []int{0}); !errors.Is(err, sandbox.ErrFailed) {
		t.Errorf("got %v, want ErrFailed", err)
	}
}

// BenchmarkOverrun reports how long the worst SQL that we know of runs past its deadline.
func BenchmarkOverrun(b *testing.B) {
	const limit = 50 * time.Millisecond
	doubling := "WITH t0(x) AS (SELECT 1)"
	for i := range 40 {
		doubling += fmt.Sprintf(", t%d(x) AS NOT MATERIALIZED (SELECT x+x+x FROM t%d)", i+1, i)
	}
	// Each call is in an endless loop, in which s is the text.
	chain := func(text, call string, calls int) string {
		return endless + "SELECT count(*) FROM n, (SELECT " + text + " s, printf('%.240c', 'b') p FROM generate_series(1, 2) LIMIT 1) WHERE -i IN (" + strings.Repeat(call+",", calls) + "i)"
	}
	const letters = "printf('%.16000c', 'a')"
	array := func(n int) string { return fmt.Sprintf("'['||replace(printf('%%.%dc', '1'), '1', '1,')||'1]'", n) }
	paths := func(n int) string { return "json_extract(s" + strings.Repeat(",'$[#-1]'", n) + ")" }
	for name, sql := range map[string]string{
		"searches":     chain(letters, "trim(s,p||i||'a')", 140),
		"calls":        chain(letters, "upper(hex(hex(i||substr(s,9))))", 120),
		"many paths":   chain(array(32000), paths(999), 1),
		"few paths":    chain(array(32000), paths(3), 1),
		"parsing":      chain(array(32000), "json(s)", 340),
		"long program": chain(array(3000), "json(s)", 3000),
		"conversions":  chain("printf('%.65000c', '1')", "s+s", 340),
		"compiling":    doubling + " SELECT x FROM t40",
	} {
		b.Run(name, func(b *testing.B) {
			var worst time.Duration
			for b.Loop() {
				box, started := sandbox.New(tables, sandbox.Limits{Time: limit}), time.Now()
				if _, err := box.Query(b.Context(), sql, []int{0}); !errors.Is(err, sandbox.ErrTime) && name != "compiling" {
					b.Fatal(err)
				}
				worst = max(worst, time.Since(started)-limit)
				box.Close()
			}
			b.ReportMetric(float64(worst.Milliseconds()), "ms-over")
		})
	}
}
