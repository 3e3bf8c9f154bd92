package store

import (
	"context"
	"crypto/rand"
	"database/sql"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/result"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/schema"
)

// Retention is how long things are kept. Zero is for ever.
type Retention struct{ Windows, Audit time.Duration }

// The settings that hold a Retention, in milliseconds.
const (
	KeepWindows Setting = "keep windows"
	KeepAudit   Setting = "keep audit"
)

// Retention returns what the operator has set.
func (s *Store) Retention(ctx context.Context) (r Retention, _ error) {
	for name, into := range map[Setting]*time.Duration{KeepWindows: &r.Windows, KeepAudit: &r.Audit} {
		var ms int64
		text, err := s.Setting(ctx, name)
		if text != nil {
			ms, err = strconv.ParseInt(string(text), 10, 64)
		}
		if err != nil {
			return Retention{}, err
		}
		*into = time.Duration(ms) * time.Millisecond
	}
	return r, nil
}

// ExpireAudit deletes some of the audit log's entries from before a time.
func (s *Store) ExpireAudit(ctx context.Context, before time.Time) (done bool, err error) {
	const entries = 1000
	// Only from the start, so that the numbers have no gap.
	times, err := all(ctx, s, func(rows *sql.Rows) (e [2]int64, err error) {
		err = rows.Scan(&e[0], &e[1])
		return e, err
	}, `SELECT number, at FROM pawpaw_audit ORDER BY number LIMIT ?1`, entries)
	if kept := slices.IndexFunc(times, func(e [2]int64) bool { return e[1] >= toMillis(before) }); kept >= 0 {
		times = times[:kept]
	}
	if err != nil || len(times) == 0 {
		return err == nil, err
	}
	return len(times) < entries, s.write(ctx, func(t *txn) error {
		return t.exec(`DELETE FROM pawpaw_audit WHERE number <= ?1`, times[len(times)-1][0])
	})
}

// ExpireWindows deletes some of the windows of repeating queries that closed, and made their last release,
// before a time. Each query keeps its newest. It returns how many it deleted, which is zero once it is done.
func (s *Store) ExpireWindows(ctx context.Context, before time.Time) (expired int, err error) {
	const old = `r.query = q.name AND r.window_start < ?1 - q.collect_for AND r.closes < ?1 AND r.settled > 0
		AND r.window_start < (SELECT max(window_start) FROM pawpaw_runs WHERE query = q.name)
		AND NOT EXISTS (SELECT 1 FROM pawpaw_releases p WHERE p.run = r.id AND p.published >= ?1)`
	queries, err := all(ctx, s, scanOne[string], `SELECT name FROM pawpaw_queries q WHERE repeats AND deleted_until = 0 AND EXISTS (SELECT 1 FROM pawpaw_runs r WHERE `+old+`)`, toMillis(before))
	// One query whose table cannot be changed must not keep the others' windows.
	for _, name := range queries {
		if expired >= runsAtOnce {
			break
		}
		runs, failure := s.runs(ctx, `id IN (SELECT r.id FROM pawpaw_queries q, pawpaw_runs r WHERE `+old+` AND q.name = ?2 ORDER BY r.window_start LIMIT ?3)`,
			toMillis(before), name, runsAtOnce)
		if failure == nil {
			failure = s.dropRuns(ctx, runs, func(t *txn, runs []Run) error { return t.expire(runs, before) })
		}
		if failure != nil {
			err = errors.Join(err, fmt.Errorf("expiring windows of %s: %w", name, failure))
		} else {
			expired += len(runs)
		}
	}
	return expired, err
}

