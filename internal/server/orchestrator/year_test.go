package orchestrator_test

import (
	"database/sql"
	"fmt"
	"io/fs"
	"path/filepath"
	"runtime"
	"slices"
	"testing"
	"time"

	"github.com/pawpaw-fa/pawpaw/analyst"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/api"
	"github.com/pawpaw-fa/pawpaw/internal/server/serve"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest/pgtest"
)

// BenchmarkTenYears runs a daily query for 3,650 windows on a simulated clock, with a report in each, and keeps 90 days.
// It logs the sizes, and the least time of the call that `query list` makes, as it goes.
func BenchmarkTenYears(b *testing.B) {
	for _, database := range []string{"SQLite", "PostgreSQL"} {
		b.Run(database, func(b *testing.B) {
			for b.Loop() {
				o := serve.Options{Keep: api.Keep{Windows: new(90 * day), Audit: new(90 * day)}, Tuning: orchestrator.Tuning{RequestRate: 1 << 30}}
				if database == "PostgreSQL" {
					o.Database = pgtest.Empty(b, pgtest.Server(b))
				}
				w := start(b, o)
				w.Submit(counts + daily)
				done := 0
				for _, mark := range []int{365, 730, 1460, 2555, 3650} {
					for ; done < mark; done += 73 {
						// Autovacuum goes by the real clock, so this stands in for it.
						if w.windows(73, day); o.Database != "" {
							pgtest.Exec(b, o.Database, "VACUUM ANALYZE "+w.tableNames())
						}
					}
					b.Logf("%4d windows: %s", done, w.sizes())
				}
			}
		})
	}
}

func (w *world) sizes() string {
	var rows map[string]int
	w.pass(0)
	pawtest.Eventually(w.t, "the keeper has caught up", func() bool {
		rows = w.rowCounts("pawpaw_runs")
		return rows["keeper files"] <= 9 && rows["pawpaw_runs"] <= 92
	})
	times := make([]time.Duration, 201)
	for i := range times {
		started := time.Now()
		pawtest.Must(w.Client.ListPage(w.t.Context(), analyst.Page{Size: 100}))
		times[i] = time.Since(started)
	}
	var memory runtime.MemStats
	runtime.GC()
	runtime.GC() // pools are emptied by the second
	runtime.ReadMemStats(&memory)
	kiB := func(path string) (total int64) {
		_ = filepath.Walk(filepath.Join(w.Options.Dir, path), func(_ string, info fs.FileInfo, err error) error { // PostgreSQL has no such file
			if err == nil && !info.IsDir() {
				total += info.Size()
			}
			return nil
		})
		return total >> 10
	}
	disk := fmt.Sprintf("database %d KiB, WAL %d KiB", kiB(serve.DatabaseFile), kiB(serve.DatabaseFile+"-wal"))
	if w.Options.Database != "" {
		// The count is of a series, which has a row for each KiB.
		const size = "generate_series(1, (SELECT sum(pg_total_relation_size(oid))::bigint / 1024 FROM pg_class WHERE relkind = 'r' AND relnamespace = to_regnamespace(current_schema())))"
		disk = fmt.Sprintf("tables %d KiB", w.rowCounts(size)[size])
	}
	return fmt.Sprintf("%s, %d runs, %d keeper files, heap %d KiB, %d goroutines, list %s",
		disk, rows["pawpaw_runs"], rows["keeper files"], memory.HeapAlloc>>10, runtime.NumGoroutine(), slices.Min(times).Round(10*time.Microsecond))
}

func (w *world) tableNames() (names string) {
	db := pawtest.Must(sql.Open("pgx", w.Options.Database))
	defer func() { pawtest.OK(w.t, db.Close()) }()
	pawtest.OK(w.t, db.QueryRowContext(w.t.Context(), "SELECT string_agg(quote_ident(tablename), ', ') FROM pg_tables WHERE schemaname = current_schema() AND tablename !~ '[0-9]$'").Scan(&names))
	return names
}
