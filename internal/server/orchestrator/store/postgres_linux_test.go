package store_test

import (
	"database/sql"
	"errors"
	"fmt"
	"net"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/schema"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/store"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest/pgtest"
)

func openAt(t *testing.T, url string) *store.Store {
	t.Helper()
	s, err := store.OpenPostgres(t.Context(), url, "node")
	pawtest.OK(t, err)
	t.Cleanup(func() { _ = s.Close() }) // its server may be dead
	return s
}

func beat(t *testing.T, s *store.Store) error {
	return s.Heartbeat(t.Context(), store.Node{ID: "node"}, time.Hour)
}

func TestBehindPgBouncer(t *testing.T) {
	pawtest.Slow(t)
	t.Parallel()
	server := pgtest.Start(t)
	direct := pgtest.URL(server.Address)
	pgtest.Exec(t, direct, `ALTER ROLE pawpaw SET synchronous_commit = off`)
	_, err := store.OpenPostgres(t.Context(), pgtest.URL(pgtest.StartBouncer(t, server.Address, "statement").Address), "node")
	pawtest.WantError(t, err, "pool_mode to transaction or session")
	const wipe = `DROP SCHEMA public CASCADE; CREATE SCHEMA public`
	for _, mode := range []string{"session", "transaction", "none"} {
		t.Run(mode, func(t *testing.T) {
			url := direct
			if mode != "none" {
				url = pgtest.URL(pgtest.StartBouncer(t, server.Address, mode).Address)
				err := store.Reach(t.Context(), url+"&search_path=x")
				pawtest.WantError(t, err, "search_path", "ALTER ROLE")
				pawtest.WantError(t, store.Reach(t.Context(), strings.Replace(url, "/postgres?", "/other?", 1)), "CREATE DATABASE")
			}
			if mode == "transaction" {
				runSuite(t, func(t *testing.T) fixture {
					pgtest.Exec(t, direct, wipe)
					return fixture{raw: pawtest.Must(sql.Open("pgx", direct)), open: func() (*store.Store, error) { return store.OpenPostgres(t.Context(), url, "node") }}
				})
			}
			pgtest.Exec(t, direct, wipe)
			var nodes sync.WaitGroup
			for range 4 {
				nodes.Go(func() {
					if s, err := store.OpenPostgres(t.Context(), url, "node"); err != nil || s.Close() != nil {
						t.Errorf("a node that started beside others got %v", err)
					}
				})
			}
			nodes.Wait()
			// The database itself checks the settings under which each write is made.
			pgtest.Exec(t, direct, `ALTER TABLE pawpaw_nodes ADD CHECK (current_setting('synchronous_commit') = 'on'
				AND current_setting('idle_in_transaction_session_timeout') = '4s' AND current_setting('application_name') = 'pawpaw node')`)
			s := openAt(t, url)
			for range 20 {
				pawtest.OK(t, errors.Join(beat(t, s), s.Ping(t.Context())))
			}
		})
	}
}

func TestAFailover(t *testing.T) {
	pawtest.Slow(t)
	t.Parallel()
	primary := pgtest.Start(t)
	pawtest.OK(t, beat(t, openAt(t, pgtest.URL(primary.Address))))
	standby := primary.Standby()
	err := store.Reach(t.Context(), pgtest.URL(standby.Address))
	if pawtest.WantError(t, err, "promote a standby"); !errors.Is(err, store.ErrAway) {
		t.Errorf("a node would not wait for a promotion: %v", err)
	}

	// One address leads to the standby for a while, under connections that stay open.
	bouncer := pgtest.StartBouncer(t, primary.Address, "transaction")
	moved := openAt(t, pgtest.URL(bouncer.Address))
	bouncer.Point(standby.Address)
	pawtest.Eventually(t, "the node knows that it is on a standby", func() bool {
		err := moved.Ping(t.Context())
		return err != nil && strings.Contains(err.Error(), "promote a standby")
	})
	bouncer.Point(primary.Address)
	pawtest.Eventually(t, "the node is back on the primary", func() bool { return beat(t, moved) == nil && moved.Ping(t.Context()) == nil })

	// A URL lists every host. The first takes connections and says nothing, as a dead machine's balancer does.
	silent := pawtest.Must(new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0"))
	defer func() { pawtest.OK(t, silent.Close()) }()
	pawtest.Eventually(t, "the primary is found", func() bool {
		return store.Reach(t.Context(), pgtest.URL(fmt.Sprint(silent.Addr(), ",", primary.Address))) == nil
	})
	listed := openAt(t, pgtest.URL(standby.Address+","+primary.Address)+"&target_session_attrs=any")
	pawtest.OK(t, beat(t, listed))
	primary.Signal(syscall.SIGKILL)
	for range 3 {
		if err := listed.Ping(t.Context()); !errors.Is(err, store.ErrAway) {
			t.Errorf("with only a standby, got %v", err)
		}
	}
	pgtest.Exec(t, pgtest.URL(standby.Address), `SELECT pg_promote()`)
	pawtest.Eventually(t, "the node is on the new primary", func() bool { return beat(t, listed) == nil && listed.Ping(t.Context()) == nil })
}

func TestPostgreSQLsRefusalsSayWhatToDo(t *testing.T) {
	pawtest.Slow(t)
	t.Parallel()
	admin := pgtest.URL(pgtest.Start(t).Address)
	url := strings.Replace(admin, "pawpaw@", "plain@", 1)
	refused := func(url string, parts ...string) {
		t.Helper()
		_, err := store.OpenPostgres(t.Context(), url, "node")
		if pawtest.WantError(t, err, parts...); errors.Is(err, store.ErrAway) {
			t.Errorf("a node would wait for ever on %v", err)
		}
	}
	refused(url, `"plain" does not exist`, "hint: check the user")
	pgtest.Exec(t, admin, `CREATE ROLE plain LOGIN; REVOKE CREATE ON SCHEMA public FROM PUBLIC; CREATE TYPE mood AS ENUM ('good')`)
	refused(url, "permission denied", "GRANT CREATE ON SCHEMA public")
	refused(url+"&search_path=none", "CREATE SCHEMA")
	refused(strings.Replace(url, "/postgres?", "/other?", 1), "CREATE DATABASE")

	pgtest.Exec(t, admin, `CREATE SCHEMA AUTHORIZATION plain`)
	pawtest.OK(t, beat(t, openAt(t, url)))
	pgtest.Exec(t, admin, `DROP SCHEMA plain CASCADE; GRANT CREATE ON SCHEMA public TO plain`)
	s := openAt(t, url)
	add := func(table string, width int) error {
		columns := make([]schema.Column, width)
		for i := range columns {
			columns[i] = schema.Column{Name: fmt.Sprint("c", i), Type: schema.Text}
		}
		return s.AddQuery(t.Context(), store.Query{Name: "q", Plan: []byte{1}, Table: table, Alerts: []byte{}}, []byte{1}, store.NewRun{Query: "q", Plan: &plan.Plan{}}, columns, 0)
	}
	pawtest.WantError(t, add("mood", 1), `a type named "mood"`, "hint: set `output")
	pawtest.WantError(t, add("wide", 1601), "1601 columns", "hint: split")
	if err := add("pg_class", 1); !errors.Is(err, store.ErrTableTaken) {
		t.Errorf("a table that the catalogue would hide gave %v", err)
	}
	pgtest.Exec(t, admin, `REVOKE CREATE ON SCHEMA public FROM plain`)
	pawtest.WantError(t, add("fine", 1), `may not create the table "fine"`, "GRANT CREATE")
}
