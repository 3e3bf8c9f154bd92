package query_test

import (
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/recipe/metric"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	"github.com/pawpaw-fa/pawpaw/query"
)

const tables = "CREATE TABLE visits (city TEXT, day INTEGER, seconds REAL);"

const good = `name: time-by-city
query:
  onDeviceQuery: |
    SELECT city, day, SUM(seconds) AS timeSpent
    FROM visits
    GROUP BY city, day
  dimensionCols: [city, day]
  metricCols:
    mean: [timeSpent]
  bounds: {timeSpent: [0, 3600]}
  maxKeysPerDevice: 7
privacy:
  centralDP: {epsilon: 1, delta: 1e-8}
  kAnonThreshold: 50
schedule:
  window: 24h
  repeat: true
  collectFor: 96h
  releases: 4
  releaseEvery: 4h
  minReports: 100
  sampleRate: 0.1
eligibility: {region: [EU], appVersion: ">=4.2"}
output: {table: by_city}
`

func compile(content string) (*query.Query, *metric.Codec, error) {
	q, err := query.Parse("q.yaml", []byte(content))
	if err != nil {
		return nil, nil, err
	}
	compiled, err := q.Compile(tables)
	if err != nil {
		return nil, nil, err
	}
	codec, err := metric.Open(compiled)
	return q, codec, err
}

func TestEveryFieldReachesThePlan(t *testing.T) {
	q, codec, err := compile(good)
	pawtest.OK(t, err)
	want := query.Schedule{Window: 24 * time.Hour, Repeat: true, CollectFor: 96 * time.Hour, ReleaseEvery: 4 * time.Hour, Shards: 1}
	if q.Name != "time-by-city" || q.Table != "by_city" || q.Schedule != want {
		t.Errorf("got %+v", q)
	}
	if p := codec.Plan.Privacy; p.GetEpsilon() != 1 || p.GetDelta() != 1e-8 || p.GetKAnonThreshold() != 50 || p.GetReleases() != 4 || p.GetMinReports() != 100 {
		t.Errorf("got privacy %v", p)
	}
	if r := codec.Recipe; r.GetSampleRate() != 0.1 || len(r.GetEligibility()) != 2 || codec.Plan.Shape.GetMaxKeys() != 7 || codec.Plan.Declared() {
		t.Errorf("got recipe %v", r)
	}
}

func TestJSONWithDefaults(t *testing.T) {
	q, codec, err := compile(`{"query": {"onDeviceQuery": "SELECT city FROM visits"}, "privacy": {"centralDP": {"epsilon": 0.5}}}`)
	pawtest.OK(t, err)
	if p := codec.Plan; q.Name != "q" || q.Table != "q" || p.Privacy.GetDelta() != 1e-8 || p.Privacy.GetReleases() != 1 || p.Shape.GetMaxKeys() != 1 {
		t.Errorf("got %+v with %v", q, p.Privacy)
	}
}

func TestTwoCompilationsAreTwoRuns(t *testing.T) {
	_, a, errA := compile(good)
	_, b, errB := compile(good)
	pawtest.OK(t, errors.Join(errA, errB))
	if a.Plan.ID == b.Plan.ID {
		t.Error("both have one id, so they would share keys")
	}
}

