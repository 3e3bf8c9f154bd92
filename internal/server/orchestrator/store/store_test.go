package store_test

import (
	"bytes"
	"crypto/rand"
	"database/sql"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/schema"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/store"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest/pgtest"
	planv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/plan/v1"
	"github.com/pawpaw-fa/pawpaw/query"
)

// A fixture is an empty database of either kind.
type fixture struct {
	*testing.T
	*store.Store
	open func() (*store.Store, error)
	// raw is another program's connection.
	raw *sql.DB
	// journals are its connections to the journal databases.
	journals []*sql.DB
}

var suite = map[string]func(fixture){
	"queries": testQueries, "journal": testJournal, "fencing": testFencing, "nodes": testNodes, "restarts": testRestarts,
	"builds": testRunsOnABuild, "releases": testReleases, "tokens": testTokens, "token days": testTokenDays, "old tokens": testOldTokens, "versions": testVersions,
	"credentials": testCredentials, "sessions": testSessions, "audit": testAudit, "progress": testProgress, "hostile keys": testHostileKeys,
}

func runSuite(t *testing.T, prepare func(t *testing.T) fixture) {
	for name, test := range suite {
		t.Run(name, func(t *testing.T) {
			f := prepare(t)
			f.T, f.Store = t, pawtest.Must(f.open())
			defer func() { pawtest.OK(t, errors.Join(f.Close(), f.raw.Close())) }()
			test(f)
		})
	}
}

func TestSQLite(t *testing.T) {
	runSuite(t, func(t *testing.T) fixture {
		path := filepath.Join(t.TempDir(), "a b?.db")
		return fixture{raw: pawtest.Must(sql.Open("sqlite3", path)), open: func() (*store.Store, error) { return store.OpenSQLite(t.Context(), path) }}
	})
}

func TestPostgreSQL(t *testing.T) {
	server := pgtest.Server(t)
	runSuite(t, func(t *testing.T) fixture {
		url := pgtest.Empty(t, server)
		return fixture{raw: pawtest.Must(sql.Open("pgx", url)), open: func() (*store.Store, error) { return store.OpenPostgres(t.Context(), url, "node") }}
	})
	t.Run("a migration loses a deadlock", func(t *testing.T) {
		url := pgtest.Empty(t, server)
		pgtest.Exec(t, url, `CREATE TABLE pawpaw_migrations (id SERIAL, version_id BIGINT, is_applied BOOLEAN, tstamp TIMESTAMP DEFAULT now());
			INSERT INTO pawpaw_migrations (version_id, is_applied) VALUES (0, TRUE);
			CREATE FUNCTION lose() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN RAISE deadlock_detected; END $$;
			CREATE TRIGGER once BEFORE INSERT ON pawpaw_migrations FOR EACH ROW WHEN (NEW.id = 7) EXECUTE FUNCTION lose()`)
		s, err := store.OpenPostgres(t.Context(), url, "node")
		pawtest.OK(t, err)
		pawtest.OK(t, errors.Join(s.Heartbeat(t.Context(), store.Node{ID: "node"}, time.Hour), s.Close()))
	})
	t.Run("nodes start at once", func(t *testing.T) {
		url := pgtest.Empty(t, server)
		var wg sync.WaitGroup
		for range 4 {
			wg.Go(func() {
				if s, err := store.OpenPostgres(t.Context(), url, "node"); err != nil || s.Close() != nil {
					t.Error(err)
				}
			})
		}
		wg.Wait()
	})
}

var noon = pawtest.NewClock().Now()

func newRun(name string, start time.Time) store.NewRun {
	p := pawtest.Must(plan.New(&planv1.Plan{Version: plan.Version, Recipe: []byte(rand.Text()), Shape: &planv1.Shape{DomainSize: 1, MaxKeys: 1},
		Privacy: &planv1.Privacy{Model: planv1.Model_MODEL_NO_DP, Releases: 1, LastShare: 1}}))
	return store.NewRun{Plan: p, Query: name, WindowStart: start, WindowEnd: start.Add(time.Hour), Closes: start.Add(3 * time.Hour), Shards: 2}
}

var schedule = query.Schedule{Window: time.Hour, Repeat: true, CollectFor: 2 * time.Hour, Shards: 2}

func (f fixture) add(name, table string) (plan.RunID, error) {
	run := newRun(name, noon)
	columns := []schema.Column{{Name: `k"ey ?1 :now`, Type: schema.Blob}, {Name: "n", Type: schema.Numeric}}
	return run.Plan.ID, f.AddQuery(f.Context(), store.Query{Name: name, Plan: run.Plan.Bytes, Table: table, Submitted: noon, Schedule: schedule}, []byte("file"), run, columns, pawtest.Must(f.CountQueries(f.Context())))
}

