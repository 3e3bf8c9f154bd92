package orchestrator_test

import (
	"database/sql"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/pawpaw-fa/pawpaw/analyst"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/token"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/api"
	"github.com/pawpaw-fa/pawpaw/internal/server/serve"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest/pgtest"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
)

// inEachDatabase runs a test on each kind of database.
func inEachDatabase(t *testing.T, o serve.Options, test func(*testing.T, *world)) {
	t.Parallel()
	t.Run("SQLite", func(t *testing.T) {
		t.Parallel()
		test(t, start(t, o))
	})
	t.Run("PostgreSQL", func(t *testing.T) {
		pawtest.Slow(t)
		t.Parallel()
		o := o
		o.Database = pgtest.Empty(t, pgtest.Server(t))
		test(t, start(t, o))
	})
}

// rowCounts counts the rows of some tables in either database, and the keeper's files.
func (w *world) rowCounts(tables ...string) map[string]int {
	driver, name := "pgx", w.Options.Database
	if name == "" {
		driver, name = "sqlite3", filepath.Join(w.Options.Dir, serve.DatabaseFile)
	}
	db := pawtest.Must(sql.Open(driver, name))
	defer func() { pawtest.OK(w.t, db.Close()) }()
	counts := map[string]int{"keeper files": len(pawtest.Must(os.ReadDir(filepath.Join(w.Options.Dir, serve.EnclaveDir, "keeper"))))}
	for _, table := range tables {
		n := -1 // if there is no such table
		_ = db.QueryRowContext(w.t.Context(), "SELECT count(*) FROM "+table).Scan(&n)
		counts[table] = n
	}
	return counts
}

func (w *world) awaitCounts(want map[string]int) {
	w.t.Helper()
	var got map[string]int
	tables := slices.DeleteFunc(slices.Collect(maps.Keys(want)), func(name string) bool { return name == "keeper files" })
	if !pawtest.Soon(func() bool { _ = w.Tick(w.t.Context()); got = w.rowCounts(tables...); return maps.Equal(got, want) }) {
		w.t.Fatalf("got %v, want %v", got, want)
	}
}

// windows has a device answer each of n windows of the one repeating query, and waits until each has closed and is settled.
func (w *world) windows(n int, length time.Duration) {
	w.t.Helper()
	for range n {
		w.awaitWindow()
		w.answer(w.offered()[0], "a")
		if w.clock.Advance(length); len(w.tokens) > 0 && !token.Live(w.tokens[0].GetDay(), token.Day(w.clock.Now())) {
			w.tokens = nil
		}
	}
	w.awaitWindow()
}

func (w *world) awaitWindow() {
	w.t.Helper()
	pawtest.Eventually(w.t, "only the newest window is open", func() bool {
		runs := pawtest.Must(w.Client.StatusPage(w.t.Context(), "query", analyst.Page{Size: 2})).GetRuns()
		newest := runs[len(runs)-1]
		return newest.GetCloses().AsTime().After(w.clock.Now()) && (len(runs) == 1 || runs[0].GetState() != analystv1.State_STATE_COLLECTING) && len(w.Offered().GetRuns()) == 1
	})
	pawtest.OK(w.t, w.Tick(w.t.Context()))
}

// pass moves the clock on, and then an hour more, after which the server trusts that it has moved.
func (w *world) pass(d time.Duration) {
	w.t.Helper()
	for _, step := range []time.Duration{d, hour} {
		w.clock.Advance(step)
		pawtest.OK(w.t, w.Tick(w.t.Context()))
	}
}

func kinds(warnings []*analystv1.Warning) (all []string) {
	for _, w := range warnings {
		all = append(all, w.GetKind())
	}
	return all
}

const daily = "schedule: {window: 1d, repeat: true, collectFor: 1d}\n"

