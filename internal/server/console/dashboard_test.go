package console_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/server/serve"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest/servertest"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
)

func hourly(name string) string {
	return strings.Replace(byCity, "by-city", name, 1) + "schedule: {window: 1h, repeat: true}\n"
}

// A timeline is a server whose repeating queries are answered one window at a time.
type timeline struct {
	*servertest.Server
	testing.TB
	clock *pawtest.Clock
}

func newTimeline(t testing.TB, tables string) timeline {
	clock := pawtest.NewClock()
	return timeline{servertest.Start(t, tables, serve.Options{Now: clock.Now}), t, clock}
}

// answer has a file's devices answer every open run, lets some time pass, and waits for the releases that are then due.
func (s timeline) answer(file string, pass time.Duration) {
	s.Helper()
	every := func(holds func(*analystv1.Run) bool) func() bool {
		return func() bool {
			for _, q := range pawtest.Must(s.Client.List(s.Context())) {
				for _, run := range q.GetRuns() {
					if run.GetState() == analystv1.State_STATE_COLLECTING && !holds(run) {
						return false
					}
				}
			}
			return true
		}
	}
	report(s, s.Server, file)
	pawtest.Eventually(s, "every run is answered", every(func(run *analystv1.Run) bool { return run.GetReports() > 0 }))
	s.clock.Advance(pass)
	pawtest.Eventually(s, "the releases", every(func(run *analystv1.Run) bool {
		return run.GetCloses().AsTime().After(s.clock.Now()) && (run.GetNextRelease() == nil || run.GetNextRelease().AsTime().After(s.clock.Now()))
	}))
}

func TestTheDashboardTellsANewcomerWhatToDo(t *testing.T) {
	s := servertest.Start(t, tables, serve.Options{})
	analyst, viewer := signIn(t, s, "analyst"), signIn(t, s, "viewer")
	analyst.get("").wants(200, "No queries yet", "repeat: true", "Write the first one")
	viewer.get("").wants(200, "Ask someone with an analyst's token")
	s.Submit(byCity)
	analyst.get("").wants(200, "No query repeats yet", "by-city", "All queries (1)")
	s.Submit(hourly("hourly"))
	analyst.get("").wants(200, "hourly collecting", "No release yet", "by-city")
	analyst.get("queries").wants(200, "hourly", "by-city")
}

func TestTheDashboardShowsEachChange(t *testing.T) {
	t.Parallel()
	s := newTimeline(t, tables)
	s.Submit(hourly("hourly") + "alerts: {long: {column: mean_seconds, above: 50}}")
	u := signIn(t, s.Server, "viewer")
	s.answer("user,city,seconds\na,Lagos,10\nb,Paris,30\nc,Oslo,5\n", time.Hour)
	u.get("").wants(200, "A change needs two finished windows").lacks("firing").chart().wants(200, "Lagos 10")
	s.answer("user,city,seconds\na,Lagos,60\nb,Paris,30\nc,Rome,7\n", time.Hour)
	u.get("").wants(200, "Lagos 60 +50, could be chance", "Paris 30 none", "Oslo not released unknown", "Rome 7 unknown not released before",
		"4 Mar 2026, 12:00 UTC Change from 4 Mar 2026, 11:00 UTC", "firing", "Lagos: 60", "simulated").chart().wants(200, "11:00", "12:00")
	u.follow(u.get(""), "Compare the two").wants(200, "diff_mean_seconds")

	// The chart has only the newest windows, and a window with few reports is not left to pass for a fall.
	many := "user,city,seconds\n"
	for i := range 30 {
		many += fmt.Sprintf("%d,Lagos,20\n", i)
	}
	for range 12 {
		s.answer(many, time.Hour)
	}
	s.answer(strings.ReplaceAll(many, "Lagos,20", "Lagos,90"), time.Hour)
	signIn(t, s.Server, "admin").get("").wants(200, "Lagos 90 +70").lacks("could be chance")
	s.answer("user,city,seconds\na,Lagos,10\n", time.Hour)
	signIn(t, s.Server, "analyst").get("").wants(200, "Lagos 10 -80", "low reports", "far fewer reports than usual").chart().lacks("Paris")
}

func TestAWindowWithNoRowsBreaksNoTile(t *testing.T) {
	s := newTimeline(t, tables)
	s.Submit(strings.Replace(hourly("means"), "FROM visits", "FROM visits WHERE seconds > 5", 1))
	s.Submit(strings.Replace(hourly("buckets"), "{mean: [seconds]}", "{histogram: [seconds]}\n  quantiles: {buckets: 2}", 1))
	u := signIn(t, s.Server, "viewer")
	s.answer("user,city,seconds\na,Lagos,1\n", time.Hour)
	u.get("").wants(200, "nothing to draw")
	s.answer("user,city,seconds\na,Lagos,70\n", time.Hour)
	u.get("").wants(200, "Lagos 70 unknown not released before", "Lagos · 50 to under 100 1 +1", "need not be a trend")
}

func TestTheDashboardKeepsAQuerysTimeZone(t *testing.T) {
	s := newTimeline(t, tables)
	s.Submit(strings.Replace(hourly("daily"), "1h", "1d, timeZone: Asia/Tokyo", 1))
	s.answer("user,city,seconds\na,Lagos,10\n", 24*time.Hour)
	s.answer("user,city,seconds\na,Lagos,15\n", 24*time.Hour)
	u := signIn(t, s.Server, "viewer")
	u.get("").wants(200, "4 Mar 2026 Change from 3 Mar 2026 Lagos 15 +5").chart().wants(200, "Asia/Tokyo", "3 Mar 4 Mar")
	u.follow(u.get(""), "Compare the two").wants(200, "base")
}

func TestAnEarlyReleaseIsNoChange(t *testing.T) {
	s := newTimeline(t, tables)
	s.Submit(strings.Replace(hourly("hourly"), "repeat: true", "repeat: true, releases: 2, releaseEvery: 30m", 1))
	s.answer("user,city,seconds\na,Lagos,10\n", time.Hour)
	s.answer("user,city,seconds\na,Lagos,15\n", time.Hour)
	s.answer("user,city,seconds\na,Lagos,90\n", 30*time.Minute)
	signIn(t, s.Server, "viewer").get("").wants(200, "Lagos 15 +5", "The window from 2026-03-04 13:00 has only an early release")
}

func TestTheDashboardPutsFiringQueriesFirstAndPagesTheRest(t *testing.T) {
	s := newTimeline(t, tables)
	s.Submit(hourly("a-loud") + "alerts: {long: {column: mean_seconds, above: 50}}")
	for i := range 9 {
		s.Submit(hourly(fmt.Sprint("quiet-", i)))
	}
	s.answer(visits, time.Hour)
	pawtest.Must(s.Client.Cancel(t.Context(), "quiet-8"))
	u := signIn(t, s.Server, "viewer")
	u.get("").wants(200, "Dashboard a-loud collecting firing", "quiet-7", "1 to 8 of 10").lacks("quiet-0", "quiet-8")
	u.get("?page=2").wants(200, "firing a-loud : long", "quiet-0", "quiet-8 cancelled").lacks("quiet-7")
}
