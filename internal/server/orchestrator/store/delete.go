package store

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/recipe/metric"
)

// Reasons for which a query cannot be deleted.
var (
	ErrOpen       = errors.New("the query has not ended")
	ErrTableInUse = errors.New("its output table cannot be dropped")
)

// DeletedName starts the name under which a deleted query is left for a time.
func DeletedName(query string) string { return query + metric.ProfileMark + "deleted " }

// DeleteQueries frees the names of some queries that have ended, and drops their output tables, all at once.
// Their runs are left for Purge, and their plans and totals for as long after their end as they weigh on devices' budgets.
func (s *Store) DeleteQueries(ctx context.Context, queries []Summary, now time.Time, weighs time.Duration) error {
	return s.write(ctx, func(t *txn) error {
		for _, q := range queries {
			if err := t.deleteQuery(q, now, weighs); err != nil {
				return err
			}
		}
		return nil
	})
}

func (t *txn) deleteQuery(q Summary, now time.Time, weighs time.Duration) error {
	// The update locks the query, so that no run is added to it.
	if err := t.changeOr(ErrNotFound, `UPDATE pawpaw_queries SET stopped = stopped WHERE name = ?1 AND serial = ?2`, q.Name, q.Serial); err != nil {
		return err
	}
	var open bool
	err := t.row(`SELECT repeats AND NOT stopped OR EXISTS (SELECT 1 FROM pawpaw_runs WHERE settled = 0 AND query = name AND state = 'collecting')
		FROM pawpaw_queries WHERE name = ?1`, q.Name).Scan(&open)
	if err != nil {
		return err
	} else if open {
		return ErrOpen
	}
	table, err := t.ownOutput(q.Name)
	if err != nil {
		return err
	}
	if q.Ended.IsZero() {
		q.Ended = now
	}
	if q.Reports == 0 && q.Rejected == (Rejected{}) {
		weighs = 0
	}
	left := DeletedName(q.Name) + rand.Text()
	for _, step := range []struct {
		sql  string
		args []any
	}{
		{`INSERT INTO pawpaw_queries (name, source, plan, output_table, submitted, window_length, repeats, collect_for, release_every, shards, time_zone, stopped, charted, deleted_until)
			SELECT ?2, ?3, plan, '', submitted, window_length, repeats, collect_for, release_every, shards, time_zone, TRUE, TRUE, ?4 FROM pawpaw_queries WHERE name = ?1`,
			[]any{q.Name, left, []byte(" "), toMillis(q.Ended.Add(weighs))}},
		{`UPDATE pawpaw_runs SET query = ?2 WHERE query = ?1`, []any{q.Name, left}},
		{`UPDATE pawpaw_totals SET query = ?2 WHERE query = ?1`, []any{q.Name, left}},
		{`INSERT INTO pawpaw_progress (query, at, reports) VALUES (?1, ?2, 0)`, []any{left, toMillis(q.Ended)}},
		{`DELETE FROM pawpaw_progress WHERE query = ?1`, []any{q.Name}},
		{`DELETE FROM pawpaw_queries WHERE name = ?1`, []any{q.Name}},
	} {
		if err := t.exec(step.sql, step.args...); err != nil {
			return err
		}
	}
	if table == "" {
		return nil
	}
	const dependedOn = "2BP01"
	if _, err = t.verbatim("DROP TABLE IF EXISTS " + quote(table)); codeOf(err) == dependedOn {
		return fmt.Errorf("%w: %w", ErrTableInUse, err)
	}
	return err
}

// Purge removes some of what deleted queries have left.
func (s *Store) Purge(ctx context.Context, now time.Time) (done bool, err error) {
	left, err := all(ctx, s, scanOne[string], `SELECT name FROM pawpaw_queries
		WHERE deleted_until > 0 AND (deleted_until <= ?1 OR EXISTS (SELECT 1 FROM pawpaw_runs WHERE query = name))`, toMillis(now))
	if err != nil {
		return false, err
	}
	for _, name := range left {
		runs, err := s.runs(ctx, `id IN (SELECT id FROM pawpaw_runs WHERE query = ?1 AND settled > 0 LIMIT ?2)`, name, runsAtOnce)
		if err != nil {
			return false, err
		} else if len(runs) > 0 {
			return false, s.dropRuns(ctx, runs, func(*txn, []Run) error { return nil })
		}
		err = s.write(ctx, func(t *txn) error {
			gone, err := t.changed(`DELETE FROM pawpaw_queries WHERE name = ?1 AND deleted_until <= ?2 AND NOT EXISTS (SELECT 1 FROM pawpaw_runs WHERE query = ?1)`, name, toMillis(now))
			if err != nil || gone == 0 {
				return err
			}
			return errors.Join(t.exec(`DELETE FROM pawpaw_totals WHERE query = ?1`, name), t.exec(`DELETE FROM pawpaw_progress WHERE query = ?1`, name))
		})
		if err != nil {
			return false, err
		}
	}
	return true, nil
}
