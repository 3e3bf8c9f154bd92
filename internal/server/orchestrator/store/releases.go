package store

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
	planv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/plan/v1"
)

const sealedName = "sealed"

func releaseName(number uint32) string { return fmt.Sprint("release ", number) }

// SetSealed stores a release that is yet to be opened. Nil discards it.
func (s *Store) SetSealed(ctx context.Context, l Lease, sealed []byte) error {
	return s.write(ctx, l.fenced(func(t *txn) error { return t.putBlob(l.Run, sealedName, sealed) }))
}

// Sealed returns the release that is yet to be opened. It is empty if there is none.
func (s *Store) Sealed(ctx context.Context, id plan.RunID) ([]byte, error) {
	return s.blob(ctx, id, sealedName)
}

// Release is an opened release.
type Release struct {
	Number    uint32
	Last      bool
	Mechanism planv1.Mechanism
	Histogram []byte
	Published time.Time
	// Next is when the next release is due, or zero.
	Next time.Time
	// Rows are added to the output table.
	Table string
	Rows  [][]value.Value
}

// Publish stores a release and its rows at once. The last one closes the run.
func (s *Store) Publish(ctx context.Context, l Lease, r Release) error {
	return s.writeRuns(ctx, l.fenced(func(t *txn) error {
		// The update locks the run's row, so a cancel comes wholly before the release or after it.
		const update = `UPDATE pawpaw_runs SET releases = ?2, next_release = ?3, mechanism = ?4 WHERE id = ?1 AND intent <> 'cancel'`
		if err := t.changeOr(errCancelled, update, l.Run[:], r.Number, toMillis(r.Next), int64(r.Mechanism)); err != nil {
			return err
		}
		if err := t.addOutput(r.Table, r.Rows); err != nil {
			return fmt.Errorf("writing the output table %s: %w", r.Table, err)
		}
		err := errors.Join(
			t.exec(`INSERT INTO pawpaw_releases (run, number, published) VALUES (?1, ?2, ?3)`, l.Run[:], r.Number, toMillis(r.Published)),
			t.putBlob(l.Run, releaseName(r.Number), r.Histogram),
			t.putBlob(l.Run, sealedName, nil))
		if err != nil || !r.Last {
			return err
		}
		return t.endRun(l.Run, Closed)
	}))
}

// Histogram returns a published release.
func (s *Store) Histogram(ctx context.Context, id plan.RunID, number uint32) ([]byte, error) {
	histogram, err := s.blob(ctx, id, releaseName(number))
	if err == nil && len(histogram) == 0 {
		err = ErrNotFound
	}
	return histogram, err
}

var errCancelled = errors.New("the run was cancelled while its release was being made")
