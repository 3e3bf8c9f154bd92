package demand_test

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/server/serve"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
)

// Each case runs twice: as it is, when a real device must refuse something that the warning
// names, and as the warning advises, when it must refuse nothing.
func TestRealDevicesAgree(t *testing.T) {
	t.Parallel()
	const three = `"guardrails": {"dayEpsilon": 3}`
	dailies := []file{daily("a", "epsilon: 2"), daily("b", "epsilon: 2"), daily("c", "epsilon: 2"), daily("d", "epsilon: 2"), daily("e", "epsilon: 0.7")}
	quick := []string{"a sixth daily query", "a rolling budget", "Gaussian after plain", "minThreshold"}
	for name, c := range map[string]struct {
		app     string
		others  []file
		query   file
		advice  string
		refused []string
	}{
		"a sixth daily query":       {"", dailies, daily("new", "epsilon: 2"), "`epsilon: 1.3`", []string{"new"}},
		"several a day":             {three, []file{daily("a")}, daily("new", "window: 8h", "epsilon: 1.5"), "`epsilon: 0.666`", []string{"a", "new"}},
		"across midnight":           {three, nil, daily("new", "window: 36h", "epsilon: 2"), "`epsilon: 1.5`", []string{"new"}},
		"a local day":               {three, nil, daily("new", "timeZone: Europe/Berlin", "epsilon: 2"), "`epsilon: 1.5`", []string{"new"}},
		"no window":                 {three, []file{daily("a", "epsilon: 2")}, ask("new", "epsilon: 2"), "`epsilon: 1`", []string{"new"}},
		"taking today's":            {three, []file{daily("a", "epsilon: 2")}, ask("new", "window: 6h", "epsilon: 2"), "`epsilon: 1`", []string{"a", "new"}},
		"delta":                     {`"guardrails": {"dayDelta": 1.5e-6}`, []file{daily("a", "delta: 1e-6")}, daily("new", "delta: 1e-6"), "`delta: 5e-07`", []string{"new"}},
		"a rolling budget":          {`"guardrails": {"budgetEpsilon": 3}`, []file{ask("a", "epsilon: 2")}, ask("new", "epsilon: 2"), "`epsilon: 1`", []string{"new"}},
		"rolling and daily":         {`"guardrails": {"budgetEpsilon": 3, "budgetPeriod": "3d"}`, nil, daily("new", "epsilon: 2"), "`epsilon: 0.428`", []string{"new"}},
		"Gaussian after plain":      {three, []file{daily("a", "epsilon: 2")}, daily("new", gaussian, "epsilon: 2"), "`epsilon: 1.", []string{"new"}},
		"plain after Gaussian":      {three, []file{daily("a", gaussian, "epsilon: 2"), daily("b", gaussian, "epsilon: 2")}, daily("new"), "`epsilon: 0.", []string{"new"}},
		"Gaussian alone":            {three, nil, daily("new", gaussian, "window: 6h", "epsilon: 2"), "`epsilon: 1.", []string{"new"}},
		"Gaussian's delta":          {"", []file{daily("a", "delta: 8e-7")}, daily("new", gaussian, "delta: 1e-6"), "`delta: 3.99e-07`", []string{"new"}},
		"Gaussian and rolling":      {`"guardrails": {"budgetEpsilon": 3}`, []file{ask("a", gaussian, "epsilon: 2")}, ask("new", gaussian, "epsilon: 2"), "`epsilon: 1`", []string{"new"}},
		"the staircase's threshold": {`"guardrails": {"minThreshold": 21}`, nil, ask("new"), "would be 20", []string{"new"}},
		"maxEpsilon":                {"", nil, ask("new", "epsilon: 2.01"), "`epsilon: 2`", []string{"new"}},
		"maxDelta":                  {"", nil, ask("new", "delta: 1.01e-6"), "`delta: 1e-06`", []string{"new"}},
		"minThreshold":              {`"guardrails": {"minThreshold": 500}`, nil, ask("new"), "`kAnonThreshold: 500`", []string{"new"}},
	} {
		for _, follow := range []bool{false, true} {
			t.Run(fmt.Sprint(name, "/", follow), func(t *testing.T) {
				if !slices.Contains(quick, name) {
					pawtest.Slow(t)
				}
				t.Parallel()
				w := start(t, c.app, serve.Options{})
				w.submit(c.others...)
				check := func(f file) []*analystv1.Warning {
					return slices.DeleteFunc(w.check(f), func(w *analystv1.Warning) bool { return w.GetKind() == "sdk" })
				}
				warnings, q := check(c.query), c.query
				if len(warnings) != 1 || !slices.Equal(wantWarning(t, warnings, warnings[0].GetKind(), c.advice).GetRefused(), c.refused) {
					t.Fatalf("got %v, want one that names %v", warnings, c.refused)
				}
				if follow {
					q = q.follow(warnings)
					wantNone(t, check(q))
				}
				w.submit(q)
				d, refused := w.device(), []string{}
				for range 5 {
					refused = append(refused, w.refused(d)...)
					w.pass(16 * time.Hour)
				}
				refused = append(refused, w.refused(w.device())...)
				if follow != (len(refused) == 0) || slices.ContainsFunc(refused, func(name string) bool { return !slices.Contains(c.refused, name) }) {
					t.Errorf("devices refused %v", refused)
				}
			})
		}
	}
}

