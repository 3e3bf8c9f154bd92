package store

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/gofrs/flock"
	"github.com/ncruces/go-sqlite3"
	_ "github.com/ncruces/go-sqlite3/vfs/adiantum" // registers the encrypting VFS

	"github.com/pawpaw-fa/pawpaw/internal/recipe/sqlitex"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
)

const (
	// closeWait bounds how long Close waits for a call under way.
	closeWait = 15 * time.Second
	// restAfter is how long an unused database stays open. An open one holds file locks,
	// and iOS ends an app that it suspends with a lock in a shared container.
	restAfter = 2 * time.Second
)

// A format describes one kind of database.
type format struct {
	// purpose gives each kind its own key.
	purpose string
	pragmas string
	// migrations[i] takes a database from version i to the next. Add to the list; never edit it.
	// In it, $NOW stands for the device's clock, in Unix milliseconds.
	migrations []string
}

// A vault is one encrypted database. Adiantum does not detect damage, so every
// page also has a checksum.
type vault struct {
	format
	name, path string
	key        []byte
	opened     time.Time
	// turn is a mutex that can be waited for with a deadline.
	turn chan struct{}
	// others keeps other processes out. Adiantum rewrites whole blocks, and a log's frames
	// straddle them, so a reader beside a writer could see a torn block and take it for damage.
	others *flock.Flock
	// inUse is shared while conn is open, so that Repair never replaces it. Repair's own vaults have none.
	inUse *flock.Flock
	// conn is nil while the vault rests.
	conn     *sqlite3.Conn
	prepared map[string]*sqlite3.Stmt
	idle     *time.Timer
	// create lets the next opening make the database.
	create, closed bool
}

// An opening says how to open a database.
type opening struct {
	key []byte
	now time.Time
	// repairing means that the caller holds the whole store.
	create, repairing bool
}

func openVault(ctx context.Context, path string, o opening, f format) (*vault, error) {
	v := &vault{
		format: f, name: filepath.Base(path), path: path, key: slices.Clone(o.key), opened: o.now, create: o.create,
		turn: make(chan struct{}, 1), others: flock.New(path + ".lock"),
	}
	if !o.repairing {
		v.inUse = flock.New(filepath.Join(filepath.Dir(path), openLock))
	}
	v.idle = time.AfterFunc(math.MaxInt64, func() { _ = v.rest(false) }) // the next use meets any fault again
	if err := v.use(ctx, func() error { return nil }); err != nil {
		_ = v.close() // the first error is the one to report
		return nil, err
	}
	return v, nil
}

func (v *vault) open(ctx context.Context) (err error) {
	defer sqlitex.Recover(&err)
	// Closing any other handle on an open database would drop its locks on some systems, so look first.
	if _, err := os.Stat(v.path); errors.Is(err, fs.ErrNotExist) {
		if !v.create {
			return fmt.Errorf("%w: %s is missing", ErrDamaged, v.name)
		}
		if err := os.WriteFile(v.path, nil, 0o600); err != nil {
			return err
		}
	}
	hexKey, err := derive(v.key, v.purpose)
	if err != nil {
		return err
	}
	uri := sqlitex.URI(v.path, url.Values{"vfs": {"adiantum"}, "modeof": {v.path}})
	if v.conn, err = sqlite3.OpenFlags(uri, sqlite3.OPEN_READWRITE|sqlite3.OPEN_URI); err != nil {
		return err
	}
	v.prepared = map[string]*sqlite3.Stmt{}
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
	return v.migrate()
}

func (v *vault) migrate() error {
	version, err := v.number("PRAGMA user_version")
	switch {
	case err != nil:
		return err
	case version > int64(len(v.migrations)):
		return fmt.Errorf("it has version %d, and this build reads up to %d", version, len(v.migrations))
	case version == 0 && !v.create:
		return fmt.Errorf("%w: %s is empty", ErrDamaged, v.name)
	case version == 0:
		if err := v.conn.EnableChecksums("main"); err != nil {
			return err
		}
	}
	if err := v.conn.Exec(v.pragmas); err != nil {
		return err
	}
	for ; version < int64(len(v.migrations)); version++ {
		sql := strings.ReplaceAll(v.migrations[version], "$NOW", fmt.Sprint(v.opened.UnixMilli()))
		step := fmt.Sprintf("BEGIN IMMEDIATE; %s; PRAGMA user_version = %d; COMMIT", sql, version+1)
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
	if v.closed {
		return ErrClosed
	}
	defer v.idle.Reset(restAfter)
	if v.conn == nil && v.inUse != nil {
		if _, err := v.inUse.TryRLockContext(ctx, lockPoll); err != nil {
			return lockError(err)
		}
	}
	if _, err := v.others.TryLockContext(ctx, time.Millisecond); err != nil {
		return lockError(err)
	}
	defer v.others.Close()
	if v.conn == nil {
		if err := v.open(ctx); err != nil {
			_ = v.closeConn() // the first error is the one to report
			return v.explain(ctx, err)
		}
		v.create = false
	}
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
	return v.transact(ctx, "BEGIN IMMEDIATE", f)
}

// read is for many small queries, which would each lock the file and look for a journal.
func (v *vault) read(ctx context.Context, f func() error) error { return v.transact(ctx, "BEGIN", f) }

func (v *vault) transact(ctx context.Context, begin string, f func() error) error {
	return v.use(ctx, func() error {
		if err := v.exec(begin); err != nil {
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

// column returns the first column of a query.
func (v *vault) column(sql string, args ...value.Value) (values []value.Value, err error) {
	err = v.each(sql, args, func(row []value.Value) error {
		values = append(values, row[0])
		return nil
	})
	return values, err
}

func (v *vault) insertEach(sql string, values []value.Value) error {
	for _, each := range values {
		if err := v.exec(sql, each); err != nil {
			return err
		}
	}
	return nil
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

func (v *vault) close() error { return v.rest(true) }

// rest closes the database, and so gives up its locks. Unless that is for good, the next use opens it again.
func (v *vault) rest(forGood bool) error {
	ctx, cancel := context.WithTimeout(context.Background(), closeWait)
	defer cancel()
	select {
	case v.turn <- struct{}{}:
	case <-ctx.Done():
		return ErrBusy
	}
	defer func() { <-v.turn }()
	v.idle.Stop()
	if v.closed = v.closed || forGood; v.conn != nil {
		// Closing writes the log back, so others should stay out. If they will not, SQLite's own locks must do.
		_, _ = v.others.TryLockContext(ctx, time.Millisecond)
		defer v.others.Close()
	}
	return v.closeConn()
}

func (v *vault) closeConn() (err error) {
	if v.inUse != nil {
		defer v.inUse.Close()
	}
	conn := v.conn
	if v.conn = nil; conn == nil {
		return nil
	}
	return sqlitex.Close(conn)
}
