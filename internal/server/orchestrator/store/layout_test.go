package store_test

import (
	"database/sql"
	"errors"
	"fmt"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/token"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/store"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest/pgtest"
)

func connect(t *testing.T, url string) *sql.DB {
	db := pawtest.Must(sql.Open("pgx", url))
	t.Cleanup(func() { pawtest.OK(t, db.Close()) })
	return db
}

// join opens a node's store.
func join(t *testing.T, main string, journals ...string) fixture {
	f := fixture{T: t, raw: connect(t, main), open: func() (*store.Store, error) { return store.OpenCluster(t.Context(), main, journals, "node") }}
	for _, url := range journals {
		f.journals = append(f.journals, connect(t, url))
	}
	return f.second()
}

func TestJournalDatabases(t *testing.T) {
	t.Parallel()
	server := pgtest.Server(t)
	for name, test := range map[string]func(fixture){
		"journal": testJournal, "fencing": testFencing, "tokens": testTokens, "token days": testTokenDays,
		"hand-over": testHandOver, "restores": testRestores, "lost at once": testLostAtOnce,
	} {
		t.Run(name, func(t *testing.T) {
			if name != "hand-over" {
				pawtest.Slow(t)
			}
			test(join(t, pgtest.Empty(t, server), pgtest.Empty(t, server), pgtest.Empty(t, server)))
		})
	}
	t.Run("lists", func(t *testing.T) { testLists(t, server) })
	t.Run("growth", func(t *testing.T) { testGrowth(t, server) })
}

var oneReport = [][]byte{{1}}

func testHandOver(f fixture) {
	ctx := f.Context()
	first, term := f.own()
	// The first owner has not heard that its lease has ended, and the second is paused between its two claims.
	pawtest.OK(f.T, f.Assign(ctx, term, first.Run, 0, "b"))
	second := pawtest.Must(f.Claim(ctx, first.Run, 0, "b"))
	pawtest.OK(f.T, errors.Join(f.Append(ctx, first, 0, oneReport), f.Assign(ctx, term, first.Run, 0, "c")))
	third := f.claim(first.Run, "c")
	if f.run(first.Run).Reports != 1 {
		f.Error("the new owner lacks a report that the old one acknowledged")
	}
	_, err := f.OpenJournal(ctx, second)
	for _, err := range []error{err, f.Append(ctx, first, 1, oneReport), f.Append(ctx, second, 1, oneReport)} {
		f.is(err, store.ErrFenced)
	}
	pawtest.OK(f.T, errors.Join(f.Append(ctx, third, 1, oneReport), f.SetHealth(ctx, third, true, "")))
	if _, err := f.raw.ExecContext(ctx, `UPDATE pawpaw_shards SET epoch = epoch + 1`); err == nil {
		f.Error("a node of the first release can claim a shard whose journal it cannot see")
	}

	f.exec(`DELETE FROM pawpaw_shards; DELETE FROM pawpaw_run_plans; DELETE FROM pawpaw_runs`)
	if pawtest.OK(f.T, f.TendJournals(ctx, noon)); f.count("pawpaw_journal")+f.count("pawpaw_journal_heads") > 0 {
		f.Error("a deleted run's journal was kept")
	}
}

func testLostAtOnce(f fixture) {
	ctx := f.Context()
	l, _ := f.own()
	pawtest.OK(f.T, f.Append(ctx, l, 0, oneReport))
	for _, db := range f.journals {
		pawtest.Must(db.ExecContext(ctx, `TRUNCATE pawpaw_journal_heads, pawpaw_journal`))
	}
	_, err := f.OpenJournal(ctx, pawtest.Must(f.Claim(ctx, l.Run, 0, "a")))
	pawtest.WantError(f.T, err, "damaged", "0 of 1 acknowledged")
}

func testRestores(f fixture) {
	ctx := f.Context()
	l, _ := f.own()
	l = f.claim(f.claim(l.Run, "a").Run, "a")
	pawtest.OK(f.T, errors.Join(f.Append(ctx, l, 0, oneReport), f.SaveSnapshot(ctx, l, store.Snapshot{Sealed: []byte("s"), Reports: 1, NewIDs: make([]byte, 12)})))

	// The main database is older than the journal's.
	f.exec(`UPDATE pawpaw_shards SET epoch = 0, reports = 0, covered = 0`)
	_, err := f.OpenJournal(ctx, pawtest.Must(f.Claim(ctx, l.Run, 0, "a")))
	f.is(err, store.ErrFenced)
	shard := f.run(f.claim(l.Run, "a").Run).Shards[0]
	if shard.Reports != 1 || shard.Covered != 1 {
		f.Errorf("got %+v", shard)
	}

	// The journal's is older than the main one.
	pawtest.Must(f.journals[shard.Journal-1].ExecContext(ctx, `UPDATE pawpaw_journal_heads SET reports = 0, covered = 0`))
	_, err = f.OpenJournal(ctx, pawtest.Must(f.Claim(ctx, l.Run, 0, "a")))
	pawtest.WantError(f.T, err, "damaged", "0 of 1 acknowledged")
	_, err = f.Snapshot(ctx, l.Run, shard)
	pawtest.WantError(f.T, err, "damaged", "0 of 1 acknowledged")
}

