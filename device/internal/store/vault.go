package store

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"github.com/gofrs/flock"
	"github.com/ncruces/go-sqlite3"
	_ "github.com/ncruces/go-sqlite3/vfs/adiantum" // registers the encrypting VFS

	"github.com/pawpaw-fa/pawpaw/internal/recipe/sqlitex"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
)

// closeWait bounds how long Close waits for a call under way.
const closeWait = 15 * time.Second

// A format describes one kind of database.
type format struct {
	// purpose gives each kind its own key.
	purpose string
	pragmas string
	// migrations[i] takes a database from version i to the next. Add to the list; never edit it.
	migrations []string
}

// A vault is one encrypted database. Adiantum does not detect damage, so every
// page also has a checksum.
type vault struct {
	name string
	// turn is a mutex that can be waited for with a deadline.
	turn chan struct{}
	// others keeps other processes out. Adiantum rewrites whole blocks, and a log's frames
	// straddle them, so a reader beside a writer could see a torn block and take it for damage.
	others   *flock.Flock
	conn     *sqlite3.Conn
	prepared map[string]*sqlite3.Stmt
}

func openVault(ctx context.Context, path string, key []byte, create bool, f format) (*vault, error) {
	v := &vault{name: filepath.Base(path), turn: make(chan struct{}, 1), others: flock.New(path + ".lock"), prepared: map[string]*sqlite3.Stmt{}}
	if _, err := v.others.TryLockContext(ctx, time.Millisecond); err != nil {
		return nil, lockError(err)
	}
	defer v.others.Close()
	if err := v.open(ctx, path, key, create, f); err != nil {
		_ = v.close() // the first error is the one to report
		return nil, v.explain(ctx, err)
	}
	return v, nil
}

func (v *vault) open(ctx context.Context, path string, key []byte, create bool, f format) (err error) {
	defer sqlitex.Recover(&err)
	// Closing any other handle on an open database would drop its locks on some systems, so look first.
	if _, err := os.Stat(path); errors.Is(err, fs.ErrNotExist) {
		if !create {
			return fmt.Errorf("%w: %s is missing", ErrDamaged, v.name)
		}
		if err := os.WriteFile(path, nil, 0o600); err != nil {
			return err
		}
	}
	hexKey, err := derive(key, f.purpose)
	if err != nil {
		return err
	}
	uri := sqlitex.URI(path, url.Values{"vfs": {"adiantum"}, "modeof": {path}})
	if v.conn, err = sqlite3.OpenFlags(uri, sqlite3.OPEN_READWRITE|sqlite3.OPEN_URI); err != nil {
		return err
	}
	v.conn.SetInterrupt(ctx)
	defer v.conn.SetInterrupt(context.Background())
	err = v.conn.BusyHandler(func(ctx context.Context, _ int) bool {
		time.Sleep(time.Millisecond)
		return ctx.Err() == nil
	})
	if err != nil {
		return err
	}
	if err := v.conn.Exec("PRAGMA hexkey = '" + hexKey + "'; PRAGMA temp_store = memory; PRAGMA secure_delete = on"); err != nil {
		return err
	}
	return v.migrate(create, f)
}

func (v *vault) migrate(create bool, f format) error {
	version, err := v.number("PRAGMA user_version")
	switch {
	case err != nil:
		return err
	case version > int64(len(f.migrations)):
		return fmt.Errorf("it has version %d, and this build reads up to %d", version, len(f.migrations))
	case version == 0 && !create:
		return fmt.Errorf("%w: %s is empty", ErrDamaged, v.name)
	case version == 0:
		if err := v.conn.EnableChecksums("main"); err != nil {
			return err
		}
	}
	if err := v.conn.Exec(f.pragmas); err != nil {
		return err
	}
	for ; version < int64(len(f.migrations)); version++ {
		step := fmt.Sprintf("BEGIN IMMEDIATE; %s; PRAGMA user_version = %d; COMMIT", f.migrations[version], version+1)
		if err := v.conn.Exec(step); err != nil {
			return err
		}
	}
	return nil
}