func TestWithExpiryRowsAndFilesStayFlat(t *testing.T) {
	inEachDatabase(t, serve.Options{Keep: api.Keep{Windows: new(47 * hour), Audit: new(3 * day)}}, func(t *testing.T, w *world) {
		// The clocks of Berlin go forward on 29 March, so the output table has two offsets.
		w.clock.Set(time.Date(2026, time.March, 24, 12, 0, 0, 0, time.UTC))
		w.Submit(counts + "schedule: {window: 1d, repeat: true, collectFor: 1d, timeZone: Europe/Berlin}\n")
		for range 2 {
			w.windows(5, day)
			w.pass(0)
			// Two windows have closed within that time, and one is open.
			w.awaitCounts(map[string]int{
				"keeper files": 3, "pawpaw_runs": 3, "pawpaw_shards": 3, "pawpaw_run_plans": 3, "pawpaw_releases": 2, "pawpaw_blobs": 2, "query": 2,
				"pawpaw_keeper_records": 2, "pawpaw_totals": 1, "pawpaw_queries": 1, "pawpaw_journal": 0, "pawpaw_report_ids": 0, "pawpaw_audit": 0, "pawpaw_nodes": 1,
			})
			// A note is made each time that the clock moves, at most.
			if n := w.rowCounts("pawpaw_progress")["pawpaw_progress"]; n > 3 {
				t.Errorf("%d notes of progress are left", n)
			}
		}
		if all := w.Status("query").GetTotals(); all.GetReports() != 10 || all.GetReleasesMade() != 10 || all.GetWindows() != 3 || all.GetExpired() != 8 {
			t.Errorf("got the totals %v", all)
		}
		read := func(from, to string) (*analystv1.Result, error) {
			return w.Client.Result(t.Context(), "query", analyst.ResultOptions{From: from, To: to})
		}
		if r := pawtest.Must(read("", "")); len(r.GetReleases()) != 2 || !strings.Contains(r.String(), "lacks the windows up to 2026-03-30, because 8 windows have expired") {
			t.Errorf("got %v", r)
		}
		if r := pawtest.Must(read("2026-03-31", "")); slices.Contains(kinds(r.GetWarnings()), "expired") {
			t.Errorf("a range that lacks nothing has the warnings %v", r.GetWarnings())
		}
		_, err := read("", "2026-03-28")
		pawtest.WantError(t, err, "up to 2026-03-30 have expired", "keeps windows for 47h")
	})
}

func TestByDefaultOnlyTheKeepersForget(t *testing.T) {
	inEachDatabase(t, serve.Options{}, func(t *testing.T, w *world) {
		w.Submit(counts + daily)
		w.windows(2, day)
		w.Finish("query")
		w.answer(w.open(counts+"name: once"), "a")
		w.Finish("once")
		w.awaitCounts(map[string]int{"keeper files": 4, "pawpaw_keeper_records": 4})
		w.pass(4000 * day)
		w.awaitCounts(map[string]int{"keeper files": 0, "pawpaw_keeper_records": 0, "pawpaw_runs": 4, "query": 2, "once": 1})

		// A policy is stored. It leaves each query its newest window, and so all of one that ran once.
		w.Options.Keep.Windows = new(day)
		w.Restart()
		w.Options.Keep.Windows = nil
		w.awaitCounts(map[string]int{"keeper files": 0, "pawpaw_runs": 2, "query": 0, "once": 1})
		if w.Restart(); pawtest.Must(w.Client.System(t.Context())).GetRetention().GetWindows().AsDuration() != day {
			t.Error("a restart with no flag changed the policy")
		}
	})
}

func TestLiftingThePolicySavesWindowsThatWereDue(t *testing.T) {
	t.Parallel()
	w := start(t, serve.Options{Keep: api.Keep{Windows: new(5 * day)}})
	w.Submit(counts + daily)
	w.windows(2, day)
	w.clock.Advance(30 * day)
	pawtest.OK(t, errors.Join(w.Tick(t.Context()), w.Close()))
	w.clock.Advance(hour)
	w.Options.Keep.Windows = new(time.Duration(0))
	w.Restart()
	if all := w.Status("query").GetTotals(); all.GetExpired() != 0 || w.count("query") != 2 {
		t.Errorf("got the totals %v", all)
	}
}

