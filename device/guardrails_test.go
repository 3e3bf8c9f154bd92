package device_test

import (
	"fmt"
	"math"
	"strings"
	"testing"
	"time"

	"github.com/pawpaw-fa/pawpaw/device"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	devicev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/device/v1"
)

func TestEachGuardrailRefuses(t *testing.T) {
	t.Parallel()
	type rails = device.Guardrails
	only := func(m device.Model) rails { return rails{Models: []device.Model{m}} }
	const byLength, cities = "SELECT length(email) AS n FROM visits", "SELECT count(*) AS n FROM visits"
	for name, c := range map[string]struct {
		sql, privacy    string
		strict, lenient rails
		reason          string
	}{
		"epsilon by default":   {cities, "centralDP: {epsilon: 2.01}", rails{}, rails{MaxEpsilon: 2.01}, "epsilon is 2.01"},
		"epsilon":              {cities, "centralDP: {epsilon: 2}", rails{MaxEpsilon: 1}, rails{}, "epsilon is 2"},
		"delta by default":     {cities, "centralDP: {epsilon: 1, delta: 2e-6}", rails{}, rails{MaxDelta: 2e-6}, "delta is 2e-06"},
		"threshold":            {cities, epsilon1 + ", kAnonThreshold: 49", rails{MinThreshold: 50}, rails{MinThreshold: 49}, "threshold is 49"},
		"threshold in localDP": {cities, "localDP: {epsilon: 1}, kAnonThreshold: 99", rails{MinThreshold: 2}, rails{}, "threshold is 0"},
		"noDP":                 {cities, exact, rails{}, only(device.NoDP), "model noDP"},
		"sampleAndThreshold":   {cities, "sampleAndThreshold: {epsilon: 1}", rails{}, only(device.SampleAndThreshold), "model sampleAndThreshold"},
		"distributedDP":        {cities, "distributedDP: {epsilon: 1, minReports: 100}", rails{}, only(device.DistributedDP), "model distributedDP"},
		"platform":             {cities, epsilon1, rails{Platforms: []string{"sgx"}}, rails{Platforms: []string{"simulated"}}, "platform is simulated"},
		"barred column":        {byLength, epsilon1, rails{Barred: []string{"Visits.EMAIL"}}, rails{Barred: []string{"city"}}, "barred"},
		"barred in a filter":   {cities + " WHERE email > 'm'", epsilon1, rails{Barred: []string{"email"}}, rails{}, "barred"},
		"barred table":         {cities, epsilon1, rails{Barred: []string{"visits.*"}}, rails{Barred: []string{"notes.*"}}, "barred"},
		"budget's epsilon":     {cities, epsilon1, rails{Budget: device.Budget{Epsilon: 0.9}}, rails{Budget: device.Budget{Epsilon: 1}}, "budget has epsilon"},
		"a day's epsilon":      {cities, epsilon1, rails{DayEpsilon: 0.9}, rails{DayEpsilon: 1}, "budget has epsilon"},
		"a day's delta":        {cities, epsilon1, rails{DayDelta: 9e-9, Budget: device.Budget{Epsilon: 5}}, rails{DayDelta: 1e-8}, "budget has delta"},
		"budget's delta":       {cities, epsilon1, rails{Budget: device.Budget{Delta: 9e-9}}, rails{Budget: device.Budget{Delta: 1e-8}}, "budget has delta"},
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t)
			w.Submit(fmt.Sprintf("{name: q, query: {onDeviceQuery: %q, dimensionCols: [n], domain: {n: [0, 1]}}, privacy: {%s}}", c.sql, c.privacy))
			config := w.config()
			config.Guardrails = c.strict
			open(t, config).checkIn("q refused: " + c.reason)
			w.WantOnlyLists()
			// A refusal is not final: the same device answers once the app allows it.
			config.Guardrails, config.Guardrails.SQLTime = c.lenient, time.Minute
			open(t, config).checkIn("q answered")
		})
	}
}

func TestAnAppCanRequireAnObliviousSum(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	const file = "{name: %s, query: {onDeviceQuery: 'SELECT city FROM visits', dimensionCols: [city], maxKeysPerDevice: %d}, privacy: {%s}}"
	w.Submit(fmt.Sprintf(file, "narrow", 2, epsilon1))
	w.Submit(fmt.Sprintf(file, "wide", 600, epsilon1))
	config := w.config()
	config.Guardrails.RequireOblivious = true
	open(t, config).checkIn("narrow answered", "wide refused: too wide")
	config.Guardrails.RequireOblivious = false
	open(t, config).checkIn("wide answered")
	if warnings := w.Finish("wide").GetWarnings(); !strings.Contains(fmt.Sprint(warnings), "too wide for the enclave") {
		t.Errorf("the result warns of %v", warnings)
	}
}

func TestAStarDoesNotReachABarredColumn(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	// The join is on every column that the two sides share, so it matches only if email is absent.
	w.Ask("q", "SELECT count(*) AS n FROM (SELECT * FROM visits) NATURAL JOIN (SELECT 'Paris' city, 'other' email)", exact)
	config := w.config()
	config.Guardrails.Barred = []string{"email"}
	open(t, config).visit(1).checkIn("q answered")
	w.WantSum("q", 1, 1)
}

