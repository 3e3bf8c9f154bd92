package compat

import (
	"strings"
	"testing"
)

func TestReleasedAppsRefuseNewMetricsAndProfilesAndAnswerTheRest(t *testing.T) {
	forEachRelease(t, func(t *testing.T, old *build) {
		const bounded = "bounds: {seconds: [0, 100], one: [0, 1]}, "
		s := newSite(t)
		s.serve(today, "")
		s.furnish(today)
		queries := []struct {
			name, asks string
			reports    int
		}{
			{"before", "metricCols: {sum: [seconds, one]}, " + bounded, 2},
			{"ratio", "metricCols: {ratio: {each: [seconds, one]}}, " + bounded, 1},
			{"histogram", "metricCols: {histogram: [seconds], sum: [one]}, " + bounded, 1},
			{"whole", "metricCols: {quantile: [seconds], sum: [one]}, wholeNumbers: [seconds], " + bounded, 1},
			{"unbounded", "metricCols: {sum: [seconds, one]}, ", 1},
			{"profiled", "metricCols: {sum: [seconds, one]}, profile: true, " + bounded, 2},
			{"after", "metricCols: {mean: [seconds, one]}, " + bounded, 2},
		}
		for _, q := range queries {
			s.submit(today, q.name, "query: {"+q.asks+`onDeviceQuery: "SELECT seconds, 1 AS one FROM visits"}`+"\nprivacy: {centralDP: {epsilon: 0.5}}")
			if got := s.analyst(today, "query check --format json "+q.name+".yaml"); strings.Contains(got, `"sdk"`) != (q.reports == 1 || q.name == "profiled") {
				t.Errorf("the check of %s gives:\n%s", q.name, got)
			}
		}
		for _, b := range []*build{old, today} {
			s.phone(b, b.name, "", totals{})
			s.pawpaw(b, "device run --dir "+b.name)
			s.wantStatuses(b, b.name, map[string]string{"before": "answered", "profiled": "answered", "after": "answered"})
		}
		for _, q := range queries {
			if s.analyst(today, "query close "+q.name); s.status(today, q.name).Reports != q.reports {
				t.Errorf("%s ended as %+v, want %d reports", q.name, s.status(today, q.name), q.reports)
			}
		}
		if got := s.status(today, "profiled~profile"); got.Reports != 1 {
			t.Errorf("the profile ended as %+v, want one report", got)
		}
	})
}
