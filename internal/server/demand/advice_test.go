package demand_test

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/pawpaw-fa/pawpaw/examples"
	"github.com/pawpaw-fa/pawpaw/internal/server/demand"
	"github.com/pawpaw-fa/pawpaw/internal/server/serve"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
	"github.com/pawpaw-fa/pawpaw/query"
)

func pick(rng *rand.Rand, choices ...string) string { return choices[rng.IntN(len(choices))] }

func randomFile(rng *rand.Rand, name string) file {
	for {
		f := ask(name, "window: "+pick(rng, "", "10m", "1h", "7h", "24h", "36h", "7d", "14d", "28d", "30d"), "repeat: "+pick(rng, "", "true"),
			"collectFor: "+pick(rng, "", "1h", "24h", "3d", "20d"), "epsilon: "+pick(rng, "0.1", "0.3", "1", "2"), pick(rng, "releases: ", "releases: 3"))
		if _, err := query.Parse("f", []byte(f.String())); err == nil {
			return f
		}
	}
}

func ofKinds(warnings []*analystv1.Warning, kinds ...string) []*analystv1.Warning {
	return slices.DeleteFunc(warnings, func(w *analystv1.Warning) bool { return !slices.Contains(kinds, w.GetKind()) })
}

func TestAdviceOnAScheduleSilencesIt(t *testing.T) {
	t.Parallel()
	rng, warned := rand.New(rand.NewPCG(1, 2)), 0
	for range 150 {
		members := fmt.Sprintf(`"retention": {"t": %q}, "schedule": {"maxPeriod": %q}`, pick(rng, "30d", "30d", "10d", "3d", "24h", "2h"), pick(rng, "16h", "1h", "5d"))
		app, now, f := pawtest.Must(readApp(t, members)), pawtest.NewClock().Now().Add(time.Duration(rng.Int64N(int64(60*day)))), randomFile(rng, "q")
		warnings := ofKinds(pawtest.Must(alone(t, app, now, tables, f.String())), "retention", "collectFor")
		if len(warnings) == 0 {
			continue
		}
		warned++
		if left := ofKinds(pawtest.Must(alone(t, app, now, tables, f.follow(warnings).String())), "retention", "collectFor"); len(left) > 0 {
			t.Fatalf("with %s,\n%sgot %v, and then %v", members, f, warnings, left)
		}
	}
	if warned < 50 {
		t.Errorf("only %d had a warning", warned)
	}
}

func TestTheNamedEpsilonIsTheLargestThatFits(t *testing.T) {
	t.Parallel()
	rng, named := rand.New(rand.NewPCG(3, 4)), 0
	for _, app := range []string{"", `"guardrails": {"dayEpsilon": 4}`, `"guardrails": {"budgetEpsilon": 30, "dayEpsilon": 5}`} {
		w := start(t, app, serve.Options{})
		for i := range 25 {
			f := randomFile(rng, fmt.Sprint("q", i))
			warnings := ofKinds(w.check(f), "budget")
			if len(warnings) == 0 && i < 5 {
				w.submit(f)
				w.clock.Advance(time.Duration(rng.IntN(60)) * time.Minute)
			} else if len(warnings) > 0 && warnings[0].GetEpsilonThatFits() > 0 {
				named++
				wantNone(t, ofKinds(w.check(f.follow(warnings)), "budget"))
				wantWarning(t, w.check(f.with(fmt.Sprint("epsilon: ", warnings[0].GetEpsilonThatFits()*1.011))), "budget")
			}
		}
	}
	if named < 10 {
		t.Errorf("only %d warnings named an epsilon", named)
	}
}

