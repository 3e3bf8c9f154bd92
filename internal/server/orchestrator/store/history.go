package store

import (
	"context"
	"database/sql"
	"slices"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
)

// Progress is how many reports a query had at a time, over all its runs.
type Progress struct {
	At      time.Time
	Reports uint64
}

// RecordProgress notes each query's count of reports, if it has changed. The time
// between notes is at least a hundredth of the query's age, so with a call each
// second a year makes under 1,400 of them.
func (s *Store) RecordProgress(ctx context.Context, now time.Time) error {
	type tally struct {
		query, serial                  string
		submitted, noted, had, reports int64
		ended                          bool
	}
	tallies, err := all(ctx, s, func(rows *sql.Rows) (t tally, err error) {
		err = rows.Scan(&t.query, &t.serial, &t.submitted, &t.noted, &t.had, &t.reports, &t.ended)
		return t, err
	}, `SELECT name, serial, submitted, coalesce(p.at, submitted), coalesce(p.reports, 0),
			coalesce((SELECT t.reports FROM pawpaw_totals t WHERE t.query = name), 0) +
			(SELECT CAST(coalesce(sum(s.reports), 0) AS BIGINT) FROM pawpaw_runs r JOIN pawpaw_shards s ON s.run = r.id WHERE r.settled = 0 AND r.query = name),
			(stopped OR NOT repeats) AND NOT EXISTS (SELECT 1 FROM pawpaw_runs r WHERE r.settled = 0 AND r.query = name AND state = 'collecting')
		FROM pawpaw_queries LEFT JOIN pawpaw_progress p ON p.query = name AND p.at = (SELECT max(at) FROM pawpaw_progress WHERE query = name)
		WHERE NOT charted ORDER BY name`)
	at := toMillis(now)
	tallies = slices.DeleteFunc(tallies, func(t tally) bool {
		return !t.ended && (t.reports == t.had || at-t.noted < max(at-t.submitted, 0)/100)
	})
	if err != nil || len(tallies) == 0 {
		return err
	}
	return s.write(ctx, func(t *txn) error {
		for _, q := range tallies {
			// The query may have been deleted since.
			there, err := t.changed(`UPDATE pawpaw_queries SET charted = charted OR ?3 WHERE name = ?1 AND serial = ?2`, q.query, q.serial, q.ended)
			if there > 0 {
				// If the clock steps back, the newest note is updated, and the notes stay in order.
				err = t.exec(`INSERT INTO pawpaw_progress (query, at, reports) VALUES (?1, ?2, ?3)
					ON CONFLICT (query, at) DO UPDATE SET reports = excluded.reports`, q.query, max(at, q.noted), q.reports)
			}
			if err != nil {
				return err
			}
		}
		return nil
	})
}

// ProgressOf returns a query's notes, oldest first.
func (s *Store) ProgressOf(ctx context.Context, query string) ([]Progress, error) {
	return all(ctx, s, func(rows *sql.Rows) (p Progress, err error) {
		var at int64
		err = rows.Scan(&at, &p.Reports)
		p.At = fromMillis(at)
		return p, err
	}, `SELECT at, reports FROM pawpaw_progress WHERE query = ?1 ORDER BY at`, storable(query))
}

// Publication is when one release was published.
type Publication struct {
	Run                    plan.RunID
	Number                 uint32
	WindowStart, Published time.Time
}

// Publications returns the releases of a range of a query's windows, by window and number.
func (s *Store) Publications(ctx context.Context, query string, r Range) ([]Publication, error) {
	return s.publications(ctx, query, r, `window_start, number`)
}

// NewestPublication returns the last of a query's Publications, or ErrNotFound.
func (s *Store) NewestPublication(ctx context.Context, query string) (Publication, error) {
	return first(s.publications(ctx, query, Range{}, `window_start DESC, number DESC LIMIT 1`))
}

func (s *Store) publications(ctx context.Context, query string, r Range, order string) ([]Publication, error) {
	from, to := r.millis()
	return all(ctx, s, func(rows *sql.Rows) (p Publication, err error) {
		var id []byte
		var start, published int64
		err = rows.Scan(&id, &p.Number, &start, &published)
		copy(p.Run[:], id)
		p.WindowStart, p.Published = fromMillis(start), fromMillis(published)
		return p, err
	}, `SELECT id, number, window_start, published FROM pawpaw_runs JOIN pawpaw_releases ON run = id
		WHERE query = ?1 AND window_start BETWEEN ?2 AND ?3 ORDER BY `+order, storable(query), from, to)
}

// Source returns a query's file.
func (s *Store) Source(ctx context.Context, query string) ([]byte, error) {
	return one[[]byte](ctx, s, `SELECT source FROM pawpaw_queries WHERE name = ?1`, storable(query))
}

// QueriesWithAlerts returns the queries that have some, oldest first.
func (s *Store) QueriesWithAlerts(ctx context.Context) ([]Query, error) {
	return all(ctx, s, scanQuery, selectQueries+`AND length(alerts) > 0 ORDER BY submitted, name`)
}
