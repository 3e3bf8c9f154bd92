package device_test

import (
	"net/http/httptest"
	"testing"

	"github.com/pawpaw-fa/pawpaw/device"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
)

func TestHistory(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	w.ask("fine", sumSeconds, "centralDP: {epsilon: 1.5}")
	w.ask("greedy", sumSeconds, "centralDP: {epsilon: 3}")
	p := open(t, w.config())
	p.checkIn("fine answered", "greedy refused: epsilon is 3")
	p.checkIn("greedy refused: epsilon is 3")
	history := pawtest.Must(p.History(t.Context()))
	wantEntries(t, history, "fine answered", "greedy refused: epsilon is 3")
	want := device.Entry{
		Time: w.clock.Now().Local(), Query: "fine", Status: device.Answered, SQL: sumSeconds, Platform: "simulated",
		Model: device.CentralDP, Epsilon: 1.5, Delta: 1e-8, EpsilonLeft: 8.5,
	}
	if history[0] != want || history[1].EpsilonLeft != 8.5 {
		t.Errorf("got %+v, want %+v first", history, want)
	}
}

func TestOptingOut(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	w.ask("early", sumSeconds, exact)
	config := w.scheduled()
	p := open(t, config).visit(1)
	w.on("Upload", lose)
	_, err := p.CheckIn(t.Context())
	pawtest.WantError(t, err)
	w.on("Upload", nil)
	pawtest.OK(t, p.SetOptedOut(t.Context(), true))
	wantEntries(t, pawtest.Must(p.History(t.Context())), "early not counted: opted out")

	w.ask("late", sumSeconds, exact)
	before := len(w.sent(""))
	config.Guardrails = w.config().Guardrails
	p = open(t, config).visit(10)
	for range 2 {
		p.checkIn()
		pawtest.Must(p.RunIfDue(t.Context()))
		w.clock.Advance(day)
	}
	if !p.OptedOut() || len(w.sent("")) != before {
		t.Error("the device made a connection after opting out")
	}
	pawtest.OK(t, p.SetOptedOut(t.Context(), false))
	p.checkIn("late answered")
	w.wantSum("late", 1, 1)
}

func TestOptingOutStopsACheckInUnderWay(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	w.ask("q", sumSeconds, exact)
	p, done := open(t, w.config()), make(chan error, 1)
	w.on("ListRuns", func(*httptest.ResponseRecorder) {
		go func() { done <- p.SetOptedOut(t.Context(), true) }()
		pawtest.Soon(p.OptedOut)
	})
	_, err := p.CheckIn(t.Context())
	pawtest.WantError(t, err, "stopped")
	pawtest.OK(t, <-done)
	w.wantOnlyLists()
}

func TestForgetErasesAllButWhatWasSpent(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	w.ask("sent", sumSeconds, epsilon1)
	p := open(t, w.config()).visit(5)
	p.checkIn("sent answered")
	w.ask("waiting", sumSeconds, epsilon1)
	w.on("Upload", lose)
	_, err := p.CheckIn(t.Context())
	pawtest.WantError(t, err)
	w.on("Upload", nil)

	pawtest.OK(t, p.Forget(t.Context()))
	wantEntries(t, pawtest.Must(p.History(t.Context())))
	p.wantEpsilonLeft(8)
	w.ask("after", sumSeconds, exact, `eligibility: {answered: "!=sent"}`)
	p.visit(1).checkIn("after answered")
	w.wantSum("after", 1, 1)
	if uploads, issued := len(w.uploads()), len(w.sent("IssueTokens")); uploads != 3 || issued != 2 {
		t.Errorf("got %d uploads and %d requests for tokens, want 3 and 2", uploads, issued)
	}
}
