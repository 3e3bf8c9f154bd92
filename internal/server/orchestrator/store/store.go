// Package store is the orchestrator's database, on SQLite or PostgreSQL. It holds
// plans, ciphertext and published results, and never a report in the clear.
// A cluster may keep its journals and tokens in journal databases: see OpenCluster.
//
// Statements are written once, with ?1 for an argument and :now for the database's clock.
package store

import (
	"context"
	"database/sql"
	"errors"
	"strings"
	"sync"
	"sync/atomic"
	"time"
)

// ErrNotFound says that there is no such query, run or release.
var ErrNotFound = errors.New("not found")

// Store is safe for concurrent use. A write is durable when it returns.
type Store struct {
	db        *sql.DB
	dialect   *dialect
	committer *committer
	fullness  fullness

	// The rest is of a main database. A journal database is a Store too.
	journals  []*journalDB
	days      memo[tokenDay]
	dayTables memo[struct{}]

	// localGeneration counts this process's changes to the list of runs.
	localGeneration atomic.Uint64
	generation      struct {
		sync.Mutex
		value, local uint64
		read         time.Time
	}
}

func newStore(db *sql.DB, d *dialect) *Store {
	s := &Store{db: db, dialect: d}
	s.committer = newCommitter(s.transact)
	return s
}

// Close waits for the writes under way.
func (s *Store) Close() (err error) {
	for _, j := range s.journals {
		err = errors.Join(err, j.close())
	}
	s.committer.stop()
	return errors.Join(err, s.db.Close())
}

// Shared reports whether other processes may be using the database.
func (s *Store) Shared() bool { return s.dialect == postgres }

// Ping reports whether the database answers, and is no standby.
func (s *Store) Ping(ctx context.Context) error {
	_, err := all(ctx, s, scanOne[int], s.dialect.ping)
	return err
}

// staleness is how long another process's change can take to show in Generation.
const staleness = 100 * time.Millisecond

// Generation changes whenever the runs that take reports change, or their owners do.
func (s *Store) Generation(ctx context.Context) (uint64, error) {
	g, local := &s.generation, s.localGeneration.Load()
	if !s.Shared() {
		return local, nil
	}
	asked := time.Now()
	g.Lock()
	defer g.Unlock()
	if local > g.local || asked.Sub(g.read) > staleness {
		started := time.Now()
		value, err := one[uint64](ctx, s, `SELECT generation FROM pawpaw_generation`)
		if err != nil {
			return 0, err
		}
		g.value, g.local, g.read = value, local, started
	}
	return g.value, nil
}

// Settle waits until every process's Generation shows the changes made so far.
func (s *Store) Settle() {
	if s.Shared() {
		time.Sleep(staleness)
	}
}

// writeRuns is write, for a change that Generation must show.
func (s *Store) writeRuns(ctx context.Context, change func(*txn) error) error {
	defer s.localGeneration.Add(1)
	return s.write(ctx, func(t *txn) error {
		if err := change(t); err != nil {
			return err
		}
		return t.exec(`UPDATE pawpaw_generation SET generation = generation + 1`)
	})
}

// write applies a change atomically. The change may be run more than once. After
// an error from PostgreSQL it may still have been applied.
func (s *Store) write(ctx context.Context, change func(*txn) error) error {
	change = withAudit(ctx, change)
	if !s.Shared() {
		return s.writeOften(ctx, change) // SQLite has one writer anyway
	}
	if err := ctx.Err(); err != nil {
		return err
	}
	return s.transact(change)
}

// writeOften is write for a small change that each upload makes.
func (s *Store) writeOften(ctx context.Context, change func(*txn) error) error {
	return s.committer.write(ctx, change)
}

// storable replaces what PostgreSQL cannot hold in text: NUL, and bytes that are not UTF-8.
func storable(text string) string {
	return strings.ToValidUTF8(strings.ReplaceAll(text, "\x00", "\ufffd"), "\ufffd")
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
