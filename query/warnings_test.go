package query_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	"github.com/pawpaw-fa/pawpaw/query"
)

const shop = `CREATE TABLE events (id INTEGER PRIMARY KEY, kind TEXT, city TEXT, at TEXT, ts INTEGER, ms INTEGER, price REAL, props TEXT, hour TEXT);
CREATE TABLE cities (city TEXT, country TEXT);`

// warnings returns the kinds of a file's warnings, and all their words.
func warnings(t *testing.T, file string) (kinds, text string) {
	t.Helper()
	q, err := query.Parse("q.yaml", []byte(file))
	pawtest.OK(t, err)
	all, err := q.Warnings(t.Context(), shop)
	pawtest.OK(t, err)
	for _, w := range all {
		kinds, text = kinds+" "+w.GetKind(), text+w.GetMessage()+"\n"+w.GetAdvice()+"\n"
	}
	return strings.TrimSpace(strings.NewReplacer("maxKeysPerDevice", "keys", "maxRowsPerKey", "rows").Replace(kinds)), text
}

func TestWarningsOfTheSQL(t *testing.T) {
	const (
		count  = `metricCols: {count: ["*"]}`
		byCity = "dimensionCols: city, " + count
		byK    = "dimensionCols: k, " + count
		hours  = "dimensionCols: h, maxKeysPerDevice: 24, domain: {h: {from: 0, to: 23}}"
	)
	for _, c := range []struct{ sql, rest, kinds, says string }{
		{"SELECT city FROM events", byCity, "keys rows", "`GROUP BY city`"},
		{"SELECT city FROM events", "dimensionCols: city", "keys", "what most devices stay within"},
		{"SELECT city FROM events", byCity + ", maxKeysPerDevice: 1, maxRowsPerKey: 1", "", ""},
		{"SELECT city FROM events", "dimensionCols: city, domain: {city: [a, b, c]}", "keys", "`maxKeysPerDevice: 3`"},
		{"SELECT city FROM events", "dimensionCols: city, domain: {city: [a]}", "", ""},
		{"SELECT ms FROM events", count, "rows", "--tune"},
		{"SELECT city, SUM(ms) FROM events GROUP BY city", byCity, "keys", ""},
		{"SELECT DISTINCT city FROM events", byCity + ", maxKeysPerDevice: 9", "", ""},
		{"SELECT city, kind FROM events GROUP BY 1, 2", byCity + ", maxKeysPerDevice: 9", "rows", ""},
		{"SELECT id AS k FROM events", byK, "keys", ""},
		{"SELECT city FROM events ORDER BY at DESC LIMIT 1", byCity, "", ""},
		{"SELECT city FROM events GROUP BY city ORDER BY COUNT(*) DESC LIMIT 3", byCity, "keys", "`maxKeysPerDevice: 3`"},
		{"SELECT city FROM (SELECT city, row_number() OVER (ORDER BY at) AS n FROM events) WHERE n = 1", byCity, "", ""},
		{"SELECT city FROM (SELECT city, row_number() OVER (ORDER BY at) AS n FROM events WHERE hex(kind) = 'AB') WHERE n = 1", byCity, "", ""},
		{"SELECT DISTINCT city FROM events WHERE city = 'Lagos'", byCity, "", ""},
		{"SELECT DISTINCT city FROM events WHERE city IN ('Lagos', 'Paris')", byCity, "keys", "`maxKeysPerDevice: 2`"},
		{"SELECT DISTINCT city FROM events WHERE kind = 'buy' AND ms > 5000 AND hour LIKE '%9' AND at > date('now', '-7 days')", byCity, "keys", ""},
		{"SELECT DISTINCT city FROM events WHERE length(kind) = 77 AND ms % 1000 = 999", byCity, "keys", ""},
		{"SELECT city FROM events GROUP BY city HAVING COUNT(*) > 100000", byCity, "keys", ""},
		{"SELECT DISTINCT country AS k FROM events JOIN cities USING (city)", byK, "keys", ""},
		{"SELECT DISTINCT props ->> '$.screen.name' AS k FROM events WHERE json_extract(props, '$.ok')", byK, "keys", ""},
		{"SELECT DISTINCT value AS k FROM events, json_each(props)", byK, "keys", ""},
		{"SELECT DISTINCT strftime('%w', ts, 'unixepoch') AS k FROM events", byK, "keys", "`maxKeysPerDevice: 7`"},
		{"SELECT DISTINCT ms > 300000000 AS k FROM events", byK, "keys", "`maxKeysPerDevice: 2`"},
		{"SELECT a.city FROM events a, events b, events c, events d", byCity, "keys rows", ""},
		{"SELECT 1", count, "", ""},

		{"SELECT COUNT(*) AS n FROM events -- all", count, "idle", "end the SQL with `HAVING COUNT(*) > 0`"},
		{"SELECT AVG(ms) FROM events WHERE kind = 'a';", count, "idle", "end the SQL with"},
		{"SELECT COUNT(*) AS n FROM events HAVING COUNT(*) > 0", count, "", ""},
		{"SELECT MAX(ms) FROM events LIMIT 1", count, "idle", "`SELECT MAX(ms) FROM events HAVING COUNT(*) > 0 LIMIT 1`"},
		{"SELECT n > 2 AS k FROM (SELECT COUNT(*) AS n FROM events)", byK, "idle", "FROM events HAVING COUNT(*) > 0)`"},
		{"SELECT 'a' AS k, COUNT(*) FROM events UNION ALL SELECT 'b', COUNT(*) FROM cities", byK, "keys idle", "events HAVING COUNT(*) > 0 UNION ALL SELECT 'b', COUNT(*) FROM cities HAVING"},
		{"SELECT (SELECT COUNT(*) FROM events)", count, "idle", "WHERE EXISTS (SELECT 1 FROM events)"},
		{"SELECT MAX(city) AS city FROM events", byCity + ", domain: {city: [a, b]}", "", ""},
		{"WITH f (k) AS (VALUES ('a'), ('b')) SELECT k, k IN (SELECT kind FROM events) FROM f", byK + ", maxKeysPerDevice: 2", "", ""},

		{"SELECT strftime('%H', at) AS h FROM events", hours, "domain", "select `CAST(strftime('%H', at) AS INTEGER) AS h`"},
		{"SELECT city, substr(at, 12, 2) h FROM events", hours, "domain", "CAST(substr(at, 12, 2) AS INTEGER)"},
		{"SELECT printf('%.1f', round(price)) AS h FROM events", hours, "domain", ".0' where the domain has"},
		{"SELECT hour AS h FROM events", hours, "domain", "CAST(hour AS INTEGER)"},
		{"SELECT CAST(strftime('%H', at) AS INTEGER) AS h FROM events", hours, "", ""},
		{"SELECT strftime('%w', at) AS h FROM events", hours, "", ""},
		{"SELECT strftime('%m', at) AS h FROM events LIMIT 1", "dimensionCols: h, domain: {h: [7, 8, 9]}", "domain", "(a287862) drop"},
		{"SELECT strftime('%m', at) AS h FROM events LIMIT 1", "dimensionCols: h, domain: {h: [07, 08, 09]}", "", ""},
		{"SELECT ms FROM events LIMIT 1", "dimensionCols: ms, domain: {ms: [07]}", "domain", "plainly, as in 7\n"},
		{"SELECT printf('%.2f', round(price, 1)) AS h FROM events", "dimensionCols: h, maxKeysPerDevice: 2, domain: {h: [0.5, 1.5]}", "domain", "and devices drop such rows\nselect `CAST(printf('%.2f', round(price, 1)) AS REAL)"},
		{"SELECT hour FROM events LIMIT 1", "dimensionCols: hour, domain: {hour: [7, 8]}", "domain", "in quotes"},
		{"SELECT hour FROM events LIMIT 1", `dimensionCols: hour, domain: {hour: ["7", "8"]}`, "", ""},
	} {
		kinds, text := warnings(t, fmt.Sprintf("query: {onDeviceQuery: %q, %s}\nprivacy: {centralDP: {epsilon: 1}}", c.sql, c.rest))
		if kinds != c.kinds || !strings.Contains(text, c.says) {
			t.Errorf("%s, with %s\ngave %q, want %q and %q:\n%s", c.sql, c.rest, kinds, c.kinds, c.says, text)
		}
	}
}