// expire takes some runs of one query.
func (t *txn) expire(runs []Run, before time.Time) error {
	name := runs[0].Query
	if err := t.changeTotals(runs, func(t *Totals, run *Run) { t.expire(*run) }); err != nil {
		return err
	}
	if err := t.exec(`DELETE FROM pawpaw_progress WHERE query = ?1 AND at < ?2 AND at < (SELECT max(at) FROM pawpaw_progress WHERE query = ?1)`, name, toMillis(before)); err != nil {
		return err
	}
	table, err := t.ownOutput(name)
	if table == "" {
		return err
	}
	column, starts := quote(result.WindowColumn), make([]string, len(runs))
	for i, run := range runs {
		starts[i] = "'" + run.WindowStart.Format(time.RFC3339Nano) + "'"
	}
	where := fmt.Sprintf("%s IN (%s)", column, strings.Join(starts, ", "))
	if t.dialect != postgres {
		// SQLite has text, with the zone's offset. The comparison of texts is only there for the index.
		where = fmt.Sprintf("%s < '%s' AND julianday(%[1]s) IN (julianday(%[3]s))",
			column, runs[len(runs)-1].WindowStart.AddDate(0, 0, 2).Format(time.DateOnly), strings.Join(starts, "), julianday("))
	}
	_, err = t.verbatim(fmt.Sprintf("DELETE FROM %s WHERE %s", quote(table), where))
	return err
}

// indexWindows lets a repeating query's windows expire without a scan of its output table.
func (t *txn) indexWindows(table string, columns []schema.Column) error {
	if !slices.Contains(columns, schema.Column{Name: result.WindowColumn, Type: Timestamp}) {
		return nil
	}
	_, err := t.verbatim(fmt.Sprintf("CREATE INDEX %s ON %s (%s)", quote("pawpaw_windows_"+strings.ToLower(rand.Text())), quote(table), quote(result.WindowColumn)))
	return err
}

// dropRuns deletes settled runs with all that they hold, and passes also those that no other node had deleted first.
func (s *Store) dropRuns(ctx context.Context, runs []Run, also func(*txn, []Run) error) (err error) {
	// Their journals and snapshots went when they ended. Their reports' ids may still wait for the next sweep.
	for done := len(runs) == 0; !done; {
		if done, err = s.ForgetIDs(ctx); err != nil {
			return err
		}
	}
	return s.write(ctx, func(t *txn) error {
		runs, err := t.lockRuns(runs, `UPDATE pawpaw_runs SET settled = settled WHERE id = ?1`)
		if err != nil || len(runs) == 0 {
			return err
		}
		for _, run := range runs {
			for _, from := range []string{"releases WHERE run", "blobs WHERE run", "run_plans WHERE run", "shards WHERE run", "runs WHERE id"} {
				if err := t.exec(`DELETE FROM pawpaw_`+from+` = ?1`, run.ID[:]); err != nil {
					return err
				}
			}
			if err := t.exec(`UPDATE pawpaw_keeper_records SET due = ?2 WHERE run = ?1`, run.ID[:], run.mayRestartUntil()); err != nil {
				return err
			}
		}
		return also(t, runs)
	})
}

// DueRecords returns some of the runs that a build's keepers are to forget by now, or by TrustedTime if that is earlier.
func (s *Store) DueRecords(ctx context.Context, b Build, now time.Time) ([]plan.RunID, error) {
	clock, _, err := s.readings(ctx, now)
	if err != nil {
		return nil, err
	}
	return all(ctx, s, scanRunID, `SELECT run FROM pawpaw_keeper_records r, pawpaw_current_build c
		WHERE due < ?1 AND (r.build = ?3 OR r.build = '' AND c.build = ?3) ORDER BY due LIMIT ?2`, min(clock.Trusted, toMillis(now)), runsAtOnce, string(b))
}

func scanRunID(rows *sql.Rows) (id plan.RunID, err error) {
	var stored []byte
	err = rows.Scan(&stored)
	copy(id[:], stored)
	return id, err
}

// RecordsForgotten notes that the keepers have forgotten some runs.
func (s *Store) RecordsForgotten(ctx context.Context, runs []plan.RunID) error {
	return s.forEachRun(ctx, runs, `DELETE FROM pawpaw_keeper_records WHERE run = ?1`)
}

func (s *Store) forEachRun(ctx context.Context, runs []plan.RunID, statement string) error {
	if len(runs) == 0 {
		return nil
	}
	return s.write(ctx, func(t *txn) error {
		for _, id := range runs {
			if err := t.exec(statement, id[:]); err != nil {
				return err
			}
		}
		return nil
	})
}