func TestQueriesPerDay(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	config := w.config()
	config.Guardrails.QueriesPerDay = 1
	p := open(t, config)
	w.Ask("a", sumSeconds, exact)
	p.checkIn("a answered")
	w.Ask("b", sumSeconds, exact)
	w.clock.Advance(day - time.Second)
	p.checkIn("b refused: 1 queries for the day")
	w.clock.Advance(time.Second)
	p.checkIn("b answered")
}

func TestARollingBudgetComesBackOnlyByBothClocks(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	for i := range 5 {
		w.Ask(fmt.Sprint("q", i), sumSeconds, "centralDP: {epsilon: 2}")
	}
	config, own := w.config(), pawtest.NewClock()
	config.Now, config.Guardrails.Budget.Period = own.Now, 7*day
	p := open(t, config)
	pawtest.Must(p.CheckIn(t.Context()))
	w.Ask("late", sumSeconds, epsilon1)
	const refused = "late refused: epsilon 0 left of 10"
	p.checkIn(refused)

	for _, now := range []int64{math.MaxInt64, math.MinInt64, own.Now().Add(30 * day).UnixMilli(), own.Now().UnixMilli()} {
		w.OnList(func(list *devicev1.ListRunsResponse) { list.Now = now })
		p.checkIn(refused)
	}
	w.On("ListRuns", nil)
	for _, jump := range []time.Duration{30 * day, -60 * day, 30 * day} {
		own.Advance(jump)
		p.checkIn(refused)
	}
	for _, jump := range []time.Duration{-8 * day, 8 * day} {
		own.Advance(jump)
		w.OnList(func(list *devicev1.ListRunsResponse) { list.Now = own.Now().UnixMilli() })
		p.checkIn(refused)
	}
	w.On("ListRuns", nil)
	pawtest.OK(t, p.Forget(t.Context()))
	own.Advance(7*day - time.Second)
	w.clock.Advance(7*day - time.Second)
	p.checkIn(refused)
	own.Advance(time.Second)
	w.clock.Advance(time.Second)
	p.checkIn("late answered")
	p.wantEpsilonLeft(9)
}

func TestEligibility(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	config := w.config()
	config.Attributes = map[string][]string{"region": {"EU"}, "appVersion": {"4.10"}, "features": {"dark", "sync"}, "answered": {"never"}}
	p := open(t, config)
	w.Ask("first", sumSeconds, exact, `eligibility: {region: [US, EU], appVersion: ">=4.2", features: [sync]}`)
	w.Ask("abroad", sumSeconds, exact, "eligibility: {region: [US]}")
	p.checkIn("first answered", "abroad refused: eligible by its region")
	w.Ask("again", sumSeconds, exact, "eligibility: {answered: [first]}")
	w.Ask("fresh", sumSeconds, exact, `eligibility: {answered: "!=first"}`)
	w.Ask("forged", sumSeconds, exact, "eligibility: {answered: [never, abroad]}")
	p.checkIn("again answered", "fresh refused: by its answered", "forged refused: by its answered", "abroad refused: region")
}

func TestAskingAgainDoesNotRaiseTheSampleRate(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	// All 24 coins fall alike with chance 2⁻²³.
	const queries = 24
	for i := range queries {
		w.Ask(fmt.Sprint("q", i), sumSeconds, exact, "schedule: {sampleRate: 0.5}")
	}
	p := open(t, w.config())
	pawtest.Must(p.CheckIn(t.Context()))
	uploads, left := len(w.Uploads()), pawtest.Must(p.CheckIn(t.Context()))
	if len(left) == 0 || len(left) == queries || len(w.Uploads()) != uploads {
		t.Errorf("%d of %d queries were left out, and asking again gave %d uploads", len(left), queries, len(w.Uploads())-uploads)
	}
}

func TestBadConfigsAreRefused(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	for want, change := range map[string]func(*device.Config){
		"needs a directory":    func(c *device.Config) { c.Dir = "" },
		"needs 32":             func(c *device.Config) { c.Key = c.Key[1:] },
		"needs https":          func(c *device.Config) { c.Server.Address = "http://example.invalid" },
		"issuer's key":         func(c *device.Config) { c.Server.IssuerKey = "" },
		"CREATE TABLE":         func(c *device.Config) { c.Schema = "SELECT 1" },
		"size cap":             func(c *device.Config) { c.MaxBytes = -1 },
		"at most 30 days":      func(c *device.Config) { c.Retention = map[string]time.Duration{"visits": 31 * day} },
		"which is not a table": func(c *device.Config) { c.Retention = map[string]time.Duration{"visit": day} },
		"finite":               func(c *device.Config) { c.Guardrails.MaxEpsilon = math.NaN() },
		"no privacy model":     func(c *device.Config) { c.Guardrails.Models = []device.Model{"nodp"} },
		"not in the schema":    func(c *device.Config) { c.Guardrails.Barred = []string{"visits.emial"} },
		"negative":             func(c *device.Config) { c.Schedule.Retry = -1 },
		"longest period":       func(c *device.Config) { c.Schedule.MinPeriod, c.Schedule.MaxPeriod = day, time.Hour },
		"batch size":           func(c *device.Config) { c.Schedule.BatchSize = 1001 },
	} {
		config := w.config()
		change(&config)
		_, err := device.Open(t.Context(), config)
		pawtest.WantError(t, err, want)
	}
}
