package query_test

import (
	"testing"

	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	"github.com/pawpaw-fa/pawpaw/query"
)

func TestAnAlertThatCouldNeverFireIsRefused(t *testing.T) {
	compile := func(alert string) (*query.Query, error) {
		q, err := query.Parse("q.yaml", []byte(`query:
  onDeviceQuery: SELECT city, day, seconds FROM visits
  dimensionCols: [city, day]
  domain: {city: [Paris], day: {from: 0, to: 6}}
  metricCols: {quantile: seconds}
  bounds: {seconds: [0, 500]}
privacy: {centralDP: {epsilon: 1}}
alerts:
  `+alert))
		if err == nil {
			_, err = q.Compile(tables)
		}
		return q, err
	}
	q, err := compile("quiet: {column: P99_seconds, below: -2.5, where: {City: Paris, day: [0, 6.0]}}")
	pawtest.OK(t, err)
	if a := q.Alerts[0]; a.GetName() != "quiet" || !a.GetBelow() || a.GetLimit() != -2.5 || a.GetWhere()[0].GetDimension() != "city" {
		t.Errorf("got %v", a)
	}
	for alert, want := range map[string]string{
		"a: {column: p98_seconds, above: 1}":                   "no estimate",
		"a: {column: devices}":                                 "either above or below",
		"a: {column: devices, above: 1, below: 2}":             "either above or below",
		"a: {column: devices, above: many}":                    "finite number",
		"a: {above: 1}":                                        "needs column",
		"a b: {column: devices, above: 1}":                     "cannot be an alert's name",
		"a: {column: devices, above: 1, where: {town: Paris}}": "not in dimensionCols",
		"a: {column: devices, above: 1, where: {city: paris}}": `no value "paris"`,
		"a: {column: devices, above: 1, where: {day: 7}}":      `no value "7"`,
		"a: {column: devices, above: 1, where: {day: []}}":     "from 1 to 100 values",
	} {
		_, err := compile(alert)
		pawtest.WantError(t, err, "q.yaml:9: ", want)
	}
}
