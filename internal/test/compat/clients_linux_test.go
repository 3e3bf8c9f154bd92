package compat

import (
	"fmt"
	"math"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
)

func TestReleasedClientsWorkWithTodaysServer(t *testing.T) {
	forEachRelease(t, func(t *testing.T, old *build) {
		s, truth := newSite(t), totals{}
		s.serve(today, "")
		s.furnish(old)
		s.submit(old, "cities", exact+"schedule: {shards: 2}\nalerts: {busy: {column: devices, above: 5}}")
		s.submit(old, "unwanted", private(1))
		s.analyst(old, "query check cities.yaml")
		s.analyst(old, "query cancel unwanted")
		s.fleet(old, 30, truth)
		s.phone(old, "phone", "", truth)
		s.pawpaw(old, "device run --dir phone")
		s.analyst(old, "query close cities")
		s.wantTotals(old, "cities", truth)

		s.write("viewer.json", s.analyst(old, "token create grafana --role viewer"))
		for line, want := range map[string]string{
			"schema list --format csv":         "visits,seconds,INTEGER",
			"query list --format csv":          "unwanted,cancelled,centralDP,1,0,0,",
			"query status cities --format csv": ",closed,31,1,",
			"query alerts --format csv":        "cities,busy,firing,",
			"token list --format csv":          "grafana,viewer,",
			"audit --format csv":               ",grafana,",
			"status --format csv":              ",simulated,",
			"console":                          s.url + "/console/",
		} {
			if got := s.analyst(old, line); !strings.Contains(got, want) {
				t.Errorf("%s printed no %q:\n%s", line, want, got)
			}
		}
		s.pawpaw(old, "query result cities --config viewer.json")
		s.analyst(old, "token revoke grafana")
		s.wantRefused(old, "viewer.json")
	})
}

// wantRefused checks that the token in a config file does not work, though the admin's does.
func (s *site) wantRefused(b *build, config string) {
	s.t.Helper()
	s.analyst(b, "query list")
	if _, err := s.try(b, "query list --config "+config); err == nil {
		s.t.Errorf("the token in %s works", config)
	}
}

func TestTheReleasedAppAndFleetAnswerEveryKindOfMetric(t *testing.T) {
	forEachRelease(t, func(t *testing.T, old *build) {
		s := newSite(t)
		s.write("schema.sql", read(t, old.path(t, "examples/latency/schema.sql")))
		s.serve(today, "")
		s.furnish(old)
		// The app refuses exact queries, so it is only counted, and a fleet of the same release gives the figures.
		s.submit(old, "app", "query: {onDeviceQuery: SELECT 1 FROM requests}\nprivacy: {centralDP: {epsilon: 1}}")
		for _, dir := range []string{"first", "first", "second"} {
			run(t, s.dir, "env", "APP_KEY="+strings.Repeat("5a", 32), old.program(t, "app"), "device.json", dir)
		}
		s.analyst(old, "query close app")
		if got := decode[status](t, s.analyst(old, "query result app --format json")).Reports; got != 2 {
			t.Errorf("the release counts %d reports, want one from each of 2 apps", got)
		}

		s.submit(old, "metrics", `
query:
  onDeviceQuery: SELECT network, ms FROM requests
  metricCols: {count: ["*", ms], sum: [ms], mean: [ms], variance: [ms], quantile: [ms], distinct: [network]}
  bounds: {ms: [0, 1000]}
  maxRowsPerKey: 3
privacy: {noDP: {}}`)
		s.write("rows.csv", "user,network,ms\na,wifi,100\na,wifi,200\nb,cellular,300\nb,wifi,\nc,wired,400\nc,wifi,5000\n")
		s.pawpaw(old, "fleet --config device.json --data requests=rows.csv --device-col user")
		s.analyst(old, "query close metrics")
		row := decode[struct{ Rows [1]map[string]float64 }](t, s.analyst(old, "query result metrics --format json")).Rows[0]
		// A quantile is within a leaf of its tree, a variance is in fixed point, and distinct is a sketch.
		for column, want := range map[string]struct{ value, within float64 }{
			"devices": {3, 0}, "count": {6, 0}, "count_ms": {5, 0}, "sum_ms": {2000, 0}, "mean_ms": {400, 0},
			"variance_ms": {100_000, 1}, "p50_ms": {300, 0.25}, "distinct_network": {3, 1.1},
		} {
			if math.Abs(row[column]-want.value) > want.within {
				t.Errorf("%s is %v, want %v", column, row[column], want.value)
			}
		}
	})
}

