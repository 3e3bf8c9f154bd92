package store

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"net/url"
	"os"
	"strings"

	_ "github.com/ncruces/go-sqlite3/driver" // registers "sqlite3"
	"github.com/pressly/goose/v3"

	"github.com/pawpaw-fa/pawpaw/internal/recipe/schema"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/sqlitex"
)

var sqlite = &dialect{
	goose:       goose.DialectSQLite3,
	statements:  strings.NewReplacer(":now", "CAST(unixepoch('subsec') * 1000 AS INTEGER)"),
	migrations:  strings.NewReplacer(),
	parameter:   "?",
	ping:        `SELECT 1`,
	tableExists: `SELECT EXISTS (SELECT 1 FROM sqlite_schema WHERE name = ?1 COLLATE NOCASE)`,
	// A column of no type converts nothing, so the text 007 stays text.
	outputTypes: map[schema.Type]string{schema.Integer: "INTEGER", schema.Numeric: "NUMERIC", schema.Text: "TEXT", Timestamp: "TEXT"},
}

// OpenSQLite opens the database at path, and creates or upgrades it if need be.
func OpenSQLite(ctx context.Context, path string) (*Store, error) {
	if err := createPrivately(path); err != nil {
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
	if err := migrate(ctx, db, sqlite); err != nil {
		return nil, errors.Join(fmt.Errorf("opening %s: %w", path, err), db.Close())
	}
	return newStore(db, sqlite), nil
}

// createPrivately does what SQLite would, but it would make the file readable by all.
func createPrivately(path string) error {
	file, err := os.OpenFile(path, os.O_CREATE|os.O_RDONLY, 0o600)
	if err != nil {
		return err
	}
	return file.Close()
}

// openAsItIs neither creates a database nor migrates it.
func openAsItIs(path string) (*sql.DB, error) {
	return sql.Open("sqlite3", sqlitex.URI(path, url.Values{"mode": {"rw"}, "modeof": {path}, "_pragma": {"busy_timeout(30000)"}}))
}

// CopySQLite writes a checked copy of one moment of a database, which may be in use, to a new file.
func CopySQLite(ctx context.Context, from, to string) (err error) {
	if _, err := os.Stat(from); err != nil {
		return err
	}
	db, err := openAsItIs(from)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, db.Close()) }()
	var verdict string
	if err := db.QueryRowContext(ctx, `SELECT quick_check FROM pragma_quick_check, pawpaw_generation`).Scan(&verdict); err != nil {
		return fmt.Errorf("%s is not a server's database: %w", from, err)
	} else if verdict != "ok" {
		return fmt.Errorf("%s is damaged: %s", from, verdict)
	}
	if err := createPrivately(to); err != nil {
		return err
	}
	if _, err = db.ExecContext(ctx, `VACUUM INTO ?1`, sqlitex.URI(to, nil)); err != nil {
		return errors.Join(err, os.Remove(to))
	}
	copied, err := os.OpenFile(to, os.O_RDWR, 0)
	if err != nil {
		return err
	}
	return errors.Join(copied.Sync(), copied.Close())
}