func TestAdviceSuitsTheModel(t *testing.T) {
	_, text := warnings(t, "query: {onDeviceQuery: SELECT city FROM events, dimensionCols: city}\nprivacy: {sampleAndThreshold: {epsilon: 1}}")
	if !strings.Contains(text, "cannot keep more") || strings.Contains(text, "--tune") {
		t.Error(text)
	}
}

func TestWarningsOfEligibility(t *testing.T) {
	for condition, want := range map[string]string{`">=4.2"`: "", "[EU, 8]": "", "4.*": "", `">=4.10 <=4.10"`: "", "4.10": "4.10-beta", "4.2+": "no range"} {
		_, text := warnings(t, "query: {onDeviceQuery: SELECT 1}\nprivacy: {noDP: {}}\neligibility: {v: "+condition+"}")
		if !strings.Contains(text, want) || want == "" && text != "" {
			t.Errorf("%s gave %q", condition, text)
		}
	}
}

func TestAQueryTooWideToSumObliviouslyIsWarnedOf(t *testing.T) {
	const file = "query: {onDeviceQuery: 'SELECT DISTINCT city FROM events', dimensionCols: city, maxKeysPerDevice: %d}\nprivacy: {%s}"
	for _, c := range []struct {
		keys           int
		privacy, kinds string
	}{{500, "centralDP: {epsilon: 1}", ""}, {600, "centralDP: {epsilon: 1}", "oblivious"}, {600, "noDP: {}", ""}} {
		if kinds, text := warnings(t, fmt.Sprintf(file, c.keys, c.privacy)); kinds != c.kinds || kinds != "" && !strings.Contains(text, "600 numbers in 78002 bytes") {
			t.Errorf("%+v: got %q, %s", c, kinds, text)
		}
	}
}
