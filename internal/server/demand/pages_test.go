package demand_test

import (
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/pawpaw-fa/pawpaw/analyst"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/metric"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/schema"
	"github.com/pawpaw-fa/pawpaw/internal/server/demand"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator"
	"github.com/pawpaw-fa/pawpaw/internal/server/serve"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest/pgtest"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest/servertest"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
	"github.com/pawpaw-fa/pawpaw/query"
)

const site = "https://app.example"

// allow restarts the server with some values of --allow-origin, between two moments.
func (w *world) allow(origins ...string) {
	w.clock.Advance(time.Second)
	w.Options.AllowOrigins = origins
	w.Restart()
	w.clock.Advance(time.Second)
}

// finish has a Go device answer a query, and closes it.
func (w *world) finish(name string) {
	w.pass(0)
	w.refused(w.device())
	pawtest.Must(w.Client.Close(w.t.Context(), name))
	// The coordinator notes when a query ended, once a second.
	w.clock.Advance(time.Second)
	pawtest.OK(w.t, w.Tick(w.t.Context()))
}

func (w *world) pageWarnings(name string) []*analystv1.Warning {
	return ofKinds(pawtest.Must(w.Client.Result(w.t.Context(), name, analyst.ResultOptions{})).GetWarnings(), "pages")
}

func TestAResultWarnsOfPagesIfTheyCouldAnswerIt(t *testing.T) {
	pawtest.Slow(t)
	t.Parallel()
	w := start(t, "", serve.Options{})
	once := func(name string) {
		w.submit(ask(name))
		w.finish(name)
	}
	once("before")
	w.submit(ask("across"))
	w.allow(site)
	w.finish("across")
	w.allow()
	once("untold")
	wantWarning(t, w.check(daily("q")), "collectFor", "only 3d", "visitors who do not return", "set `collectFor: 7d`")
	wantNone(t, w.check(daily("q", "collectFor: 7d")))
	w.allow("none")
	once("between")
	wantNone(t, w.check(daily("q")))
	w.allow("*")
	once("again")
	for name, want := range map[string]int{"before": 0, "across": 1, "untold": 1, "between": 0, "again": 1} {
		if got := w.pageWarnings(name); len(got) != want {
			t.Errorf("%s has the warnings %v", name, got)
		}
	}
}

func TestAResultSaysHowManyOfItsWindowsHadPages(t *testing.T) {
	t.Parallel()
	w := start(t, "", serve.Options{})
	w.submit(daily("q", "collectFor: 1h"))
	w.pass(0)
	w.refused(w.device())
	w.pass(2 * time.Hour)
	pawtest.Eventually(t, "the first window has closed", func() bool { return w.Status("q").GetRuns()[0].GetState() == analystv1.State_STATE_CLOSED })
	w.allow(site)
	wantNone(t, w.pageWarnings("q"))
	w.pass(10 * time.Hour) // to midnight
	pawtest.Eventually(t, "the next window is offered", func() bool { return len(w.Offered().GetRuns()) == 1 })
	w.finish("q")
	wantWarning(t, w.pageWarnings("q"), "pages", "in 1 of the 2 windows", "visitors who return")
}

func TestOneForwarderTellsAClusterOfPages(t *testing.T) {
	pawtest.Slow(t)
	t.Parallel()
	database := pgtest.Empty(t, pgtest.Server(t))
	w := start(t, "", serve.Options{Database: database})
	servertest.Start(t, "", serve.Options{Database: database, Roles: []string{orchestrator.Forwarder}, Now: w.clock.Now, AllowOrigins: []string{site}})
	wantWarning(t, w.Submit(daily("q").String()).GetWarnings(), "collectFor", "`collectFor: 7d`")
	w.finish("q")
	wantWarning(t, w.pageWarnings("q"), "pages", "web pages could answer, and")
}

func TestAdviceForPagesSilencesItself(t *testing.T) {
	t.Parallel()
	rng, warned := rand.New(rand.NewPCG(5, 6)), 0
	for range 40 {
		members := fmt.Sprintf(`"retention": {"t": %q}`, pick(rng, "30d", "30d", "10d", "3d", "2h"))
		now := pawtest.NewClock().Now().Add(time.Duration(rng.Int64N(int64(60 * day))))
		fleet := demand.Fleet{App: pawtest.Must(readApp(t, members)), Tables: pawtest.Must(schema.Parse("schema", tables)), Now: now, Pages: demand.Pages{{From: now}}}
		check := func(f file) []*analystv1.Warning {
			q := pawtest.Must(query.Parse("query.yaml", []byte(f.String())))
			forecast := pawtest.Must(fleet.Forecast(pawtest.Must(metric.Open(pawtest.Must(q.Compile(tables)))), q.Schedule, 0))
			return ofKinds(forecast.GetWarnings(), "retention", "collectFor")
		}
		f := randomFile(rng, "q")
		if warnings := check(f); len(warnings) > 0 {
			warned++
			wantNone(t, check(f.follow(warnings)))
		}
	}
	if warned < 20 {
		t.Errorf("only %d had a warning", warned)
	}
}