// own adds a query, and leases its first shard to the node "a".
func (f fixture) own() (store.Lease, store.Term) {
	id, term := pawtest.Must(f.add("q", "Out")), pawtest.Must(f.Lead(f.Context(), "c", time.Hour))
	pawtest.OK(f.T, f.Assign(f.Context(), term, id, 0, "a"))
	return f.claim(id, "a"), term
}

func (f fixture) claim(id plan.RunID, node string) store.Lease {
	l := pawtest.Must(f.Claim(f.Context(), id, 0, node))
	pawtest.Must(f.OpenJournal(f.Context(), l))
	return l
}

func (f fixture) run(id plan.RunID) store.Run { return pawtest.Must(f.Store.Run(f.Context(), id)) }

func (f fixture) is(err, want error) {
	f.Helper()
	if !errors.Is(err, want) {
		f.Errorf("got %v, want %v", err, want)
	}
}

func (f fixture) count(table string) (n int) {
	for _, db := range append(slices.Clip(f.journals), f.raw) {
		n += f.countIn(db, table)
	}
	return n
}

func (f fixture) countIn(db *sql.DB, table string) (n int) {
	pawtest.OK(f.T, db.QueryRowContext(f.Context(), "SELECT count(*) FROM "+table).Scan(&n))
	return n
}

func testQueries(f fixture) {
	ctx := f.Context()
	id := pawtest.Must(f.add("q", "out"))
	_, err := f.add("q", "other")
	f.is(err, store.ErrNameTaken)
	_, err = f.add("r", "OUT")
	f.is(err, store.ErrTableTaken)
	for _, name := range []string{"r", "\x00\xff"} {
		_, err = f.Query(ctx, name)
		f.is(err, store.ErrNotFound)
	}
	if q := pawtest.Must(f.Query(ctx, "q")); q.Schedule != schedule || !q.Submitted.Equal(noon) {
		f.Errorf("got %+v", q)
	}
	for after, want := range map[time.Duration]int{2*time.Hour - time.Millisecond: 0, 2 * time.Hour: 1} {
		if due := pawtest.Must(f.DueQueries(ctx, noon.Add(after))); len(due) != want {
			f.Errorf("after %v, %d queries are due", after, len(due))
		}
	}
	stopped := func() map[plan.RunID]bool { return pawtest.Must(f.Stopped(ctx, []plan.RunID{{1}, id})) }
	if got := stopped(); len(got) != 1 || got[id] {
		f.Errorf("got %v", got)
	}
	generation, second := pawtest.Must(f.Generation(ctx)), newRun("q", noon.Add(time.Hour))
	pawtest.OK(f.T, errors.Join(f.AddRun(ctx, second), f.AddRun(ctx, second), f.CloseDueRuns(ctx, noon.Add(3*time.Hour)), f.StopQuery(ctx, "q", store.Cancel)))
	pawtest.OK(f.T, errors.Join(f.AddRun(ctx, newRun("q", noon.Add(2*time.Hour))), f.AddRejected(ctx, map[plan.RunID]store.Rejected{id: {Late: 2}})))
	runs := pawtest.Must(f.RunsIn(ctx, "q", store.Range{}))
	if len(runs) != 2 || runs[0].Intent != store.Close || runs[1].Intent != store.Cancel || len(runs[1].Shards) != 2 || runs[0].Rejected.Late != 2 {
		f.Errorf("got %+v", runs)
	}
	if pawtest.Must(f.Generation(ctx)) == generation || !stopped()[id] {
		f.Error("forwarders would not learn of the close")
	}
}