func TestABadQueryIsRefusedWithItsLineAndAHint(t *testing.T) {
	for _, c := range []struct {
		from, to      string
		line          int
		message, hint string
	}{
		{"dimensionCols", "dimensionCol", 7, `unknown field "dimensionCol"`, "dimensionCols"},
		{"centralDP", "centraldp", 13, `unknown field "centraldp"`, "centralDP"},
		{"mean:", "avg:", 9, `unknown field "avg"`, "mean"},
		{"[city, day]", "[town, day]", 7, `no column "town"`, "city"},
		{"SUM(seconds)", "SUM(secs)", 4, "no such column: secs", "seconds"},
		{"FROM visits", "FROM visit", 5, "no such table: visit", "visits"},
		{"repeat: true", "repeat: true\n  timeZone: Europe/Berlim", 18, "not a time zone", "Europe/Berlin"},
		{"repeat: true", "timeZone: Europe/Berlin", 17, "does not repeat", "repeat: true"},
		{"GROUP BY", "GROUP", 6, "syntax error", "SQLite"},
		{"GROUP BY city, day", "; DROP TABLE visits", 0, "onDeviceQuery", "one SELECT"},
		{"mean: [timeSpent]\n  bounds: {timeSpent: [0, 3600]}\n", "variance: [timeSpent]\n", 9, `variance needs bounds for column "timeSpent"`, "bounds: {timeSpent"},
		{"mean: [timeSpent]", "ratio: [timeSpent, day]", 9, "needs a name", "ctr: [clicks, views]"},
		{"mean: [timeSpent]", "ratio: {r: [timeSpent]}", 9, "two columns", "ctr: [clicks, views]"},
		{"mean: [timeSpent]", "ratio: {r: [timeSpent, TIMESPENT]}", 9, "by itself", "two columns"},
		{"mean: [timeSpent]", "ratio: {r: [timeSpent, dya]}", 9, `no column "dya"`, "day"},
		{"[0, 3600]}", "[0, 3600]}\n  wholeNumbers: [timeSpnet]", 11, "not in metricCols", "timeSpent"},
		{"[0, 3600]}", "[0.5, 3600]}\n  wholeNumbers: [timeSpent]", 10, "wholeNumbers", "whole"},
		{"[0, 3600]", "[3600, 0]", 10, "bounds", ""},
		{"[0, 3600]", "[0, .inf]", 10, "finite", "3600"},
		{"[0, 3600]", "[-1e308, 1e308]", 10, "overflow", ""},
		{"epsilon: 1", "epsilon: 0", 13, "epsilon must be", "noDP"},
		{"epsilon: 1", "epsilon: -1", 13, "epsilon must be", "noDP"},
		{"epsilon: 1", "epsilon: .nan", 13, "epsilon must be", "noDP"},
		{"epsilon: 1", "epsilon: NaN", 13, "epsilon must be", "noDP"},
		{"delta: 1e-8", "delta: 1", 13, "delta must be", "1e-8"},
		{"kAnonThreshold: 50", "noDP: {}", 14, "both centralDP and noDP", "one model"},
		{"maxKeysPerDevice: 7", "maxKeysPerDevice: 1.5", 11, "whole number", "keys"},
		{"maxKeysPerDevice: 7", "domain: {city: [Paris]}", 11, "day", ""},
		{"maxKeysPerDevice: 7", "domain: {day: [1], city: [" + strings.Repeat("a, ", 50_000) + "]}", 11, "more than devices take", "open keys"},
		{"window: 24h", "window: 31d", 16, "30 days", "30d"},
		{"window: 24h", "window: 24", 16, "duration", "7d"},
		{"releaseEvery: 4h", "releaseEvery: 40h", 20, "would close before", "collectFor"},
		{"by_city", "pawpaw_runs", 24, "output table", "pawpaw_"},
		{"name: time-by-city", "name: ../x", 1, "cannot be a query's name", "letters"},
		{"mean: [timeSpent]", "count: [*]", 9, "YAML", `["*"]`},
	} {
		t.Run(c.to[:min(len(c.to), 30)], func(t *testing.T) {
			_, _, err := compile(strings.Replace(good, c.from, c.to, 1))
			e, ok := errors.AsType[*query.Error](err)
			if !ok || e.Line == 0 || c.line != 0 && e.Line != c.line || !strings.Contains(e.Message, c.message) || e.Hint == "" || !strings.Contains(e.Hint, c.hint) {
				t.Errorf("got %v\nwant line %d with %q, and a hint with %q", err, c.line, c.message, c.hint)
			}
		})
	}
}

func FuzzParse(f *testing.F) {
	f.Add(good)
	f.Add(`{"query": {"onDeviceQuery": "SELECT 1"}, "privacy": {"noDP": {}}}`)
	f.Fuzz(func(t *testing.T, content string) {
		if _, _, err := compile(content); err != nil {
			if _, ok := errors.AsType[*query.Error](err); !ok {
				t.Errorf("got %T: %v", err, err)
			}
		}
	})
}