// use runs f with the connection to itself.
func (v *vault) use(ctx context.Context, f func() error) (err error) {
	select {
	case v.turn <- struct{}{}:
	case <-ctx.Done():
		return v.explain(ctx, ctx.Err())
	}
	defer func() { <-v.turn }()
	if v.conn == nil {
		return ErrClosed
	}
	if _, err := v.others.TryLockContext(ctx, time.Millisecond); err != nil {
		return lockError(err)
	}
	defer v.others.Close()
	func() {
		defer sqlitex.Recover(&err)
		v.conn.SetInterrupt(ctx)
		err = f()
		v.conn.SetInterrupt(context.Background())
		if !v.conn.GetAutocommit() {
			_ = v.conn.Exec("ROLLBACK") // f has failed, and its error says more
		}
	}()
	if errors.Is(err, sqlitex.ErrPanic) {
		_ = v.closeConn() // the connection is beyond use
		return fmt.Errorf("%w: %s: %w", ErrDamaged, v.name, err)
	}
	return v.explain(ctx, err)
}

// write runs f in a transaction.
func (v *vault) write(ctx context.Context, f func() error) error {
	return v.use(ctx, func() error {
		if err := v.exec("BEGIN IMMEDIATE"); err != nil {
			return err
		}
		if err := f(); err != nil {
			return err
		}
		return v.exec("COMMIT")
	})
}

// each runs a statement inside use or write, and passes each row to visit.
func (v *vault) each(sql string, args []value.Value, visit func(row []value.Value) error) (err error) {
	stmt, ok := v.prepared[sql]
	if !ok {
		if stmt, _, err = v.conn.Prepare(sql); err != nil {
			return err
		}
		v.prepared[sql] = stmt
	}
	err = sqlitex.Run(stmt, args, visit)
	if reset := stmt.Reset(); err == nil {
		err = reset
	}
	return err
}

func (v *vault) exec(sql string, args ...value.Value) error { return v.each(sql, args, nil) }

// number returns the integer that a query gives, or 0 if it gives none.
func (v *vault) number(sql string, args ...value.Value) (n int64, err error) {
	err = v.each(sql, args, func(row []value.Value) error {
		n = row[0].Int()
		return nil
	})
	return n, err
}

// verify reads every page.
func (v *vault) verify(ctx context.Context) error {
	return v.use(ctx, func() error {
		return v.each("PRAGMA integrity_check(1)", nil, func(row []value.Value) error {
			if row[0].Bytes() != "ok" {
				return sqlite3.CORRUPT
			}
			return nil
		})
	})
}

func (v *vault) close() error {
	select {
	case v.turn <- struct{}{}:
	case <-time.After(closeWait):
		return ErrBusy
	}
	defer func() { <-v.turn }()
	return v.closeConn()
}

func (v *vault) closeConn() error {
	conn := v.conn
	if v.conn = nil; conn == nil {
		return nil
	}
	return sqlitex.Close(conn)
}

func (v *vault) explain(ctx context.Context, err error) error {
	switch {
	case err == nil || errors.Is(err, ErrDamaged):
		return err
	case ctx.Err() != nil:
		return lockError(ctx.Err())
	default:
		return classify(fmt.Errorf("%s: %w", v.name, err))
	}
}

// classify marks the errors that an app can act on.
func classify(err error) error {
	is := func(targets ...error) bool {
		for _, target := range targets {
			if errors.Is(err, target) {
				return true
			}
		}
		return false
	}
	switch {
	case err == nil:
		return nil
	case is(sqlite3.CORRUPT, sqlite3.NOTADB, sqlite3.IOERR_DATA, sqlite3.IOERR_SHORT_READ), strings.Contains(err.Error(), "no such table"):
		return fmt.Errorf("%w: %w", ErrDamaged, err)
	case is(sqlite3.FULL, sqlite3.IOERR_WRITE, sqlite3.IOERR_SHMSIZE, syscall.ENOSPC, syscall.EFBIG):
		return fmt.Errorf("%w: %w", ErrNoSpace, err)
	case is(sqlite3.BUSY):
		return fmt.Errorf("%w: %w", ErrBusy, err)
	default:
		return err
	}
}