func testJournal(f fixture) {
	ctx := f.Context()
	l, _ := f.own()
	replay := func() (all [][]byte) {
		pawtest.OK(f.T, f.Replay(ctx, l, func(reports [][]byte) error { all = append(all, reports...); return nil }))
		return all
	}
	var want [][]byte
	for i := range 300 {
		// Enough rows and bytes for several pages.
		want = append(want, bytes.Repeat([]byte{byte(i)}, 1+i/297*(3<<20)))
		pawtest.OK(f.T, f.Append(ctx, l, uint64(i), want[i:]))
	}
	f.is(f.Append(ctx, l, 299, want[:1]), store.ErrFenced)
	if !slices.EqualFunc(replay(), want, bytes.Equal) {
		f.Error("the journal came back changed")
	}
	snapshot := store.Snapshot{Sealed: []byte(rand.Text() + string(want[299])), Reports: 300, NewIDs: bytes.Repeat([]byte{7}, 12*300)}
	pawtest.OK(f.T, errors.Join(f.SaveSnapshot(ctx, l, snapshot), f.Append(ctx, l, 300, want[:1])))
	f.is(f.SaveSnapshot(ctx, l, snapshot), store.ErrFenced)
	if !bytes.Equal(pawtest.Must(f.Snapshot(ctx, l.Run, f.run(l.Run).Shards[0])), snapshot.Sealed) || len(replay()) != 1 {
		f.Error("the snapshot did not take the journal's place")
	}
	pawtest.OK(f.T, f.SaveSnapshot(ctx, l, store.Snapshot{Sealed: []byte("s"), Reports: 301, NewIDs: make([]byte, 12), Cut: store.LastCut}))
	f.is(f.Append(ctx, l, 301, want[:1]), store.ErrFenced)
	var ids []byte
	pawtest.Must(f.ForgetIDs(ctx))
	pawtest.OK(f.T, f.TendJournals(ctx, noon))
	pawtest.OK(f.T, f.ReportIDs(ctx, l, func(more []byte) error { ids = append(ids, more...); return nil }))
	if !bytes.Equal(ids, append(snapshot.NewIDs, make([]byte, 12)...)) || string(pawtest.Must(f.Snapshot(ctx, l.Run, f.run(l.Run).Shards[0]))) != "s" {
		f.Errorf("got %d bytes of ids", len(ids))
	}
	pawtest.OK(f.T, errors.Join(f.EndRun(ctx, l, store.Cancelled), f.TendJournals(ctx, noon)))
	if !pawtest.Must(f.ForgetIDs(ctx)) || f.count("pawpaw_report_ids")+f.count("pawpaw_blobs")+f.count("pawpaw_journal_heads") > 0 || f.run(l.Run).Reports != 301 {
		f.Error("an ended run kept more or less than its count")
	}
}

func testFencing(f fixture) {
	ctx := f.Context()
	old, term := f.own()
	pawtest.OK(f.T, f.Assign(ctx, term, old.Run, 0, "b"))
	_, err := f.Claim(ctx, old.Run, 0, "a")
	current := f.claim(old.Run, "b")
	for _, err := range []error{
		err, f.SaveSnapshot(ctx, old, store.Snapshot{}), f.SetSealed(ctx, old, []byte("x")), f.SetHealth(ctx, old, true, ""),
		f.Publish(ctx, old, store.Release{Number: 1, Last: true}), f.EndRun(ctx, old, store.KeysLost),
	} {
		f.is(err, store.ErrFenced)
	}
	// A stale write fails alone, though it shares a transaction with good ones.
	var wg sync.WaitGroup
	for range 4 {
		wg.Go(func() {
			for range 20 {
				f.is(f.Append(ctx, old, 0, [][]byte{{1}}), store.ErrFenced)
			}
		})
	}
	for i := range uint64(20) {
		pawtest.OK(f.T, f.Append(ctx, current, i, [][]byte{{2}}))
	}
	wg.Wait()
	pawtest.OK(f.T, f.TendJournals(ctx, noon))
	if run := f.run(old.Run); run.Reports != 20 || run.State != store.Collecting {
		f.Errorf("got %+v", run)
	}

	if pawtest.Must(f.Lead(ctx, "standby", time.Hour)) != 0 || pawtest.Must(f.Lead(ctx, "c", -time.Second)) != term {
		f.Error("a live lease changed hands")
	}
	if pawtest.Must(f.Lead(ctx, "standby", time.Hour)) <= term {
		f.Error("a lapsed lease did not change hands")
	}
	f.is(f.Assign(ctx, term, old.Run, 0, "a"), store.ErrFenced)
}

func testRunsOnABuild(f fixture) {
	ctx := f.Context()
	l, _ := f.own()
	has := func(b store.Build, ended bool) bool {
		return pawtest.Must(f.HasRunsOn(ctx, f.run(l.Run).Query, b, ended))
	}
	if pawtest.OK(f.T, f.Bind(ctx, l.Run, "01")); !has("01", false) || has("02", true) {
		f.Error("an open run is not on its build alone")
	}
	if pawtest.OK(f.T, f.EndRun(ctx, l, store.Cancelled)); has("01", false) || !has("01", true) {
		f.Error("an ended run counts as open, or not at all")
	}
}

