// Package store is the orchestrator's database. It holds plans, ciphertext and
// published results, and never a report in the clear.
package store

import (
	"context"
	"database/sql"
	"embed"
	"errors"
	"fmt"
	"io/fs"
	"net/url"
	"os"
	"sync/atomic"
	"time"

	_ "github.com/ncruces/go-sqlite3/driver" // registers "sqlite3"
	"github.com/pressly/goose/v3"

	"github.com/pawpaw-fa/pawpaw/internal/hint"
	"github.com/pawpaw-fa/pawpaw/internal/sqlitex"
)

//go:embed migrations/*.sql
var migrations embed.FS

// ErrNotFound says that there is no such query, run or release.
var ErrNotFound = errors.New("not found")

// Store is safe for concurrent use. A write is durable when it returns.
type Store struct {
	db *sql.DB
	*committer
	generation atomic.Uint64
}

// Open opens the SQLite database at path, and creates or upgrades it if need be.
func Open(ctx context.Context, path string) (*Store, error) {
	// SQLite would create the file readable by all.
	file, err := os.OpenFile(path, os.O_CREATE|os.O_RDONLY, 0o600)
	if err != nil {
		return nil, err
	}
	if err := file.Close(); err != nil {
		return nil, err
	}
	db, err := sql.Open("sqlite3", sqlitex.URI(path, url.Values{
		"_txlock": {"immediate"},
		"modeof":  {path},
		"_pragma": {"busy_timeout(30000)", "journal_mode(wal)", "synchronous(full)", "journal_size_limit(67108864)"},
	}))
	if err != nil {
		return nil, err
	}
	const connections = 8
	db.SetMaxOpenConns(connections)
	db.SetMaxIdleConns(connections)
	if err := migrate(ctx, db); err != nil {
		return nil, errors.Join(fmt.Errorf("opening %s: %w", path, err), db.Close())
	}
	return &Store{db: db, committer: newCommitter(db)}, nil
}

func migrate(ctx context.Context, db *sql.DB) error {
	files, err := fs.Sub(migrations, "migrations")
	if err != nil {
		return err
	}
	provider, err := goose.NewProvider(goose.DialectSQLite3, db, files, goose.WithTableName("pawpaw_migrations"), goose.WithDisableGlobalRegistry(true))
	if err != nil {
		return err
	}
	current, newest, err := provider.GetVersions(ctx)
	if err != nil {
		return err
	}
	if current > newest {
		return hint.With(fmt.Errorf("the database has version %d, and this build knows up to %d", current, newest), "run the newer pawpaw that last opened it")
	}
	_, err = provider.Up(ctx)
	return err
}

// Close waits for the writes under way.
func (s *Store) Close() error {
	s.stop()
	return s.db.Close()
}

// Ping reports whether the database answers.
func (s *Store) Ping(ctx context.Context) error { return s.db.PingContext(ctx) }

// Generation changes whenever this process changes which runs take reports.
func (s *Store) Generation() uint64 { return s.generation.Load() }

// writeRuns is write, for a change that Generation must show.
func (s *Store) writeRuns(ctx context.Context, change func(*txn) error) error {
	defer s.generation.Add(1)
	return s.write(ctx, change)
}

// collect scans every row of a query.
func collect[T any](rows *sql.Rows, err error, scan func(*sql.Rows) (T, error)) ([]T, error) {
	if err != nil {
		return nil, err
	}
	defer rows.Close()
	var all []T
	for rows.Next() {
		next, err := scan(rows)
		if err != nil {
			return nil, err
		}
		all = append(all, next)
	}
	return all, rows.Err()
}

// first returns the one item of a look-up.
func first[T any](all []T, err error) (item T, _ error) {
	if err == nil && len(all) == 0 {
		err = ErrNotFound
	}
	if err != nil {
		return item, err
	}
	return all[0], nil
}

func toMillis(t time.Time) int64 {
	if t.IsZero() {
		return 0
	}
	return t.UnixMilli()
}

func fromMillis(ms int64) time.Time {
	if ms == 0 {
		return time.Time{}
	}
	return time.UnixMilli(ms).UTC()
}
