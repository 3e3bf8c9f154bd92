package demand_test

import (
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator"
	"github.com/pawpaw-fa/pawpaw/internal/server/serve"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest/pgtest"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest/servertest"
)

func (w *world) wantRefused(f file, parts ...string) {
	w.t.Helper()
	_, err := w.Client.Check(w.t.Context(), "query.yaml", []byte(f.String()), 0)
	pawtest.WantError(w.t, err, parts...)
	_, err = w.Client.Submit(w.t.Context(), "query.yaml", []byte(f.String()))
	pawtest.WantError(w.t, err, append(parts, "\nhint: ")...)
}

func domain(values, digits int) string {
	all := make([]string, values)
	for i := range all {
		all[i] = fmt.Sprintf("v%0*d", digits, i)
	}
	return "domain: {k: [" + strings.Join(all, ",") + "]}"
}

func TestWhatDevicesCouldNotListOrSendIsRefused(t *testing.T) {
	t.Parallel()
	w := start(t, "", serve.Options{})
	hourly := daily("q", "window: 1h", "epsilon: 0.01")
	w.wantRefused(hourly.with(domain(2000, 100)), "the list of open runs would take 15 MiB, with 73 of this query's", "read 10 MiB")
	wantWarning(t, w.check(hourly.with(domain(2000, 4))), "quota", "plans of 200000 fields")
	wantWarning(t, w.check(hourly.with("window: 10m", "collectFor: 1h")), "quota", "100 runs a day", "up to 144")

	// Alone, it only loses some of its own runs.
	heavy := hourly.with("maxKeysPerDevice: 4000", "epsilon: 0.2")
	wantWarning(t, w.check(heavy), "quota", "10 MiB of traffic a day")
	w.submit(hourly.with("name: a", "collectFor: 100h", "shards: 140"))
	w.wantRefused(heavy, "reports would take 12 MiB a day")
	w.wantRefused(hourly.with("collectFor: 100h", "shards: 256"), "fields, and a device reads 200000")

	w = start(t, `"schedule": {"bytesPerDay": 200000}`, serve.Options{})
	w.wantRefused(ask("q", "maxKeysPerDevice: 1400"), "one report takes", "195 KiB of traffic a day")
	w.submit(ask("large", "maxKeysPerDevice: 1000"))
	w.wantRefused(ask("q", domain(1000, 50)), "too little", "to answer `large`")
}

func TestAReportPassesTheProxyThatTheServerWasToldOf(t *testing.T) {
	const limit = 20_000
	var largest atomic.Int64
	w := start(t, "", serve.Options{BodyLimit: limit, Watch: func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(out http.ResponseWriter, r *http.Request) {
			if strings.HasSuffix(r.URL.Path, "/Upload") {
				largest.Store(r.ContentLength)
			}
			next.ServeHTTP(out, r)
		})
	}})
	keys := 160
	for ; ; keys-- {
		_, err := w.Client.Submit(t.Context(), "q.yaml", []byte(ask("q", "maxKeysPerDevice: "+strconv.Itoa(keys)).String()))
		if err == nil {
			break
		}
		pawtest.WantError(t, err, "proxy lets 20000 through")
	}
	if w.refused(w.device()); largest.Load() > limit || largest.Load() < limit-300 {
		t.Errorf("the largest query that was let in has %d keys, and an upload of %d bytes", keys, largest.Load())
	}
}

func TestAClusterSharesItsSettingsAndItsLimits(t *testing.T) {
	t.Parallel()
	database := pgtest.Empty(t, pgtest.Server(t))
	w := start(t, `"guardrails": {"dayEpsilon": 7}`, serve.Options{Database: database, BodyLimit: 5000})
	other := servertest.Start(t, "", serve.Options{Database: database, Roles: []string{orchestrator.Forwarder}, Now: w.clock.Now})
	w.Restart()
	if app := pawtest.Must(other.Client.Budget(t.Context())).GetApp(); !app.GetGiven() || app.GetDayBudget().GetEpsilon() != 7 {
		t.Errorf("the other node has %v", app)
	}
	_, err := other.Client.Check(t.Context(), "q.yaml", []byte(ask("q", "maxKeysPerDevice: 100").String()), 0)
	pawtest.WantError(t, err, "proxy lets 5000")

	// Each has up to 101 runs open, so nine fit.
	var admitted atomic.Int32
	var all sync.WaitGroup
	for i := range 14 {
		all.Go(func() {
			f := daily(fmt.Sprint("q", i), "window: 1h", "collectFor: 100h", "epsilon: 0.01")
			if _, err := []*servertest.Server{w.Server, other}[i%2].Client.Submit(t.Context(), "q.yaml", []byte(f.String())); err == nil {
				admitted.Add(1)
			} else if !strings.Contains(err.Error(), "up to 1010 runs would be open at once") {
				t.Error(err)
			}
		})
	}
	if all.Wait(); admitted.Load() != 9 {
		t.Errorf("%d were admitted", admitted.Load())
	}
	pawtest.Must(other.Client.Cancel(t.Context(), w.budget().GetQueries()[0].GetName()))
	w.submit(daily("another", "window: 1h", "collectFor: 100h", "epsilon: 0.01"))
	wantWarning(t, w.check(daily("new", "window: 4h")), "budget", "and the budget is 7")
	wantNone(t, w.Finish("another").GetWarnings())
}
