package console_test

import (
	"database/sql"
	"fmt"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/store"
	"github.com/pawpaw-fa/pawpaw/internal/server/serve"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest/servertest"
)

// BenchmarkLargeResult opens a real release of 100,000 rows over HTTP.
func BenchmarkLargeResult(b *testing.B) {
	s := servertest.Start(b, tables, serve.Options{})
	s.Submit(`name: large
query:
  onDeviceQuery: SELECT seconds AS item, seconds FROM visits
  dimensionCols: [item]
  domain: {item: {from: 1, to: 100000}}
  metricCols: {mean: [seconds]}
  bounds: {seconds: [0, 100]}
privacy: {centralDP: {epsilon: 1}}
`)
	report(b, s, visits)
	s.Finish("large")
	u := signIn(b, s, "viewer")
	b.Run("first", func(b *testing.B) {
		for b.Loop() {
			b.StopTimer()
			s.Restart() // so that nothing is cached
			u.client.CloseIdleConnections()
			b.StartTimer()
			u.get("queries/large/result").wants(200, "1 to 50 of 100,000")
		}
	})
	for _, c := range [][2]string{{"page", "result?page=1000"}, {"sorted", "result?sort=-3"}, {"csv", "download/csv"}, {"parquet", "download/parquet"}} {
		b.Run(c[0], func(b *testing.B) {
			for b.Loop() {
				if p := u.get("queries/large/" + c[1]); p.status != 200 {
					p.wants(200)
				}
			}
		})
	}
}

// BenchmarkDashboard has 200 hourly queries of over 1,000 windows each. Those that it decodes are real, and the others copy their counts.
func BenchmarkDashboard(b *testing.B) {
	s := newTimeline(b, tables)
	const alert = "alerts: {long: {column: mean_seconds, above: %d}}"
	for i := range 8 {
		s.Submit(hourly(fmt.Sprint("firing-", i)) + fmt.Sprintf(alert, 50))
	}
	for range 13 {
		s.answer(visits, time.Hour)
	}
	for i := range 192 {
		s.Submit(hourly(fmt.Sprint("quiet-", i)) + fmt.Sprintf(alert, 500))
	}
	s.answer(visits, time.Hour)
	pawtest.OK(b, s.Close())
	db := pawtest.Must(sql.Open("sqlite3", filepath.Join(s.Options.Dir, serve.DatabaseFile)))
	pawtest.Must(db.ExecContext(b.Context(), `
		CREATE TEMP TABLE older AS
			WITH RECURSIVE hours (ms) AS (SELECT 3600000 UNION ALL SELECT ms + 3600000 FROM hours LIMIT 1000)
			SELECT randomblob(length(id)) AS id, query, start - ms AS start FROM (SELECT id, query, min(window_start) AS start FROM pawpaw_runs GROUP BY query), hours;
		INSERT INTO pawpaw_runs (id, query, window_start, window_end, closes, next_release, state, platform, releases)
			SELECT id, query, start, start + 3600000, start + 7200000, 0, 'closed', 'simulated', 1 FROM older;
		INSERT INTO pawpaw_shards (run, shard, reports) SELECT id, 0, 3 FROM older;
		INSERT INTO pawpaw_releases SELECT id, 1, start + 7200000 FROM older`))
	pawtest.OK(b, db.Close())
	// The coordinator would do this in the first minutes after an upgrade.
	settler := pawtest.Must(store.OpenSQLite(b.Context(), filepath.Join(s.Options.Dir, serve.DatabaseFile)))
	for done := false; !done; {
		done = pawtest.Must(settler.SettleRuns(b.Context(), s.clock.Now()))
	}
	pawtest.OK(b, settler.Close())
	s.Restart()
	u := signIn(b, s.Server, "viewer")
	measure(b, "first", func() {
		s.Restart() // so that nothing is cached
		u.client.CloseIdleConnections()
	}, func() { u.get("").wants(200, "1 to 8 of 200", "Lagos 20 none") })
	measure(b, "again", func() {}, func() { u.get("").wants(200, "1 to") })
	measure(b, "list", func() {}, func() { u.get("queries").wants(200, "1 to") })
	measure(b, "tick", func() { s.clock.Advance(time.Second) }, func() { pawtest.OK(b, s.Tick(b.Context())) })
}

// measure also reports the process's CPU time, which other work on the machine hardly changes.
func measure(b *testing.B, name string, prepare, step func()) {
	cpu := func() int64 {
		var usage syscall.Rusage
		pawtest.OK(b, syscall.Getrusage(syscall.RUSAGE_SELF, &usage))
		return usage.Utime.Nano() + usage.Stime.Nano()
	}
	b.Run(name, func(b *testing.B) {
		var spent int64
		for b.Loop() {
			b.StopTimer()
			prepare()
			b.StartTimer()
			before := cpu()
			step()
			spent += cpu() - before
		}
		b.ReportMetric(float64(spent)/1e6/float64(b.N), "cpu-ms/op")
	})
}
