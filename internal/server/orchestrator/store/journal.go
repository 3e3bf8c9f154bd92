package store

import (
	"context"
	"database/sql"
	"errors"
	"fmt"

	"google.golang.org/protobuf/proto"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/report"
	enclavev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/enclave/v1"
)

// Append adds sealed reports to a shard's journal, which must have had position reports so far.
func (s *Store) Append(ctx context.Context, l Lease, position uint64, reports [][]byte) error {
	encoded, err := proto.Marshal(&enclavev1.IngestRequest{Reports: reports})
	if err != nil {
		return err
	}
	move := `UPDATE ` + l.head() + ` SET reports = reports + ?5 WHERE run = ?1 AND shard = ?2 AND epoch = ?3 AND reports = ?4 AND cut < ?6`
	args := []any{l.Run[:], l.Shard, l.epoch, position, len(reports), int64(LastCut), encoded}
	const add = `INSERT INTO pawpaw_journal (run, shard, position, content) `
	err = s.in(l.journal, func(db *Store) error {
		return db.writeOften(ctx, func(t *txn) error {
			if t.dialect == postgres { // one round trip for both
				return t.mustChange(`WITH moved AS (`+move+` RETURNING run, shard) `+add+`SELECT run, shard, ?4, ?7 FROM moved`, args...)
			}
			if err := t.mustChange(move, args[:6]...); err != nil {
				return err
			}
			return t.exec(add+`VALUES (?1, ?2, ?3, ?4)`, l.Run[:], l.Shard, position, encoded)
		})
	})
	if err != nil || l.journal == 0 || position > 0 {
		return err
	}
	// The main database must know of a shard's first reports before any device does. If the journal is then lost, that shows.
	return s.write(ctx, func(t *txn) error {
		return t.exec(`UPDATE pawpaw_shards SET reports = ?3 WHERE run = ?1 AND shard = ?2 AND reports = 0`, l.Run[:], l.Shard, len(reports))
	})
}

// Replay passes a shard's journal to ingest, in order and a few megabytes at a time.
func (s *Store) Replay(ctx context.Context, l Lease, ingest func(reports [][]byte) error) error {
	return s.pages(ctx, l, "pawpaw_journal", func(content []byte) error {
		// Messages end to end read as one that has all their reports.
		var batch enclavev1.IngestRequest
		if err := proto.Unmarshal(content, &batch); err != nil {
			return fmt.Errorf("the journal is damaged: %w", err)
		}
		return ingest(batch.GetReports())
	})
}

// ReportIDs passes the ids that a shard's snapshot covers to restore, in order and a few megabytes at a time.
func (s *Store) ReportIDs(ctx context.Context, l Lease, restore func(ids []byte) error) error {
	return s.pages(ctx, l, "pawpaw_report_ids", restore)
}

var errPageFull = errors.New("the page is full")

// pages joins a table's rows into pages, and holds no connection while visit runs.
func (s *Store) pages(ctx context.Context, l Lease, table string, visit func([]byte) error) error {
	const enough = 4 << 20
	for after := int64(-1); ; {
		var page []byte
		add := func(rows *sql.Rows) error {
			var content sql.RawBytes
			if err := rows.Scan(&after, &content); err != nil {
				return err
			}
			if page = append(page, content...); len(page) >= enough {
				return errPageFull
			}
			return nil
		}
		err := s.in(l.journal, func(db *Store) error {
			return db.each(ctx, add, `SELECT position, content FROM `+table+` WHERE run = ?1 AND shard = ?2 AND position > ?3 ORDER BY position LIMIT 256`, l.Run[:], l.Shard, after)
		})
		if err != nil && !errors.Is(err, errPageFull) || len(page) == 0 {
			return err
		}
		if err := visit(page); err != nil {
			return err
		}
	}
}

// Snapshot covers all of a shard's reports so far.
type Snapshot struct {
	Sealed  []byte
	Reports uint64
	// NewIDs are those of the reports in the journal, end to end.
	NewIDs []byte
	Cut    Cut
}

// SaveSnapshot replaces a shard's snapshot, and empties its journal.
func (s *Store) SaveSnapshot(ctx context.Context, l Lease, snapshot Snapshot) error {
	before := snapshot.Reports - uint64(len(snapshot.NewIDs)/report.IDSize)
	save := func(t *txn) error {
		err := t.mustChange(`UPDATE `+l.head()+` SET covered = reports, cut = ?6 WHERE run = ?1 AND shard = ?2 AND epoch = ?3 AND reports = ?4 AND covered = ?5`,
			l.Run[:], l.Shard, l.epoch, snapshot.Reports, before, int64(snapshot.Cut))
		if err == nil && len(snapshot.NewIDs) > 0 {
			err = t.exec(`INSERT INTO pawpaw_report_ids (run, shard, position, content) VALUES (?1, ?2, ?3, ?4)`, l.Run[:], l.Shard, before, snapshot.NewIDs)
		}
		if err == nil {
			err = t.exec(`DELETE FROM pawpaw_journal WHERE run = ?1 AND shard = ?2`, l.Run[:], l.Shard)
		}
		if err != nil {
			return err
		}
		return t.putBlob(l.Run, snapshotName(l.Shard), snapshot.Sealed)
	}
	if err := s.in(l.journal, func(db *Store) error { return db.write(ctx, save) }); err != nil || l.journal == 0 {
		return err
	}
	return s.follow(ctx, l, Shard{Reports: snapshot.Reports, Covered: snapshot.Reports, Cut: snapshot.Cut})
}

// Snapshot returns a shard's sealed snapshot, which covers at least what the shard says. It is empty if there is none.
func (s *Store) Snapshot(ctx context.Context, run plan.RunID, shard Shard) (sealed []byte, err error) {
	err = s.in(shard.Journal, func(db *Store) error {
		if shard.Journal > 0 {
			covered, err := one[uint64](ctx, db, `SELECT coalesce(max(covered), 0) FROM pawpaw_journal_heads WHERE run = ?1 AND shard = ?2`, run[:], shard.Index)
			if err != nil {
				return err
			} else if covered < shard.Covered {
				return fmt.Errorf("the snapshot is damaged: it has %d of %d acknowledged reports", covered, shard.Covered)
			}
		}
		sealed, err = db.blob(ctx, run, snapshotName(shard.Index))
		return err
	})
	return sealed, err
}

func snapshotName(shard uint32) string { return fmt.Sprint("snapshot ", shard) }

// ForgetIDs deletes some of the report ids of runs that have ended or been deleted.
func (s *Store) ForgetIDs(ctx context.Context) (done bool, err error) {
	const rows = 100
	err = s.write(ctx, func(t *txn) error {
		deleted, err := t.changed(`DELETE FROM pawpaw_report_ids WHERE (run, shard, position) IN (SELECT run, shard, position
			FROM pawpaw_report_ids WHERE NOT EXISTS (SELECT 1 FROM pawpaw_runs WHERE id = run AND state = 'collecting') LIMIT ?1)`, rows)
		done = deleted < rows
		return err
	})
	return done, err
}
