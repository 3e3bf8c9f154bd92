package store

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/stdlib"
	"github.com/pressly/goose/v3"

	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/schema"
)

var postgres = &dialect{
	goose:       goose.DialectPostgres,
	statements:  strings.NewReplacer("?", "$", ":now", "CAST(extract(epoch FROM clock_timestamp()) * 1000 AS BIGINT)"),
	migrations:  strings.NewReplacer("BLOB", "BYTEA", "WITHOUT ROWID", ""),
	parameter:   "$",
	tableExists: `SELECT EXISTS (SELECT 1 FROM pg_class WHERE relnamespace = to_regnamespace(quote_ident(current_schema())) AND lower(relname) = lower(?1))`,
	outputTypes: map[schema.Type]string{schema.Integer: "BIGINT", schema.Numeric: "NUMERIC", schema.Text: "TEXT", schema.Blob: "TEXT", Timestamp: "TIMESTAMPTZ"},
	silence:     5 * time.Second,
}

// migrationLock is an arbitrary number that names an advisory lock.
const migrationLock = 7420

// OpenPostgres connects a node to the database at a URL, and creates or upgrades the tables if need be.
func OpenPostgres(ctx context.Context, url, node string) (*Store, error) {
	config, err := pgx.ParseConfig(url)
	if err != nil {
		// The library's message could repeat a password.
		return nil, hint.With(errors.New("the database's URL cannot be read"), "write it like postgres://user@host:5432/pawpaw")
	}
	config.ConnectTimeout = postgres.silence
	config.RuntimeParams["application_name"] = applicationName(node)
	// A node that is paused in a transaction must not keep its locks.
	config.RuntimeParams["idle_in_transaction_session_timeout"] = "4000"
	db := stdlib.OpenDB(*config, stdlib.OptionAfterConnect(func(ctx context.Context, conn *pgx.Conn) error {
		// An acknowledgement promises that the report is on disk. Stronger settings stay.
		_, err := conn.Exec(ctx, `SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off'`)
		return err
	}))
	const connections = 10
	db.SetMaxOpenConns(connections)
	db.SetMaxIdleConns(connections)
	if err := migrateAlone(ctx, db); err != nil {
		return nil, errors.Join(fmt.Errorf("opening the database %s at %s: %w", config.Database, config.Host, err), db.Close())
	}
	return newStore(db, postgres), nil
}

func applicationName(node string) string { return "pawpaw " + node }

// migrateAlone lets nodes start at the same moment.
func migrateAlone(ctx context.Context, db *sql.DB) error {
	conn, err := db.Conn(ctx)
	if err != nil {
		return hint.With(err, "check that PostgreSQL is running, and that the database exists")
	}
	if _, err = conn.ExecContext(ctx, `SELECT pg_advisory_lock($1)`, migrationLock); err == nil {
		err = migrate(ctx, db, postgres)
		_, unlockErr := conn.ExecContext(ctx, `SELECT pg_advisory_unlock($1)`, migrationLock)
		err = errors.Join(err, unlockErr)
	}
	return errors.Join(err, conn.Close())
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
