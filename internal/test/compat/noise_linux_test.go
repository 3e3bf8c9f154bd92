package compat

import (
	"fmt"
	"math"
	"strings"
	"syscall"
	"testing"

	"github.com/pawpaw-fa/pawpaw/analyst"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/privacy"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
)

// wantNoise checks that the status and the result of a query that has ended both name a mechanism and a threshold.
func (s *site) wantNoise(query, mechanism string, threshold int) {
	s.t.Helper()
	for _, got := range []status{s.status(today, query), decode[status](s.t, s.analyst(today, "query result --format json "+query))} {
		if got.Mechanism != mechanism || got.Threshold != threshold {
			s.t.Errorf("%s has %s noise and the threshold %d, want %s and %d", query, got.Mechanism, got.Threshold, mechanism, threshold)
		}
	}
}

// measured returns the mean square of the noise in a release whose keys no device holds, and how far its intervals reach.
func (s *site) measured(b *build, query string, release int) (seen, reach float64) {
	rows := decode[struct {
		Rows []struct {
			Devices float64
			High    float64 `json:"devices_high"`
		}
	}](s.t, s.analyst(b, fmt.Sprintf("query result %s --release %d --format json", query, release))).Rows
	for _, row := range rows {
		seen += row.Devices * row.Devices / float64(len(rows))
	}
	return seen, rows[0].High - rows[0].Devices
}

func TestAPartlyReleasedRunFinishesWithinItsEpsilon(t *testing.T) {
	forEachRelease(t, func(t *testing.T, old *build) {
		// The mean square of n normal draws is off by more than 2√(x/n) + 2x/n with a chance of 2e^−x (Laurent and Massart). This has x = 18.
		const keys, tolerance = 10_000, 0.089
		domain := make([]string, keys)
		for i := range domain {
			domain[i] = fmt.Sprint("k", i)
		}
		query := "query: {onDeviceQuery: SELECT city FROM visits, dimensionCols: [city], domain: {city: [" + strings.Join(domain, ",") + "]}}\nprivacy: {centralDP: {epsilon: 1}}\n"
		l := &legacy{site: newSite(t)}
		server := l.serve(old, "")
		l.furnish(old)
		// The early one has time for no more than a few of its releases.
		planned := map[string]int{"whole": 3, "early": 40}
		type forecast struct {
			Columns            [1]struct{ Sigma float64 }
			EarlierNoiseFactor float64
		}
		promised := map[string]forecast{}
		for name, releases := range planned {
			l.submit(old, name, query+fmt.Sprintf("schedule: {releases: %d, releaseEvery: 8s}", releases))
			promised[name] = decode[forecast](t, l.analyst(old, "query check --format json "+name+".yaml"))
		}
		for name := range planned {
			l.awaitReleases(old, name, 1)
		}
		server.stop(syscall.SIGTERM)
		l.serve(today, "")
		l.awaitReleases(today, "whole", 2)
		client := pawtest.Must(analyst.New(pawtest.Must(analyst.LoadConfig(l.path("analyst.json")))))
		for name, releases := range planned {
			run, spent := pawtest.Must(client.Close(t.Context(), name)).GetRuns()[0], 0.0
			l.wantNoise(name, "gaussian", 0)
			for release := 1; release <= int(run.GetReleasesMade()); release++ {
				sigma := promised[name].Columns[0].Sigma
				if release < int(run.GetReleasesMade()) {
					sigma *= promised[name].EarlierNoiseFactor
				}
				spent += math.Pow(privacy.GaussianSigma(1, 1e-8)/sigma, 2)
				// Counts and their intervals are whole numbers, and rounding adds a variance of 1/12.
				if seen, reach := l.measured(old, name, release); math.Abs(seen/(sigma*sigma+1.0/12)-1) > tolerance || math.Abs(reach-privacy.Z95*sigma) > 0.5 {
					t.Errorf("release %d of %s has σ = %.2f and intervals of ±%v, and %s planned σ = %.2f", release, name, math.Sqrt(seen), reach, old.name, sigma)
				}
			}
			if whole := int(run.GetReleasesMade()) == releases; spent > 1+1e-9 || math.Abs(spent-run.GetBudgetUsed()) > 1e-9 || whole != (name == "whole") || whole != (spent > 0.99) {
				t.Errorf("%s spent %.4f of its budget, and has the status %v", name, spent, run)
			}
		}
	})
}