func TestTheBudgetHasTheSteadyStateAndWhatFits(t *testing.T) {
	w := start(t, "", serve.Options{})
	w.submit(daily("hourly", "window: 1h", "epsilon: 0.25", "sampleRate: 0.1"), ask("once", "window: 24h", "epsilon: 2"), daily("daily"))
	b := w.budget()
	var got []float64
	for _, a := range append(b.GetDays()[28:], b.GetLaterDays()) {
		got = append(got, a.GetAsked().GetEpsilon())
	}
	// It is noon, so the hourly query has 13 windows today.
	if want := []float64{0, 2 + 1, 13*0.25 + 2 + 1, 24*0.25 + 1}; !slices.Equal(got, want) {
		t.Errorf("the days have %v, want %v", got, want)
	}
	for _, fit := range b.GetFits() {
		f := ask("new", fmt.Sprint("epsilon: ", fit.GetEpsilon())).with(strings.Split(strings.Trim(fit.GetSchedule(), "{}"), ", ")...)
		wantNone(t, ofKinds(w.check(f), "budget", "guardrail", "retention", "collectFor"))
		if len(ofKinds(w.check(f.with(fmt.Sprint("epsilon: ", fit.GetEpsilon()*1.02))), "budget", "guardrail")) == 0 {
			t.Errorf("more fits than %v", fit)
		}
	}
	w.submit(daily("big", "epsilon: 2"), daily("last"))
	wantWarning(t, w.check(daily("new")), "budget", "not every device is asked `hourly`", "no `epsilon` fits; close some of `hourly`, ")
}

func TestWarningsOfASchedule(t *testing.T) {
	check := func(app *analystv1.AppSettings, now time.Time, f file) []*analystv1.Warning {
		return pawtest.Must(alone(t, app, now, tables, f.String()))
	}
	now, defaults := pawtest.NewClock().Now(), demand.Defaults()
	wantWarning(t, check(defaults, now, daily("q", "collectFor: ")), "collectFor", "only 1d", "every few days", "set `collectFor: 3d`")
	wantNone(t, check(defaults, now, daily("q")))
	wantWarning(t, check(defaults, now, ask("q", "window: 30d", "collectFor: 2d")), "retention", "lost 2d of the window's 30d")

	boundary := now.Truncate(28 * day)
	monthly := daily("q", "window: 28d", "collectFor: ")
	wantWarning(t, check(defaults, boundary, monthly), "retention", "lost 26d", "set `collectFor: 2d`")
	next := boundary.Add(28 * day)
	wantWarning(t, check(defaults, boundary.Add(12*day+8*time.Hour), monthly), "retention", "first window", "11d of its 28d", "collect for 2d", next.Format(time.RFC3339))
	wantNone(t, check(defaults, next.Add(day), monthly.with("collectFor: 2d")))

	app, week := pawtest.Must(readApp(t, `"retention": {"BRIEF": "7d"}`)), ask("q", "window: 7d")
	wantNone(t, check(app, now, week))
	wantWarning(t, check(app, now, week.with("onDeviceQuery: SELECT k FROM t NATURAL JOIN brief")), "retention", "the rows of `brief` for 7d")
}

func TestExamplesHaveNoWarningToAvoid(t *testing.T) {
	for _, e := range examples.All() {
		warnings := pawtest.Must(alone(t, demand.Defaults(), time.Now(), e.Schema, e.Query))
		if strings.Contains(e.Query, "Devices refuse this model") {
			wantWarning(t, warnings, "guardrail", "`models`")
			warnings = warnings[1:]
		}
		if strings.Contains(e.Query, "need a newer SDK") {
			wantWarning(t, warnings, "sdk")
			warnings = warnings[1:]
		}
		if len(warnings) > 0 {
			t.Errorf("%s: %v", e.Path, warnings)
		}
	}
}

func TestBadSettingsAreRefused(t *testing.T) {
	for members, want := range map[string]string{
		`"guardrails": {"dayEpsilon": -1}`:                        "negative",
		`"guardrails": {"models": ["centralDp"]}`:                 `did you mean "centralDP"`,
		`"retention": {"t": "31d"}`:                               "at most 30 days",
		`"retention": {"u": "1d"}, "schema": "CREATE TABLE t(k)"`: "not a table",
	} {
		_, err := readApp(t, members)
		pawtest.WantError(t, err, "settings.json", want)
	}
}
