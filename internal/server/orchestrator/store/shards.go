package store

import (
	"context"
	"database/sql"
	"errors"
	"math"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
)

// ErrFenced says that another node has taken over since the lease or term was given.
var ErrFenced = errors.New("another node has taken over")

// Shard is the part of a run that one aggregator counts.
type Shard struct {
	Index uint32
	// Owner is a node's id, or empty.
	Owner string
	// Ready is set once the owner has restored the shard, and Trouble is what last held it up.
	Ready   bool
	Trouble string
	// Journal is the number of the database that has its journal and snapshot. Unless that is
	// zero, the main database, Reports may lag by a moment.
	Journal int
	// Covered is how many of the reports the snapshot holds.
	Reports, Covered uint64
	// Cut is the newest release that the snapshot is fit for.
	Cut Cut
}

// A Cut names a release: a scheduled one by its time in Unix milliseconds, or LastCut.
type Cut int64

// LastCut is the release at the close. A shard takes no report after it.
const LastCut Cut = math.MaxInt64

// Assign gives a shard to a node, which ends any lease on it.
func (s *Store) Assign(ctx context.Context, term Term, run plan.RunID, shard uint32, node string) error {
	return s.writeRuns(ctx, func(t *txn) error {
		if err := t.mustChange(`UPDATE pawpaw_coordinator SET term = term WHERE term = ?1`, int64(term)); err != nil {
			return err
		}
		return t.exec(`UPDATE pawpaw_shards SET owner = ?3, epoch = epoch + 2, ready = FALSE, trouble = ''
			WHERE run = ?1 AND shard = ?2 AND EXISTS (SELECT 1 FROM pawpaw_runs WHERE id = ?1 AND state = 'collecting')`, run[:], shard, node)
	})
}

// A Lease is the right to write to a shard. It does not depend on any clock: it
// ends when the shard is assigned or claimed again, or the run ends.
type Lease struct {
	Run     plan.RunID
	Shard   uint32
	epoch   int64
	journal int
}

// Claim gives a shard's owner a new lease. Any write under an older one, even
// one that seemed to fail, has by then either happened or never will.
// For the journal, OpenJournal makes that so.
func (s *Store) Claim(ctx context.Context, run plan.RunID, shard uint32, node string) (Lease, error) {
	l := Lease{Run: run, Shard: shard}
	err := s.write(ctx, func(t *txn) error {
		return t.row(`UPDATE pawpaw_shards SET epoch = epoch + 2, ready = FALSE WHERE run = ?1 AND shard = ?2 AND owner = ?3 RETURNING epoch, journal`,
			run[:], shard, node).Scan(&l.epoch, &l.journal)
	})
	if errors.Is(err, sql.ErrNoRows) {
		err = ErrFenced
	}
	return l, err
}

// SetHealth records whether a shard takes reports, and what holds it up.
func (s *Store) SetHealth(ctx context.Context, l Lease, ready bool, trouble string) error {
	return s.write(ctx, func(t *txn) error {
		return t.mustChange(`UPDATE pawpaw_shards SET ready = ?4, trouble = ?5 WHERE run = ?1 AND shard = ?2 AND epoch = ?3`,
			l.Run[:], l.Shard, l.epoch, ready, storable(trouble))
	})
}

// fenced makes a change depend on the lease. The update locks the shard until the transaction ends.
func (l Lease) fenced(change func(*txn) error) func(*txn) error {
	return func(t *txn) error {
		if err := t.mustChange(`UPDATE pawpaw_shards SET epoch = epoch WHERE run = ?1 AND shard = ?2 AND epoch = ?3`, l.Run[:], l.Shard, l.epoch); err != nil {
			return err
		}
		return change(t)
	}
}

func (t *txn) mustChange(query string, args ...any) error {
	changed, err := t.changed(query, args...)
	if err == nil && changed == 0 {
		return ErrFenced
	}
	return err
}