func TestAnUpgradedServerKeepsThresholdsUntilOldAppsAreGone(t *testing.T) {
	forEachRelease(t, func(t *testing.T, old *build) {
		const (
			count  = "query: {onDeviceQuery: SELECT city FROM visits, dimensionCols: [city]}\nprivacy: {centralDP: {epsilon: 1}}\n"
			lowest = 20
		)
		s := newSite(t)
		server := s.serve(old, "")
		s.furnish(old)
		s.submit(old, "repeating", count+"schedule: {window: 3s, repeat: true}")
		assumed := s.status(old, "repeating").Threshold
		restart := func(flags string, threshold int) {
			server.stop(syscall.SIGTERM)
			server = s.serve(today, flags)
			pawtest.Eventually(t, fmt.Sprint("a window has staircase noise and the threshold ", threshold), func() bool {
				got := s.status(today, "repeating")
				return got.Mechanism == "staircase" && got.Threshold == threshold
			})
		}
		restart("", assumed)
		s.submit(today, "kept", count)
		for _, b := range []*build{old, today} {
			s.phone(b, b.name, fmt.Sprint("--budget 1000 --budget-period 7d --min-threshold ", assumed), totals{})
			s.checkIn(b, b.name)
			s.wantStatuses(b, b.name, map[string]string{"kept": "answered"})
		}
		s.analyst(today, "query close kept")
		s.wantNoise("kept", "staircase", assumed)
		for _, line := range []string{"check kept.yaml", "status kept", "result kept"} {
			if got := s.analyst(today, "query "+line+" --format json"); !strings.Contains(got, "--old-apps gone") || decode[status](t, got).Threshold != assumed {
				t.Errorf("query %s does not tell of the kept threshold:\n%s", line, got)
			}
		}

		restart("--old-apps gone", lowest)
		restart("", lowest)
		s.submit(today, "lifted", count)
		s.analyst(today, "query close lifted")
		s.wantNoise("lifted", "staircase", lowest)
		s.wantNoise("kept", "staircase", assumed)
		s.analyst(today, "query close repeating")
		windows := decode[struct{ Windows []status }](t, s.analyst(today, "query result repeating --format json")).Windows
		if first, last := windows[0], windows[len(windows)-1]; first.Mechanism != "gaussian" || first.Threshold != assumed || last.Mechanism != "staircase" || last.Threshold != lowest {
			t.Errorf("the windows have %+v", windows)
		}
	})
}

func TestReleasedAppsRefuseOnlyWhatTheCheckSaysTheyDo(t *testing.T) {
	forEachRelease(t, func(t *testing.T, old *build) {
		s := newSite(t)
		s.serve(today, "")
		s.furnish(today)
		for noise, needs := range map[string]bool{"least": false, "gaussian": true} {
			s.submit(today, noise, byCity+"privacy: {centralDP: {epsilon: 1, noise: "+noise+"}}")
			if got := s.analyst(today, "query check --format json "+noise+".yaml"); strings.Contains(got, `"sdk"`) != needs || strings.Contains(got, "--old-apps") {
				t.Errorf("the check of %s noise on a new server gives:\n%s", noise, got)
			}
		}
		for _, b := range []*build{old, today} {
			s.phone(b, b.name, "", totals{})
			s.checkIn(b, b.name)
		}
		for noise, reports := range map[string]int{"least": 2, "gaussian": 1} {
			s.analyst(today, "query close "+noise)
			if got := decode[status](t, s.analyst(old, "query result --format json "+noise)); got.Reports != reports {
				t.Errorf("the query with %s noise has %d reports, want %d", noise, got.Reports, reports)
			}
		}
		s.wantStatuses(old, old.name, map[string]string{"least": "answered", "": "refused"})
	})
}