func TestAClockThatIsAheadForAMomentDeletesNothingAndStopsNothing(t *testing.T) {
	inEachDatabase(t, serve.Options{Keep: api.Keep{Windows: new(5 * day), Audit: new(5 * day)}}, func(t *testing.T, w *world) {
		w.Submit(counts + daily)
		w.windows(2, day)
		right, entries := w.clock.Now(), w.rowCounts("pawpaw_audit")["pawpaw_audit"]
		w.clock.Advance(1000 * day)
		w.tokens = nil
		w.awaitWindow()
		w.answer(w.offered()[0], "wrong")
		w.clock.Advance(59 * time.Minute)
		w.Restart()
		pawtest.OK(t, w.Tick(t.Context()))

		w.clock.Set(right)
		w.tokens = nil
		w.batch() // today gets a table of quotas, which only a later sweep can drop
		w.pass(0)
		w.pass(2 * day)
		// Three windows had started before the jump, one did during it, and one has since.
		w.awaitCounts(map[string]int{"keeper files": 5, "pawpaw_runs": 5, "query": 2, "pawpaw_audit": entries, "pawpaw_day_tables WHERE kind = 'issued'": 1})
	})
}

func TestDeletingAQueryLeavesALaterOnesTableOfTheSameName(t *testing.T) {
	t.Parallel()
	w := start(t, serve.Options{})
	w.answer(w.open(counts), "a")
	w.Finish("query")
	pawtest.Must(w.database().ExecContext(t.Context(), "ALTER TABLE query RENAME TO kept"))
	w.answer(w.open(counts+"name: later\noutput: {table: query}"), "a", "b")
	w.Finish("later")
	pawtest.Must(w.Client.Delete(t.Context(), "query"))
	w.awaitCounts(map[string]int{"keeper files": 1, "kept": 1, "query": 2})
	pawtest.Must(w.Client.Delete(t.Context(), "later"))
	w.awaitCounts(map[string]int{"keeper files": 0, "kept": 1, "query": -1})
}

const private = "query: {onDeviceQuery: SELECT k FROM t, dimensionCols: k, domain: {k: [a]}, profile: true}\nprivacy: {centralDP: {epsilon: 1}}\n"

func TestDeletingAQueryLeavesOnlyWhatDevicesSpent(t *testing.T) {
	inEachDatabase(t, serve.Options{}, func(t *testing.T, w *world) {
		ctx, alert := t.Context(), "alerts: {%s: {column: devices, above: 1000}}\n"
		w.Submit(private + fmt.Sprintf(alert, "first"))
		task := w.offered()[0]
		w.answer(task, "a")
		late := w.report(task, "a")
		_, err := w.Client.Delete(ctx, "query")
		pawtest.WantError(t, err, "still collecting", "pawpaw query cancel query")
		w.Finish("query")
		pawtest.Must(w.Client.Alerts(ctx, ""))
		_, err = w.Client.Delete(ctx, "query~profile")
		pawtest.WantError(t, err, `a part of query "query"`)

		if gone := pawtest.Must(w.Client.Delete(ctx, "query")); gone.GetWindows() != 1 || gone.GetOutputTable() != "query" || !slices.Equal(gone.GetProfiles(), []string{"query~profile"}) {
			t.Errorf("got %v", gone)
		}
		empty := map[string]int{"keeper files": 0, "query": -1, "pawpaw_queries WHERE length(source) > 1 OR length(alerts) > 0": 0}
		for _, table := range []string{"runs", "shards", "run_plans", "releases", "blobs", "journal", "report_ids", "keeper_records"} {
			empty["pawpaw_"+table] = 0
		}
		w.awaitCounts(empty)
		_, err = w.Client.Delete(ctx, "query")
		pawtest.WantError(t, err, "no query named")
		if len(pawtest.Must(w.Client.List(ctx)))+len(pawtest.Must(w.Client.Alerts(ctx, ""))) > 0 {
			t.Error("the query or its alert is still listed")
		}
		if e := pawtest.Must(w.Client.Audit(ctx, 0))[0]; e.GetAction() != "delete" || e.GetSubject() != "query" || !strings.Contains(e.GetDetail(), "1 window and 1 profile") {
			t.Errorf("the audit log ends with %v", e)
		}
		if got := w.upload(late); got[0].String() != "RECEIPT_UNKNOWN_RUN" {
			t.Errorf("a late report got %v", got)
		}

		// The same file is a new query, and whoever submits it is told that devices pay again.
		again := w.Submit(private + fmt.Sprintf(alert, "second"))
		if !slices.Contains(kinds(again.GetWarnings()), "deleted") || again.GetTotals().GetReports() != 0 || w.offered()[0].Plan.ID == task.Plan.ID {
			t.Errorf("got %v", again)
		}
		if alerts := pawtest.Must(w.Client.Alerts(ctx, "")); len(alerts) != 1 || alerts[0].GetAlert().GetName() != "second" {
			t.Errorf("got the alerts %v", alerts)
		}
		if q := pawtest.Must(w.Client.Budget(ctx)).GetQueries(); len(q) != 3 || !slices.ContainsFunc(q, func(q *analystv1.QueryDemand) bool { return q.GetName() == "query (deleted)" && q.GetMostEpsilon() > 0 }) {
			t.Errorf("the budget has %v", q)
		}
		pawtest.Must(w.Client.Cancel(ctx, "query"))
		pawtest.Must(w.Client.Delete(ctx, "query"))
		w.pass(32 * day)
		empty["pawpaw_queries"], empty["pawpaw_totals"], empty["pawpaw_progress"] = 0, 0, 0
		w.awaitCounts(empty)
	})
}