func testLists(t *testing.T, server string) {
	pawtest.Slow(t)
	main, a, b, empty, otherMain := pgtest.Empty(t, server), pgtest.Empty(t, server), pgtest.Empty(t, server), pgtest.Empty(t, server), pgtest.Empty(t, server)
	f, away := join(t, main, a, b), "postgres://user:secret@"+pawtest.FreeAddress()+"/away"
	for _, c := range []struct {
		want string
		urls []string
	}{
		{"uses journal database 1", []string{main}},
		{"uses journal database 2", []string{main, a}},
		{"it is the cluster's journal database 2", []string{main, b, a}},
		{"it is the cluster's journal database 1", []string{main, a, b, a}},
		{"it is empty", []string{main, a, empty}},
		{"it is a cluster's main database", []string{main, a, b, main}},
		{"and not a main database", []string{a}},
		{"another cluster", []string{otherMain, a}},
	} {
		_, err := store.OpenCluster(t.Context(), c.urls[0], c.urls[1:], "node")
		pawtest.WantError(t, err, c.want)
	}

	// A database is emptied under a running node.
	const tokens = 40 // they miss one of two databases once in 2^39 runs
	for i := range tokens {
		f.spend(5, fmt.Sprint(i), "batch")
	}
	f.spend(token.Day(time.Now())+1000, "from a wrong clock", "batch")
	schema := pawtest.Must(url.Parse(b)).Query().Get("search_path")
	pgtest.Exec(t, server, "DROP SCHEMA "+schema+" CASCADE; CREATE SCHEMA "+schema)
	_, err := f.open() // this gives it tables
	pawtest.WantError(t, err, "it is empty")
	failed := 0
	for i := range tokens {
		if again, err := f.SpendToken(t.Context(), 5, fmt.Append(nil, i), []byte("other")); again {
			t.Error("a token was spent again")
		} else if err != nil {
			failed++
		}
	}
	if failed == 0 || failed == tokens {
		t.Errorf("%d of %d tokens were held up", failed, tokens)
	}
	pawtest.Eventually(t, "the node sees it", func() bool { return f.Reachable(2) != nil })

	pawtest.OK(t, store.ReplaceLostDatabase(t.Context(), main, 2, b))
	pawtest.Eventually(t, "the node takes the replacement", func() bool { return f.Reachable(2) == nil })
	for i := range tokens {
		if again, _ := f.SpendToken(t.Context(), 5, fmt.Append(nil, i), []byte("other")); again || !f.spend(6, fmt.Sprint(i), "batch") {
			t.Fatal("with a lost database replaced, a token was spent again, or one of a new day refused")
		}
	}

	list := pawtest.Must(join(t, main, a, away).JournalDatabases(t.Context()))
	if len(list) != 2 || list[0].Trouble != nil || list[1].Trouble == nil || strings.Contains(list[1].Trouble.Error(), "secret") {
		t.Errorf("with a database down, a node starts with %+v", list)
	}
}

func testGrowth(t *testing.T, server string) {
	ctx, main, a, b := t.Context(), pgtest.Empty(t, server), pgtest.Empty(t, server), pgtest.Empty(t, server)
	const tokens = 40
	small := join(t, main, a)
	pawtest.OK(t, small.Heartbeat(ctx, store.Node{ID: "small", Serving: true}, time.Hour))
	l, _ := small.own()
	pawtest.OK(t, small.Append(ctx, l, 0, oneReport))
	large := join(t, main, a, b)
	placed := func(name string) int {
		shards := large.run(pawtest.Must(large.add(name, name))).Shards
		return shards[0].Journal + shards[1].Journal
	}
	for i := range tokens {
		large.spend(5, fmt.Sprint(i), "batch")
	}
	if pawtest.OK(t, large.TendJournals(ctx, noon)); placed("before") != 1+1 {
		t.Error("a database is used that a node lacks")
	}

	pawtest.OK(t, errors.Join(small.Leave(ctx, "small"), large.TendJournals(ctx, time.Unix(0, 0))))
	if placed("after") != 1+2 || large.run(large.claim(l.Run, "a").Run).Reports != 1 {
		t.Error("a new run is not spread, or an open one lost its journal")
	}
	fresh := large.second()
	for i := range tokens {
		if fresh.spend(5, fmt.Sprint(i), "other") || !fresh.spend(6, fmt.Sprint(i), "batch") {
			t.Fatal("a token was spent again, or a new one refused")
		}
	}
	if large.countIn(large.journals[0], "pawpaw_spent_6_1")+large.countIn(large.journals[1], "pawpaw_spent_6_2") != tokens {
		t.Error("the next day's tokens are not spread")
	}

	// The small node was only paused.
	pawtest.OK(t, small.Heartbeat(ctx, store.Node{ID: "small", Serving: true}, time.Hour))
	if pawtest.Must(large.Nodes(ctx))[0].Serving {
		t.Error("a node that lacks a database can be given shards")
	}
	pawtest.WantError(t, pawtest.Must(small.JournalDatabases(ctx))[1].Trouble, "was not given")
}