func testNodes(f fixture) {
	ctx := f.Context()
	pawtest.Must(f.Lead(ctx, "c", time.Hour))
	pawtest.OK(f.T, errors.Join(
		f.Heartbeat(ctx, store.Node{ID: "a", Serving: true}, time.Hour),
		// One bad probe does not end the lease on shards.
		f.Heartbeat(ctx, store.Node{ID: "a"}, time.Hour),
		f.Heartbeat(ctx, store.Node{ID: "b", Serving: true}, -time.Minute),
		f.Heartbeat(ctx, store.Node{ID: "c"}, 100*365*24*time.Hour),
		f.Heartbeat(ctx, store.Node{ID: "d"}, -time.Hour), f.ForgetNodes(ctx, 10*time.Minute),
		f.Heartbeat(ctx, store.Node{ID: "e"}, time.Hour), f.Leave(ctx, "e"), f.Evict(ctx, "b")))
	var got string
	for _, n := range pawtest.Must(f.Nodes(ctx)) {
		got += fmt.Sprintln(n.ID, n.Alive, n.Serving, n.Leading)
	}
	if got != "a true true false\nb false false false\nc true false true\n" {
		f.Errorf("got %q", got)
	}
}

func testRestarts(f fixture) {
	killed, neighbour, twin, restarted := store.NewNodeID("7420"), store.NewNodeID("742"), store.NewNodeID("7420"), store.NewNodeID("7420")
	beat := func(id string, lease time.Duration) error { return f.Heartbeat(f.Context(), store.Node{ID: id}, lease) }
	pawtest.OK(f.T, errors.Join(beat(twin, time.Hour), beat(killed, -time.Second), beat(neighbour, -time.Second), beat(restarted, time.Hour)))
	if nodes := pawtest.Must(f.Nodes(f.Context())); len(nodes) != 3 || slices.ContainsFunc(nodes, func(n store.Node) bool { return n.ID == killed }) {
		f.Errorf("only %s should be forgotten, and these are left: %v", killed, nodes)
	}
}

func testReleases(f fixture) {
	ctx := f.Context()
	l, _ := f.own()
	pawtest.OK(f.T, f.SetSealed(ctx, l, []byte("sealed")))
	release := store.Release{Number: 1, Last: true, Histogram: []byte("h"), Published: noon, Table: "Out", Rows: [][]value.Value{
		{value.Text("007"), value.Int(1<<62 + 1)}, {value.Text("'); DROP TABLE x; --\x00\xff"), value.Real(-1e-9)}, {{}, {}}, {value.Blob([]byte{0}), value.Int(1)},
	}}
	for i := range int64(1200) {
		release.Rows = append(release.Rows, []value.Value{value.Int(i), value.Int(2)})
	}
	failing := release
	failing.Table = "absent"
	pawtest.WantError(f.T, f.Publish(ctx, l, failing), "output table absent")
	if _, err := f.Histogram(ctx, l.Run, 1); !errors.Is(err, store.ErrNotFound) || string(pawtest.Must(f.Sealed(ctx, l.Run))) != "sealed" {
		f.Error("half of a release was stored")
	}
	pawtest.OK(f.T, f.Publish(ctx, l, release))
	if run := f.run(l.Run); run.State != store.Closed || run.Releases != 1 || len(pawtest.Must(f.Sealed(ctx, l.Run))) > 0 || string(pawtest.Must(f.Histogram(ctx, l.Run, 1))) != "h" {
		f.Errorf("got %+v", run)
	}
	if f.count(`"Out"`) != 1204 || f.count(`"Out" WHERE "k""ey ?1 :now" = '007' AND n = 4611686018427387905`) != 1 || f.count(`"Out" WHERE n IS NULL`) != 1 {
		f.Error("the output table does not hold the rows")
	}
}

func testVersions(f fixture) {
	ctx := f.Context()
	secret, credential := pawtest.Must(f.Secret(ctx, "s")), pawtest.Must(f.NewCredential(ctx, "name", store.RoleAnalyst))
	again := pawtest.Must(f.open())
	if !bytes.Equal(pawtest.Must(again.Secret(ctx, "s")), secret) || pawtest.Must(again.Identify(ctx, credential, noon)).Role != store.RoleAnalyst {
		f.Error("opening the database again changed it")
	}
	pawtest.OK(f.T, again.Close())
	pawtest.Must(f.raw.ExecContext(ctx, `INSERT INTO pawpaw_migrations (version_id, is_applied) VALUES (999, TRUE)`))
	_, err := f.open()
	pawtest.WantError(f.T, err, "has version 999", "newer pawpaw")
}