func TestAViewKeepsItsQueryWhole(t *testing.T) {
	pawtest.Slow(t)
	t.Parallel()
	w := start(t, serve.Options{Database: pgtest.Empty(t, pgtest.Server(t))})
	w.answer(w.open(counts), "a")
	w.Finish("query")
	pgtest.Exec(t, w.Options.Database, "CREATE VIEW chart AS SELECT * FROM query")
	_, err := w.Client.Delete(t.Context(), "query")
	pawtest.WantError(t, err, `query "query" stays`, "drop the views")
	w.wantCounts(w.Finish("query"), "a=1")
	pgtest.Exec(t, w.Options.Database, "ALTER TABLE query RENAME TO kept")
	pawtest.Must(w.Client.Delete(t.Context(), "query"))
	w.awaitCounts(map[string]int{"keeper files": 0, "pawpaw_runs": 0, "chart": 1})
}

func TestABackupOfADeletedQueryGivesNoSecondRelease(t *testing.T) {
	t.Parallel()
	w, backup := start(t, serve.Options{}), filepath.Join(t.TempDir(), "backup")
	w.answer(w.open(counts), "a")
	w.takeBackup(backup)
	w.Finish("query")
	pawtest.Must(w.Client.Delete(t.Context(), "query"))
	w.awaitCounts(map[string]int{"keeper files": 0})
	w.restore(backup)
	w.awaitState(analystv1.State_STATE_KEYS_LOST)
	w.awaitCounts(map[string]int{"keeper files": 0, "query": 0, "pawpaw_journal": 0})
}

// The window's run is not in the backup, so the restored server starts it again, with the same id.
func TestAWindowThatCouldStartAgainStaysInTheKeeper(t *testing.T) {
	t.Parallel()
	w, backup := start(t, serve.Options{}), filepath.Join(t.TempDir(), "backup")
	w.Submit(counts + daily)
	w.takeBackup(backup)
	w.windows(1, day)
	w.answer(w.offered()[0], "a")
	w.Finish("query")
	pawtest.Must(w.Client.Delete(t.Context(), "query"))
	w.pass(hour)
	w.awaitCounts(map[string]int{"keeper files": 1})
	w.restore(backup)
	pawtest.Eventually(t, "the second window has lost its keys", func() bool {
		runs := w.Status("query").GetRuns()
		return len(runs) == 2 && runs[1].GetState() == analystv1.State_STATE_KEYS_LOST
	})
}

func (w *world) takeBackup(to string) {
	pawtest.Must(w.site().Backup(w.t.Context(), to))
}
