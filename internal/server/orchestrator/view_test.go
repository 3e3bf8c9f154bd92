package orchestrator_test

import (
	"database/sql"
	"math"
	"strings"
	"testing"

	"connectrpc.com/connect/v2"

	"github.com/pawpaw-fa/pawpaw/analyst"
	"github.com/pawpaw-fa/pawpaw/internal/server/serve"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest/pgtest"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
)

func TestWindowsCanBeChosenAndAddedUp(t *testing.T) {
	t.Parallel()
	w := start(t, serve.Options{})
	w.answer(w.open(counts+"schedule: {window: 24h, repeat: true}"), "a", "b")
	w.clock.Advance(12 * hour)
	pawtest.Eventually(t, "two runs overlap", func() bool { return len(w.offered()) == 2 })
	w.answer(w.offered()[1], "b", "b", "c")
	w.Finish("query")
	read := func(o analyst.ResultOptions) *analystv1.Result {
		return pawtest.Must(w.Client.Result(t.Context(), "query", o))
	}

	w.wantCounts(read(analyst.ResultOptions{To: "2026-03-03"}), "a=1", "b=1")
	w.wantCounts(read(analyst.ResultOptions{From: "2026-03-03T00:00:01Z"}), "b=2", "c=1")
	r := read(analyst.ResultOptions{Rollup: []string{"window_start"}, Sort: "devices", Limit: 2})
	w.wantCounts(r, "b=3", "a=1")
	if last := r.GetWarnings()[len(r.GetWarnings())-1]; r.GetRowsOverLimit() != 1 || r.GetRows()[0].GetKeys() != 2 || !strings.Contains(last.GetMessage(), "once for each window") {
		t.Errorf("got %v", r)
	}
	for want, o := range map[string]analyst.ResultOptions{
		"the oldest starts at 2026-03-03T00:00:00Z": {From: "2026-03-05"},
		"neither a date nor a time":                 {To: "yesterday"},
		"before it starts":                          {From: "2026-03-04", To: "2026-03-03"},
		"no mean or ratio":                          {Compare: &analystv1.Comparison{Dimension: "k", Base: "a"}},
	} {
		_, err := w.Client.Result(t.Context(), "query", o)
		if pawtest.WantError(t, err, want); connect.CodeOf(err) != connect.CodeInvalidArgument && connect.CodeOf(err) != connect.CodeFailedPrecondition {
			t.Errorf("%v has the code %v", err, connect.CodeOf(err))
		}
	}

	// A window outside the range is not even read.
	pawtest.Must(w.database().ExecContext(t.Context(), "UPDATE pawpaw_blobs SET content = x'ff' WHERE run = (SELECT id FROM pawpaw_runs ORDER BY window_start LIMIT 1) AND name = 'release 1'"))
	_, err := w.Client.Result(t.Context(), "query", analyst.ResultOptions{})
	pawtest.WantError(t, err)
	w.wantCounts(read(analyst.ResultOptions{From: "2026-03-04", To: "2026-03-04"}), "b=2", "c=1")
}

// onBoth runs a test on SQLite and on PostgreSQL, with a count of the rows of a table.
func onBoth(t *testing.T, test func(w *world, count func(from string) int)) {
	t.Parallel()
	t.Run("SQLite", func(t *testing.T) {
		w := start(t, serve.Options{})
		test(w, w.count)
	})
	t.Run("PostgreSQL", func(t *testing.T) {
		url := pgtest.Empty(t, pgtest.Server(t))
		db := pawtest.Must(sql.Open("pgx", url))
		t.Cleanup(func() { pawtest.OK(t, db.Close()) })
		test(start(t, serve.Options{Database: url}), func(from string) (n int) {
			pawtest.OK(t, db.QueryRowContext(t.Context(), "SELECT count(*) FROM "+from).Scan(&n))
			return n
		})
	})
}

func TestAnInfiniteIntervalIsStoredAndJudged(t *testing.T) {
	onBoth(t, func(w *world, count func(string) int) {
		// Values are rounded to whole numbers here, so a denominator of 1 from two devices could be 0.
		w.answer(w.open(`
query:
  onDeviceQuery: SELECT 3 AS x, k = 'a' AS y FROM t
  metricCols: {ratio: {r: [x, y]}}
  bounds: {x: [0, 10], y: [0, 1000000]}
privacy: {noDP: {}}
alerts: {high: {column: ratio_r, above: 1}}`), "a", "b")
		if e := w.Finish("query").GetRows()[0].GetEstimates()[1]; e.GetValue() != 6 || !math.IsInf(e.GetLow(), -1) || !math.IsInf(e.GetHigh(), 1) {
			w.t.Errorf("got %v", e)
		}
		if count("query WHERE ratio_r = 6 AND ratio_r_low < -1e308 AND ratio_r_high > 1e308") != 1 {
			w.t.Error("the output table lacks the interval")
		}
		if alert := pawtest.Must(w.Client.Alerts(w.t.Context(), "query"))[0]; alert.GetState() != analystv1.AlertState_ALERT_STATE_UNCLEAR {
			w.t.Errorf("got %v", alert)
		}
	})
}

func TestAHistogramHasAnOutputTableAndAlerts(t *testing.T) {
	const file = `
query:
  onDeviceQuery: SELECT k, length(k) AS n FROM t
  dimensionCols: [k]
  metricCols: {histogram: [n]}
  bounds: {n: [0, 5]}
  quantiles: {buckets: 2}
privacy: {noDP: {}}
alerts: {long: {column: histogram_n, above: 1, where: {n_from: 2.5}}, short: {column: histogram_n, above: 1, where: {n_below: 2.5}}}`
	onBoth(t, func(w *world, count func(string) int) {
		_, err := w.Client.Check(w.t.Context(), "query.yaml", []byte(strings.Replace(file, "n_from: 2.5", "n_from: 5", 1)), 0)
		pawtest.WantError(w.t, err, "n_from", "no value")
		w.answer(w.open(file), "a", "long", "long")
		w.Finish("query")
		if count("query") != 4 || count("query WHERE k = 'long' AND n_from = 2.5 AND n_below = 5 AND histogram_n = 2") != 1 {
			w.t.Error("the output table lacks the buckets")
		}
		if alerts := pawtest.Must(w.Client.Alerts(w.t.Context(), "query")); alerts[0].GetFiring() != 1 || alerts[1].GetState() != analystv1.AlertState_ALERT_STATE_QUIET {
			w.t.Errorf("got %v", alerts)
		}
	})
}
