package store

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"sync"
	"time"
)

// A journal in a journal database has a head there: its epoch, counts and cut, which change in the
// journal's own transactions. The shard's row in the main database follows the head, and is never ahead of it.

// head returns the table of the row that fences the lease's journal.
func (l Lease) head() string {
	if l.journal == 0 {
		return "pawpaw_shards"
	}
	return "pawpaw_journal_heads"
}

// OpenJournal must come between Claim and any use of the journal. Any append under an older lease has by then
// either happened or never will. It returns the shard's counts and cut.
func (s *Store) OpenJournal(ctx context.Context, l Lease) (sh Shard, err error) {
	const read = `SELECT epoch, reports, covered, cut FROM %s WHERE run = ?1 AND shard = ?2`
	var newest int64
	sh = Shard{Index: l.Shard, Journal: l.journal}
	if l.journal == 0 {
		return first(all(ctx, s, func(rows *sql.Rows) (Shard, error) {
			err := rows.Scan(&newest, &sh.Reports, &sh.Covered, &sh.Cut)
			return sh, err
		}, fmt.Sprintf(read, l.head()), l.Run[:], l.Shard))
	}
	var taken int64
	err = s.createIn(ctx, l.journal, func(t *txn) (err error) {
		taken, err = t.changed(`INSERT INTO pawpaw_journal_heads AS h (run, shard, epoch) VALUES (?1, ?2, ?3)
			ON CONFLICT (run, shard) DO UPDATE SET epoch = ?3 WHERE h.epoch < ?3`, l.Run[:], l.Shard, l.epoch)
		if err != nil {
			return err
		}
		return t.row(fmt.Sprintf(read, l.head()), l.Run[:], l.Shard).Scan(&newest, &sh.Reports, &sh.Covered, &sh.Cut)
	})
	if err != nil {
		return sh, err
	}
	if taken == 0 {
		// If the lease still holds, the main database is from a backup. The next claim must pass the journal's epoch.
		return sh, errors.Join(ErrFenced, s.write(ctx, func(t *txn) error {
			return t.exec(`UPDATE pawpaw_shards SET epoch = ?4 WHERE run = ?1 AND shard = ?2 AND epoch = ?3`, l.Run[:], l.Shard, l.epoch, newest)
		}))
	}
	return sh, s.follow(ctx, l, sh)
}

// follow copies a head to the main database.
func (s *Store) follow(ctx context.Context, l Lease, head Shard) error {
	return s.write(ctx, l.fenced(func(t *txn) error {
		var known uint64
		if err := t.row(`SELECT reports FROM pawpaw_shards WHERE run = ?1 AND shard = ?2`, l.Run[:], l.Shard).Scan(&known); err != nil {
			return err
		} else if known > head.Reports {
			return fmt.Errorf("the journal is damaged: journal database %d has %d of %d acknowledged reports", l.journal, head.Reports, known)
		}
		return t.exec(`UPDATE pawpaw_shards SET reports = ?3, covered = ?4, cut = ?5 WHERE run = ?1 AND shard = ?2`,
			l.Run[:], l.Shard, head.Reports, head.Covered, int64(head.Cut))
	}))
}

// NoteReports brings a shard's count up to its journal's now. TendJournals would do so in a moment.
func (s *Store) NoteReports(ctx context.Context, l Lease, reports uint64) error {
	return s.write(ctx, func(t *txn) error {
		return t.mustChange(`UPDATE pawpaw_shards SET reports = ?4 WHERE run = ?1 AND shard = ?2 AND epoch = ?3`, l.Run[:], l.Shard, l.epoch, reports)
	})
}

// TendJournals copies the journal databases' counts of reports to the main one, deletes what they no longer need,
// and starts to use new ones. It passes over those that are down. Any node may call it, and one at a time is enough.
func (s *Store) TendJournals(ctx context.Context, now time.Time) error {
	if len(s.journals) == 0 {
		return nil
	}
	failures := make([]error, len(s.journals))
	var wg sync.WaitGroup
	for i, j := range s.journals {
		if db := j.db.Load(); j.trouble() == nil {
			wg.Go(func() { failures[i] = j.blame(errors.Join(s.tend(ctx, db), s.dropDays(ctx, db, now))) })
		}
	}
	wg.Wait()
	return errors.Join(append(failures, s.useNewDatabases(ctx, len(s.journals)))...)
}

func (s *Store) tend(ctx context.Context, db *Store) error {
	var runs [][]byte
	var shards, counts []int64
	err := db.each(ctx, func(rows *sql.Rows) error {
		var run []byte
		var shard, count int64
		err := rows.Scan(&run, &shard, &count)
		runs, shards, counts = append(runs, run), append(shards, shard), append(counts, count)
		return err
	}, `SELECT run, shard, reports FROM pawpaw_journal_heads`)
	if err != nil || len(runs) == 0 {
		return err
	}
	err = s.write(ctx, func(t *txn) error {
		// A locked row waits for the next time, so this cannot deadlock with the end of a run.
		return t.exec(`UPDATE pawpaw_shards s SET reports = behind.reports FROM (
				SELECT run, shard, h.reports FROM unnest(?1::bytea[], ?2::bigint[], ?3::bigint[]) h (run, shard, reports)
				JOIN pawpaw_shards known USING (run, shard) WHERE known.reports < h.reports FOR UPDATE OF known SKIP LOCKED
			) behind WHERE s.run = behind.run AND s.shard = behind.shard`, runs, shards, counts)
	})
	if err != nil {
		return err
	}
	// A run is stored before its heads are, so one that is missing now has been deleted.
	over, err := all(ctx, s, scanOne[[]byte], `SELECT DISTINCT run FROM unnest(?1::bytea[]) run
		WHERE NOT EXISTS (SELECT 1 FROM pawpaw_runs WHERE id = run AND state = 'collecting')`, runs)
	const atOnce = 16
	for _, run := range over[:min(len(over), atOnce)] {
		err = errors.Join(err, db.write(ctx, func(t *txn) error { return t.dropJournals(run) }))
	}
	return err
}

// dropJournals deletes some of what a journal database has of a run. The heads go last, as they lead to the rest.
func (t *txn) dropJournals(run []byte) error {
	const rows = 1000
	deleted, err := t.changed(`DELETE FROM pawpaw_report_ids WHERE (run, shard, position) IN
		(SELECT run, shard, position FROM pawpaw_report_ids WHERE run = ?1 LIMIT ?2)`, run, rows)
	if deleted == rows {
		return err
	}
	for _, table := range []string{"pawpaw_journal_heads", "pawpaw_report_ids", "pawpaw_journal", "pawpaw_blobs"} {
		if err == nil {
			err = t.exec(`DELETE FROM `+table+` WHERE run = ?1`, run)
		}
	}
	return err
}
