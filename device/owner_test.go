package device_test

import (
	"net/http/httptest"
	"testing"

	"github.com/pawpaw-fa/pawpaw/device"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest/servertest"
)

func TestHistory(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	w.Ask("fine", sumSeconds, "centralDP: {epsilon: 1.5}")
	w.Ask("greedy", sumSeconds, "centralDP: {epsilon: 3}")
	p := open(t, w.config())
	p.checkIn("fine answered", "greedy refused: epsilon is 3")
	p.checkIn("greedy refused: epsilon is 3")
	history := pawtest.Must(p.History(t.Context()))
	servertest.WantEntries(t, history, "fine answered", "greedy refused: epsilon is 3")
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
	w.Ask("early", sumSeconds, exact)
	config := w.scheduled()
	p := open(t, config).visit(1)
	w.On("Upload", servertest.Lose)
	_, err := p.CheckIn(t.Context())
	pawtest.WantError(t, err)
	w.On("Upload", nil)
	pawtest.OK(t, p.SetOptedOut(t.Context(), true))
	servertest.WantEntries(t, pawtest.Must(p.History(t.Context())), "early not counted: opted out")

	w.Ask("late", sumSeconds, exact)
	before := len(w.Sent(""))
	config.Guardrails = w.config().Guardrails
	p = open(t, config).visit(10)
	for range 2 {
		p.checkIn()
		pawtest.Must(p.RunIfDue(t.Context()))
		w.clock.Advance(day)
	}
	if !p.OptedOut() || len(w.Sent("")) != before {
		t.Error("the device made a connection after opting out")
	}
	pawtest.OK(t, p.SetOptedOut(t.Context(), false))
	p.checkIn("late answered")
	w.WantSum("late", 1, 1)
}

func TestOptingOutStopsACheckInUnderWay(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	w.Ask("q", sumSeconds, exact)
	p, done := open(t, w.config()), make(chan error, 1)
	w.On("ListRuns", func(*httptest.ResponseRecorder) {
		go func() { done <- p.SetOptedOut(t.Context(), true) }()
		pawtest.Soon(p.OptedOut)
	})
	_, err := p.CheckIn(t.Context())
	pawtest.WantError(t, err, "stopped")
	pawtest.OK(t, <-done)
	w.WantOnlyLists()
}

func TestForgetErasesAllButWhatWasSpent(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	w.Ask("sent", sumSeconds, epsilon1)
	p := open(t, w.config()).visit(5)
	p.checkIn("sent answered")
	w.Ask("waiting", sumSeconds, epsilon1)
	w.On("Upload", servertest.Lose)
	_, err := p.CheckIn(t.Context())
	pawtest.WantError(t, err)
	w.On("Upload", nil)

	pawtest.OK(t, p.Forget(t.Context()))
	servertest.WantEntries(t, pawtest.Must(p.History(t.Context())))
	p.wantEpsilonLeft(8)
	w.Ask("after", sumSeconds, exact, `eligibility: {answered: "!=sent"}`)
	p.visit(1).checkIn("after answered")
	w.WantSum("after", 1, 1)
	if uploads, issued := len(w.Uploads()), len(w.Sent("IssueTokens")); uploads != 3 || issued != 2 {
		t.Errorf("got %d uploads and %d requests for tokens, want 3 and 2", uploads, issued)
	}
}
