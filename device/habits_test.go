package device_test

import (
	"context"
	"fmt"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/pawpaw-fa/pawpaw/device"
	"github.com/pawpaw-fa/pawpaw/internal/server/serve"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
)

const weekly = "schedule: {window: 7d, repeat: true}"

// A call is one launch of an app.
type call struct {
	at     time.Time
	config device.Config
}

// play makes the calls in the order of their times. On each day, listed says how many runs are open.
func (w *world) play(calls []call, listed func(today time.Time) int, launch func(phone)) {
	slices.SortStableFunc(calls, func(a, b call) int { return a.at.Compare(b.at) })
	for _, c := range calls {
		for today := w.clock.Now().Truncate(day).Add(day); !today.After(c.at); today = today.Add(day) {
			w.moveTo(today)
			w.AwaitRuns(listed(today))
		}
		if c.at.After(w.clock.Now()) {
			w.clock.Set(c.at)
		}
		launch(open(w.t, c.config))
	}
}

// wantReports checks each of a query's runs from one index until just before another.
func (w *world) wantReports(name string, from, to, want int) {
	w.t.Helper()
	for _, run := range w.Status(name).GetRuns()[from:to] {
		if run.GetReports() != uint64(want) {
			w.t.Errorf("%s's window of %s has %d reports, want %d", name, run.GetWindowStart().AsTime(), run.GetReports(), want)
		}
	}
}

// The scheduler's own tests try every time zone.
func TestAnAppThatLivesBrieflyIsCountedThoughItsDayStartsNearMidnight(t *testing.T) {
	t.Parallel()
	const days = 4
	w := newWorld(t)
	start := w.clock.Now().Truncate(day)
	w.clock.Set(start)
	w.Ask("q", sumSeconds, epsilon1, daily)
	// Each is launched eight times a day, from some hour in UTC.
	habits := []struct{ first, gap time.Duration }{{23 * time.Hour, time.Hour}, {20 * time.Hour, 20 * time.Minute}}
	var calls []call
	for _, h := range habits {
		config := w.defaults()
		for i := range time.Duration(8 * days) {
			calls = append(calls, call{start.Add(i/8*day + h.first + i%8*h.gap), config})
		}
	}
	w.play(calls, func(time.Time) int { return 1 }, func(p phone) {
		pawtest.Must(p.RunIfDue(t.Context()))
		pawtest.OK(t, p.Kill())
	})
	w.wantReports("q", 2, days, len(habits))
}

// job plays an app that calls on its own timetable, from a Tuesday.
func (w *world) job(every time.Duration, days int, schedules map[string]string, listed func(day int) int) {
	start := w.clock.Now().Truncate(7 * day).Add(8 * day)
	w.clock.Set(start)
	for name, schedule := range schedules {
		w.Ask(name, sumSeconds, epsilon1, schedule)
	}
	var calls []call
	for at, config := 3*time.Hour, w.defaults(); at < time.Duration(days)*day; at += every {
		calls = append(calls, call{start.Add(at), config})
	}
	w.play(calls, func(today time.Time) int { return listed(int(today.Sub(start) / day)) }, func(p phone) {
		p.WaitBy(w.clock.Advance)
		began := w.clock.Now()
		pawtest.Must(p.RunIfDue(w.t.Context()))
		if pawtest.OK(w.t, p.Close()); w.clock.Now().Sub(began) > 10*time.Second {
			w.t.Errorf("a call took %s", w.clock.Now().Sub(began))
		}
	})
}

func TestAJobOnItsOwnTimetableAnswersEveryWindow(t *testing.T) {
	t.Parallel()
	for _, hours := range []time.Duration{9, 24} {
		t.Run(fmt.Sprintf("every %d hours", hours), func(t *testing.T) {
			w := newWorld(t)
			w.job(hours*time.Hour, 6, map[string]string{"daily": daily, "weekly": weekly, "all": ""}, func(int) int { return 3 })
			w.wantReports("daily", 1, 6, 1)
			w.wantReports("weekly", 0, 1, 1)
			w.wantReports("all", 0, 1, 1)
		})
	}
	t.Run("every three days", func(t *testing.T) {
		w := newWorld(t)
		w.job(3*day, 7, map[string]string{"q": "schedule: {window: 24h, repeat: true, collectFor: 96h}"}, func(day int) int { return min(day+1, 4) })
		w.wantReports("q", 0, 7, 1)
	})
	// Each request takes two seconds, so a call has time for one round.
	t.Run("on a slow network", func(t *testing.T) {
		w := newWorld(t)
		for _, method := range []string{"ListRuns", "IssueTokens", "Upload"} {
			w.On(method, func(*httptest.ResponseRecorder) {
				if w.clock.Now().Hour() > 0 {
					w.clock.Advance(2 * time.Second)
				}
			})
		}
		w.job(day, 3, map[string]string{"daily": daily}, func(int) int { return 1 })
		w.wantReports("daily", 1, 3, 1)
	})
}

func TestAnAppThatKeepsItsOwnTimetableSendsInOneCall(t *testing.T) {
	t.Parallel()
	w := newWorld(t, func(o *serve.Options) { o.Now = nil })
	w.Ask("q", sumSeconds, exact)
	config := w.scheduled()
	config.Guardrails.SQLTime = 300 * time.Millisecond
	config.Now = func() time.Time { return time.Now().Add(-day) }
	yesterday := open(t, config).visit(4)
	pawtest.Must(yesterday.RunIfDue(t.Context()))
	pawtest.OK(t, yesterday.Close())
	config.Now = nil
	began := time.Now()
	o := pawtest.Must(open(t, config).RunIfDue(t.Context()))
	if wantStatus(t, o, device.Answered); time.Since(began) < 3100*time.Millisecond || time.Until(o.Next) < 13*time.Hour {
		t.Errorf("the call took %s, which shows that the SQL was quick, or the next is too soon: %s", time.Since(began), o.Next)
	}
}

func TestTheHistorySaysWhenTheAppStopsTooSoonForTheSQL(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	w.Ask("q", endless, exact)
	p, life := open(t, w.config()).visit(1), 20*time.Millisecond
	pawtest.Eventually(t, "the history says so", func() bool {
		life += life / 2
		ctx, cancel := context.WithTimeout(t.Context(), life)
		defer cancel()
		_, _ = p.CheckIn(ctx) // it is cut short at any step
		history := pawtest.Must(p.History(t.Context()))
		return len(history) == 1 && strings.Contains(history[0].Reason, "the app stopped 2 times")
	})
}