func TestModelsAndBarredColumns(t *testing.T) {
	w := start(t, `"guardrails": {"barred": ["t.email"]}`, serve.Options{})
	for _, f := range []file{
		ask("exact", "model: noDP", "epsilon: "), ask("sampled", "model: sampleAndThreshold"),
		ask("filter", "onDeviceQuery: SELECT k FROM t WHERE email > ''"), ask("star", "onDeviceQuery: SELECT * FROM t", "dimensionCols: email"),
	} {
		wantWarning(t, w.Submit(f.String()).GetWarnings(), "guardrail", "the app's devices refuse")
	}
	wantNone(t, w.Submit(ask("fine", "onDeviceQuery: SELECT * FROM t").String()).GetWarnings())
	if got := w.refused(w.device()); !slices.Equal(slices.Sorted(slices.Values(got)), []string{"exact", "filter", "sampled", "star"}) {
		t.Errorf("the device refused %v", got)
	}
	if b := w.budget(); b.GetLaterDays().GetAsked().GetEpsilon() != 1 {
		t.Errorf("what is refused must take nothing: %v", b.GetLaterDays())
	}
}

func TestWhatHasEndedStillWeighs(t *testing.T) {
	w := start(t, `"guardrails": {"dayEpsilon": 3}`, serve.Options{})
	d := w.device()
	w.submit(ask("answered", "epsilon: 2"))
	w.refused(d)
	w.submit(ask("unanswered"))
	for _, name := range []string{"answered", "unanswered"} {
		if _, err := w.Client.Cancel(t.Context(), name); err != nil {
			t.Fatal(err)
		}
	}
	w.pass(time.Minute)
	w.pass(30 * day)
	b := w.budget()
	if days := b.GetDays(); len(days) != 31 || days[0].GetLeft().GetEpsilon() != 1 || days[1].GetLeft().GetEpsilon() != 3 || len(b.GetQueries()) != 1 || b.GetQueries()[0].GetOpen() {
		t.Errorf("only the oldest day should have a charge: %v", b)
	}
	next := ask("next", "epsilon: 2")
	wantWarning(t, w.check(next), "budget", "from the rows of 2026-03-04", "`epsilon: 1`")
	wantNone(t, w.check(next.with("window: 7d")))
	w.submit(next)
	if got := w.refused(d); len(got) != 1 {
		t.Errorf("the device refused %v", got)
	}
	w.pass(day)
	if got := w.refused(d); len(got) != 0 || len(w.budget().GetQueries()) != 1 {
		t.Errorf("a day later the device refused %v, and the budget has %v", got, w.budget().GetQueries())
	}
}
