package orchestrator_test

import (
	"testing"
	"time"

	"connectrpc.com/connect/v2"

	"github.com/pawpaw-fa/pawpaw/analyst"
	"github.com/pawpaw-fa/pawpaw/internal/server/serve"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
)

func (w *world) awaitRelease(number uint32) *analystv1.Result {
	w.t.Helper()
	w.await("the release is made", func(r *analystv1.Run) bool { return r.GetReleasesMade() == number })
	return w.result(number)
}

func (w *world) result(number uint32) *analystv1.Result {
	return pawtest.Must(w.Client.Result(w.t.Context(), "query", analyst.ResultOptions{Release: number}))
}

func TestPartialReleasesKeepToTheSchedule(t *testing.T) {
	t.Parallel()
	for _, shards := range []string{"1", "3"} {
		w := start(t, serve.Options{})
		task := w.open(counts + "schedule: {releases: 3, releaseEvery: 4h, collectFor: 24h, minReports: 2, shards: " + shards + "}")
		w.answer(task, "a")
		w.clock.Advance(4 * hour)
		_, err := w.Client.Result(t.Context(), "query", analyst.ResultOptions{})
		pawtest.WantError(t, err, "no release yet")
		w.answer(task, "a")
		w.wantCounts(w.awaitRelease(1), "a=2")

		w.answer(task, "b")
		w.clock.Advance(9 * hour) // past two times, of which one is not made up
		w.wantCounts(w.awaitRelease(2), "a=2", "b=1")
		if next := w.run().GetNextRelease(); next != nil {
			t.Errorf("the last release is due at %v, not at the close", next.AsTime())
		}

		w.answer(task, "c")
		w.clock.Advance(11 * hour)
		w.want(closed, w.report(task, "late"))
		w.wantCounts(w.awaitRelease(3), "a=2", "b=1", "c=1")
		w.wantCounts(w.result(1), "a=2")
		if r := w.run(); r.GetState() != analystv1.State_STATE_CLOSED || r.GetLate() != 1 || len(w.offered()) > 0 {
			t.Errorf("got %v", r)
		}
		if w.count("query") != 6 || w.count("query WHERE release_number = 2 AND k = 'a' AND devices = 2") != 1 {
			t.Error("the output table does not hold the releases")
		}
	}
}

func TestTheDistributionsOfTooManyKeysAreRefused(t *testing.T) {
	t.Parallel()
	w := start(t, serve.Options{})
	w.answer(w.open(`
query:
  onDeviceQuery: SELECT 0 AS n, 1 AS x FROM t
  dimensionCols: n
  domain: {n: {from: 0, to: 256}}
  metricCols: {quantile: x}
  bounds: {x: [0, 10]}
privacy: {noDP: {}}`), "a")
	if rows := w.Finish("query").GetRows(); len(rows) != 257 {
		t.Errorf("got %d rows", len(rows))
	}
	_, err := w.Client.Result(t.Context(), "query", analyst.ResultOptions{CDF: "x"})
	if pawtest.WantError(t, err, "too many keys"); connect.CodeOf(err) != connect.CodeInvalidArgument {
		t.Errorf("got the code %v", connect.CodeOf(err))
	}
}

func TestARunEndsWithNoRelease(t *testing.T) {
	t.Parallel()
	for _, shards := range []string{"1", "2"} {
		w := start(t, serve.Options{})
		w.answer(w.open(counts+"schedule: {collectFor: 1h, minReports: 2, shards: "+shards+"}"), "a")
		w.clock.Advance(hour)
		w.awaitState(analystv1.State_STATE_TOO_FEW_REPORTS)
		_, err := w.Client.Result(t.Context(), "query", analyst.ResultOptions{})
		pawtest.WantError(t, err, "too few reports: 1 of the 2")

		task := w.open(counts + "name: other\nschedule: {shards: " + shards + "}")
		w.answer(task, "a")
		if q := pawtest.Must(w.Client.Cancel(t.Context(), "other")); q.GetState() != analystv1.State_STATE_CANCELLED {
			t.Errorf("got %v", q)
		}
		if w.want(closed, w.report(task, "b")); w.count("pawpaw_journal")+w.count("pawpaw_blobs") > 0 {
			t.Error("ciphertext outlived its run")
		}
	}
}

func TestARepeatingQueryGivesATimeSeries(t *testing.T) {
	t.Parallel()
	w := start(t, serve.Options{})
	first := w.open(counts + "schedule: {window: 24h, repeat: true}")
	w.answer(first, "a")
	w.clock.Advance(12 * hour)
	pawtest.Eventually(t, "two runs overlap", func() bool { return len(w.offered()) == 2 })
	w.answer(first, "a")
	w.answer(w.offered()[1], "b")

	// The window that ends and closes while the server is away is skipped.
	pawtest.OK(t, w.Close())
	w.clock.Advance(2 * day)
	w.Restart()
	pawtest.Eventually(t, "only the newest run is open", func() bool { return len(w.offered()) == 1 })
	w.answer(w.offered()[0], "c")
	r := w.Finish("query")
	w.wantCounts(r, "a=2", "b=1", "c=1")
	for i, want := range []string{"2026-03-03T00:00:00Z", "2026-03-04T00:00:00Z", "2026-03-06T00:00:00Z"} {
		if got := r.GetRows()[i].GetKey()[0].GetText(); got != want {
			t.Errorf("window %d starts at %s", i, got)
		}
	}
	if w.clock.Advance(day); len(w.Status("query").GetRuns()) != 3 {
		t.Error("a run started after the close")
	}
}

func TestDaysBeginInATimeZone(t *testing.T) {
	t.Parallel()
	w := start(t, serve.Options{})
	w.clock.Set(time.Date(2026, time.March, 29, 12, 0, 0, 0, time.UTC))
	w.answer(w.open(counts+"schedule: {window: 24h, repeat: true, collectFor: 3d, timeZone: Europe/Berlin}\nalerts: {two: {column: devices, above: 1}}"), "a")
	pawtest.OK(t, w.Close())
	w.Restart()
	// The clocks have gone forward, so this day ends after 23 hours.
	w.clock.Advance(10 * hour)
	pawtest.Eventually(t, "the short day is offered", func() bool { return len(w.offered()) == 2 })
	short := w.offered()[1]
	if span := short.Recipe.GetWindow(); span.GetEnd() != w.clock.Now().UnixMilli() || span.GetEnd()-span.GetStart() != (23*hour).Milliseconds() {
		t.Errorf("the window is %v", span)
	}
	w.answer(short, "b", "b")
	r := w.Finish("query")
	w.wantCounts(r, "a=1", "b=2")
	for i, want := range []string{"2026-03-28T00:00:00+01:00", "2026-03-29T00:00:00+01:00"} {
		if got := r.GetRows()[i].GetKey()[0].GetText(); got != want || w.count("query WHERE window_start = '"+want+"'") != 1 {
			t.Errorf("window %d starts at %s, or is not in the output table", i, got)
		}
	}
	if alerts := pawtest.Must(w.Client.Alerts(t.Context(), "query")); alerts[0].GetState() != analystv1.AlertState_ALERT_STATE_FIRING {
		t.Errorf("got %v", alerts)
	}
}