func TestTheReleasedSDKAnswersItsExamplesAsTodayCompilesThem(t *testing.T) {
	forEachRelease(t, func(t *testing.T, old *build) {
		s, schema := newSite(t), ""
		for _, file := range pawtest.Must(filepath.Glob(old.path(t, "examples/*/schema.sql"))) {
			schema += read(t, file)
		}
		s.write("schema.sql", schema)
		s.serve(today, "")
		s.furnish(today)
		// One example repeats at midnight UTC, and the device would answer two of its windows.
		const day = 24 * time.Hour
		if left := time.Until(time.Now().Truncate(day).Add(day)); left < time.Minute {
			time.Sleep(left)
		}
		want := map[string]string{}
		for _, file := range pawtest.Must(filepath.Glob(old.path(t, "examples/*/*.yaml"))) {
			name := filepath.Base(file)
			s.write(name, read(t, file))
			s.analyst(today, "query check "+name)
			want[decode[status](t, s.analyst(today, "query submit --format json "+name)).Name] = "answered"
		}
		if len(want) < 10 {
			t.Fatalf("found only the examples %v", want)
		}
		s.pawpaw(old, "device init --dir phone --config device.json --schema schema.sql --attribute appVersion=5"+
			" --allow-model noDP,sampleAndThreshold,distributedDP --budget 1000 --budget-period 7d")
		s.pawpaw(old, "device run --dir phone")
		s.wantStatuses(old, "phone", want)
		for name := range want {
			if got := s.status(today, name).Reports; got != 1 {
				t.Errorf("%s has %d reports, want 1", name, got)
			}
		}
	})
}

var (
	metricType   = regexp.MustCompile(`(?m)^# TYPE (pawpaw_.*)`)
	metricSeries = regexp.MustCompile(`(?m)^(pawpaw_\w+)\{(.*)\}`)
)

func TestTheMetricsLoseNothing(t *testing.T) {
	forEachRelease(t, func(t *testing.T, old *build) {
		scrape := func(b *build) (facts []string) {
			s, open := newSite(t), pawtest.FreeAddress()
			s.serve(b, "--metrics-listen "+open)
			s.furnish(b)
			// Some metrics appear only once an alert has a release to judge.
			s.submit(b, "cities", exact+"alerts: {busy: {column: devices, above: 0}}")
			s.fleet(b, 3, totals{})
			s.analyst(b, "query close cities")
			for _, port := range []struct{ name, address, token string }{
				{"the main port", s.listen, decode[struct{ Token string }](t, s.read("analyst.json")).Token},
				{"--metrics-listen", open, ""},
			} {
				text, err := get(t.Context(), "http://"+port.address+"/metrics", port.token)
				pawtest.OK(t, err)
				for _, m := range metricType.FindAllStringSubmatch(text, -1) {
					facts = append(facts, m[1]+" at "+port.name)
				}
				for _, m := range metricSeries.FindAllStringSubmatch(text, -1) {
					for label := range strings.SplitSeq(m[2], ",") {
						facts = append(facts, fmt.Sprintf("%s{%s} at %s", m[1], label, port.name))
					}
				}
			}
			return facts
		}
		wantKept(t, "the metrics", scrape(old), scrape(today))
	})
}
