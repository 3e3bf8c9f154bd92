package demand_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/pawpaw-fa/pawpaw/analyst"
	"github.com/pawpaw-fa/pawpaw/device"
	"github.com/pawpaw-fa/pawpaw/internal/server/serve"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
)

const gaussian = "noise: gaussian"

func TestADeviceWithDefaultsAnswersAHundredGaussianQueries(t *testing.T) {
	pawtest.Slow(t)
	t.Parallel()
	w := start(t, "", serve.Options{})
	for i := range 100 {
		wantNone(t, ofKinds(w.Submit(ask(fmt.Sprint("q", i), gaussian, "window: 1h").String()).GetWarnings(), "budget", "quota"))
	}
	d, answered := w.device(), 0
	w.refused(d)
	for _, e := range pawtest.Must(d.History(t.Context())) {
		if e.Status == device.Answered {
			answered++
		}
	}
	b := w.budget()
	today := b.GetDays()[len(b.GetDays())-1]
	if left := pawtest.Must(d.BudgetLeft(t.Context())); answered != 100 || today.GetOver() || today.GetAsked().GetEpsilon() != 10 || today.GetLeft().GetEpsilon() != left.Epsilon {
		t.Errorf("the device answered %d and has %+v left, and the server says %v of %v", answered, left, today.GetLeft(), today.GetAsked())
	}
	if fit := b.GetFits()[0]; fit.GetEpsilon() != 0 || fit.GetGaussianEpsilon() < 1 {
		t.Errorf("only a Gaussian query should fit: %v", fit)
	}
	wantWarning(t, w.check(ask("next", gaussian)), "quota", "answer 100 runs a day")
}

func TestGaussianNoiseIsSuggestedWhereItFits(t *testing.T) {
	t.Parallel()
	w, hourly := start(t, "", serve.Options{}), daily("new", "window: 1h")
	wantWarning(t, w.check(hourly), "budget", "`epsilon: 0.416`", "or keep `epsilon` and set `noise: gaussian`", "newer SDK")
	if got := w.check(hourly.with(gaussian)); len(got) != 1 {
		t.Errorf("got %v, want only a warning of the SDK", got)
	}
	wantWarning(t, w.check(hourly.with(gaussian)), "sdk", "newer SDK for `noise: gaussian`")
	for _, fit := range w.budget().GetFits() {
		f := ask("new", gaussian, fmt.Sprint("epsilon: ", fit.GetGaussianEpsilon())).with(strings.Split(strings.Trim(fit.GetSchedule(), "{}"), ", ")...)
		wantNone(t, ofKinds(w.check(f), "budget", "guardrail"))
	}

	rolling := start(t, `"guardrails": {"budgetEpsilon": 10}`, serve.Options{})
	for _, advice := range []string{
		wantWarning(t, w.check(daily("new", "window: 10m", "collectFor: 6h")), "budget").GetAdvice(),
		wantWarning(t, w.check(hourly.with("model: localDP", "domain: {k: [a, b]}")), "budget").GetAdvice(),
		wantWarning(t, rolling.check(hourly), "budget").GetAdvice(),
	} {
		if strings.Contains(advice, "gaussian") {
			t.Errorf("it would not help, and the advice is %q", advice)
		}
	}

	w.submit(daily("a", "window: 3h", "epsilon: 1.25"))
	wantWarning(t, w.check(daily("new")), "budget", "no `epsilon` fits", "if this query and `a` had `noise: gaussian`")
}

func TestThresholdsAreKeptForOldApps(t *testing.T) {
	t.Parallel()
	w, f := start(t, `"guardrails": {"minThreshold": 30}`, serve.Options{OldApps: "present"}), daily("q")
	forecast := pawtest.Must(w.Client.Check(t.Context(), "q.yaml", []byte(f.String()), 0))
	const why = "keeps the threshold at 32 devices where 20 would do"
	if wantWarning(t, forecast.GetWarnings(), "threshold", why, "--old-apps gone"); len(forecast.GetWarnings()) != 1 || forecast.GetDevicesToAppear() <= 32 {
		t.Errorf("the forecast is %v", forecast)
	}
	for _, unaffected := range []file{f.with(gaussian), f.with("kAnonThreshold: 40"), f.with("domain: {k: [a]}", "kAnonThreshold: 30")} {
		wantNone(t, ofKinds(w.check(unaffected), "threshold"))
	}
	w.submit(f)
	w.pass(25 * time.Hour)
	if got := w.refused(w.device()); len(got) > 0 {
		t.Errorf("a device that needs a threshold of 30 refused %v", got)
	}
	status := pawtest.Must(w.Client.Close(t.Context(), "q"))
	result := pawtest.Must(w.Client.Result(t.Context(), "q", analyst.ResultOptions{}))
	wantWarning(t, status.GetWarnings(), "threshold", why)
	wantWarning(t, result.GetWarnings(), "threshold", why)
	for i, run := range status.GetRuns() {
		if release := result.GetReleases()[i]; run.GetThreshold() != 32 || release.GetThreshold() != 32 || run.GetMechanism() != "staircase" || release.GetMechanism() != "staircase" {
			t.Errorf("the status has %v, and the result %v", run, release)
		}
	}
}
