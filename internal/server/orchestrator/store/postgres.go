package store

import (
	"cmp"
	"context"
	"database/sql"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/pressly/goose/v3"

	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/schema"
)

var postgres = &dialect{
	goose:       goose.DialectPostgres,
	statements:  strings.NewReplacer("?", "$", ":now", "CAST(extract(epoch FROM clock_timestamp()) * 1000 AS BIGINT)"),
	migrations:  strings.NewReplacer("BLOB", "BYTEA", "WITHOUT ROWID", ""),
	parameter:   "$",
	tableExists: `SELECT EXISTS (SELECT 1 FROM pg_class WHERE relnamespace IN (to_regnamespace(quote_ident(current_schema())), to_regnamespace('pg_catalog')) AND lower(relname) = lower(?1))`,
	ping:        `DELETE FROM pawpaw_migrations WHERE FALSE`, // a standby refuses it
	outputTypes: map[schema.Type]string{schema.Integer: "BIGINT", schema.Numeric: "NUMERIC", schema.Text: "TEXT", schema.Blob: "TEXT", Timestamp: "TIMESTAMPTZ"},
	silence:     5 * time.Second,
}

// migrationLock is an arbitrary number that names an advisory lock.
const migrationLock = 7420

// OpenPostgres connects a node to the database at a URL, and creates or upgrades the tables if need be.
func OpenPostgres(ctx context.Context, url, node string) (*Store, error) {
	c, err := newConnector(url, node)
	if err != nil {
		return nil, err
	}
	db := sql.OpenDB(c)
	const connections = 10
	db.SetMaxOpenConns(connections)
	db.SetMaxIdleConns(connections)
	if err := migrateAlone(ctx, db); err != nil {
		return nil, errors.Join(c.failed(err), db.Close())
	}
	return newStore(db, postgres), nil
}

// Reach reports whether the database at a URL could be opened now, and changes nothing.
func Reach(ctx context.Context, url string) error {
	c, err := newConnector(url, "starting")
	if err != nil {
		return err
	}
	ctx, _, stop := postgres.watch(ctx)
	defer stop()
	conn, err := c.Connect(ctx)
	if err != nil {
		return c.failed(explain(ctx, err))
	}
	return conn.Close()
}

func (c *connector) failed(err error) error {
	if err = fmt.Errorf("opening %s: %w", c, advise(err)); errors.Is(err, ErrAway) {
		return hint.With(err, "check that PostgreSQL is running, and the host and port in the URL")
	}
	return err
}

// migrateAlone lets nodes start at the same moment. The lock is a transaction's, as a pooler keeps no
// session. Those who wait hold no connection, or they could take all that the pooler has.
func migrateAlone(ctx context.Context, db *sql.DB) error {
	for ; ; time.Sleep(50 * time.Millisecond) {
		tx, err := db.BeginTx(ctx, nil)
		if err != nil {
			return err
		}
		var locked bool
		var timeout string
		err = tx.QueryRowContext(ctx, `SELECT pg_try_advisory_xact_lock($1), set_config('idle_in_transaction_session_timeout', '0', true)`, migrationLock).Scan(&locked, &timeout)
		if locked {
			err = migrate(ctx, db, postgres)
		}
		if codeOf(err) == deadlock { // a node of the release before has read the same tables in another order
			locked, err = false, nil
		}
		if err = cmp.Or(err, tx.Rollback()); err != nil || locked {
			return err
		}
	}
}

// Evict ends the transactions of a node whose lease has run out, so that their locks hold nobody up.
func (s *Store) Evict(ctx context.Context, node string) error {
	if !s.Shared() {
		return nil
	}
	_, err := all(ctx, s, scanOne[bool], `SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE application_name = ?1
		AND datname = current_database() AND usename = current_user AND xact_start IS NOT NULL AND pid <> pg_backend_pid()`, applicationName(node))
	return err
}
