package query_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/pawpaw-fa/pawpaw/internal/recipe/metric"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	"github.com/pawpaw-fa/pawpaw/query"
)

// drafted returns a draft, and in short what it compiles to: its name, keys, metrics and bounds.
func drafted(t *testing.T, sql, createTables string) (file, summary string) {
	t.Helper()
	content, err := query.Draft(t.Context(), "", sql, createTables)
	pawtest.OK(t, err)
	if kinds, text := warnings(t, string(content)); kinds != "" {
		t.Errorf("the draft of %s has warnings: %s", sql, text)
	}
	q := pawtest.Must(query.Parse("q.yaml", content))
	codec := pawtest.Must(metric.Open(pawtest.Must(q.Compile(shop))))
	if codec.Plan.Privacy.GetEpsilon() != 1 {
		t.Errorf("the draft of %s has the privacy %v", sql, codec.Plan.Privacy)
	}
	r := codec.Recipe
	summary = fmt.Sprint(q.Name, " ", codec.Dimensions())
	for _, m := range r.GetMetrics() {
		summary += fmt.Sprintf(" %s(%s)", metric.Name(m.GetAggregation()), m.GetColumn())
	}
	for _, b := range r.GetBounds() {
		summary += fmt.Sprintf(" %s<=%g", b.GetColumn(), b.GetHigh())
	}
	return string(content), summary + fmt.Sprintf(" %dx%d", r.GetMaxKeysPerDevice(), r.GetMaxRowsPerKey())
}

func TestDrafts(t *testing.T) {
	for _, c := range []struct{ sql, want, says string }{
		{"SELECT city, AVG(ms) AS ms FROM events GROUP BY city", "events-by-city [city] mean(ms) 5x1", "a287862"},
		{"SELECT city, ms FROM events", "events-by-city [city] mean(ms) 5x5", "This is a guess"},
		{"select ms, count(*), sum(price) from events group by 1;", "events-by-ms [ms] sum(n) sum(sum_price) 5x1", "count(*) AS n,"},
		{"SELECT COUNT(*) n, MAX(ms), AVG(ms < 500) AS fast FROM events -- all", "events [] sum(n) mean(max_ms) mean(fast) fast<=1 1x1", "events HAVING COUNT(*) > 0 -- all"},
		{"SELECT SUM(price) / COUNT(*) AS each, SUM(ms) / 1000 AS s FROM events", "events [] sum(s) mean(each) 1x1", ""},
		{"SELECT DISTINCT strftime('%H', at) FROM events", "events-by-strftime-at [strftime_at] 24x1", "counts devices"},
		{"SELECT id, ts, kind, max(price, 0) AS price FROM events", "events-by-kind [kind] mean(price) 5x5", "id, ts: left out"},
		{"SELECT kind, SUM(ms) OVER (PARTITION BY kind) AS ms FROM events", "events-by-kind [kind] mean(ms) 5x5", ""},
		{"SELECT city FROM events GROUP BY city ORDER BY COUNT(*) DESC LIMIT 3", "events-by-city [city] 3x1", "each device's first rows"},
		{"SELECT country, COUNT(DISTINCT e.kind) AS kinds FROM events e JOIN cities USING (city) GROUP BY 1", "events-by-country [country] sum(kinds) 5x1", "counts twice"},
		{"```sql\r\nWITH mine AS (\r\n\tSELECT * FROM events\r\n\r\n)\r\n# \r\n```", "", ""},
		{"```sql\r\n-- a: b\r\nWITH mine AS (\r\n\tSELECT city, ms FROM events\r\n\r\n)\r\nSELECT city AS \"a, #b: \"\"c\"\"\", SUM(ms) AS [null] FROM mine GROUP BY 1\r\n```", `events-by-a-b-c [a, #b: "c"] sum(null) 5x1`, ""},
	} {
		for _, createTables := range []string{shop, ""} {
			if c.want == "" {
				if _, err := query.Draft(t.Context(), "", c.sql, createTables); err == nil {
					t.Errorf("%q was taken", c.sql)
				}
			} else if file, got := drafted(t, c.sql, createTables); got != c.want || !strings.Contains(strings.Join(strings.Fields(strings.ReplaceAll(file, "#", "")), " "), c.says) {
				t.Errorf("got %s, want %s and %q, in\n%s", got, c.want, c.says, file)
			}
		}
	}
	if _, got := drafted(t, "SELECT * FROM cities", shop); got != "cities-by-city-country [city country] 5x1" {
		t.Error(got)
	}
}

func TestSQLThatMakesNoDraft(t *testing.T) {
	for _, c := range [][3]string{
		{"\nSELECT kind,\n  citty FROM events", shop, "SQL:3: no such column: citty\nhint: did you mean \"city\"?"},
		{"SELECT 1 FROM event", shop, `did you mean "events"?`},
		{"SELECT * FROM events", "", "name the columns"},
		{"DELETE FROM events", "", "one read-only SELECT"},
		{"SELECT city, city FROM events", shop, "twice"},
		{" ", shop, "empty"},
	} {
		_, err := query.Draft(t.Context(), "", c[0], c[1])
		pawtest.WantError(t, err, c[2])
	}
	_, err := query.Draft(t.Context(), "a\nb: c", "SELECT 1", "")
	pawtest.WantError(t, err, "cannot be a query's name")
	_, err = query.Parse("q.sql", []byte("-- mine\nSELECT 1"))
	pawtest.WantError(t, err, "pawpaw query new")
	if query.IsSQL(good) || query.IsSQL("select: 1") {
		t.Error("YAML was taken for SQL")
	}
}
