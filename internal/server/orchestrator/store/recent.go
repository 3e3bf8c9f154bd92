package store

import (
	"bytes"
	"context"
	"database/sql"
	"encoding/json"
	"errors"
	"math"
	"time"

	"github.com/pawpaw-fa/pawpaw/query"
)

// Summary is a query without its plan, the totals of its ended runs, and its open ones.
// Its cost does not grow with the query's age.
type Summary struct {
	Name, Serial string
	Submitted    time.Time
	Schedule     query.Schedule
	// A Deleted query has another name, and is there only for what devices have spent on it.
	Stopped, Deleted bool
	// Ended is zero until the coordinator has seen its last run end.
	Ended time.Time
	Totals
	Open []Run
	// Read has the open runs too, any that are not yet settled, and those that were asked for. Both are oldest first.
	Read []Run

	stored []byte
}

// Continues reports whether more runs are to come.
func (q Summary) Continues() bool { return q.Schedule.Repeat && !q.Stopped }

// ended is when the query's final count was noted, or NULL.
const ended = `(SELECT max(at) FROM pawpaw_progress p WHERE p.query = name AND charted)`

// CountQueries returns how many there are, with those that have lately been deleted.
func (s *Store) CountQueries(ctx context.Context) (int, error) {
	return one[int](ctx, s, `SELECT count(*) FROM pawpaw_queries`)
}

// RecentQueries returns the queries that had not ended by a time, oldest first.
func (s *Store) RecentQueries(ctx context.Context, since time.Time) ([]Summary, error) {
	return s.summaries(ctx, `(NOT charted OR `+ended+` >= ?1)`, []any{toMillis(since)}, `settled = 0`)
}

// RepeatingQueries returns those that have more runs to come.
func (s *Store) RepeatingQueries(ctx context.Context) ([]Summary, error) {
	return s.summaries(ctx, `repeats AND NOT stopped`, nil, `settled = 0`)
}

// Summary returns one query's. It reads the oldest and newest runs, and those in a range.
func (s *Store) Summary(ctx context.Context, name string, r Range) (Summary, error) {
	from, to := r.millis()
	return first(s.summaries(ctx, `name = ?1`, []any{storable(name)}, `id IN (SELECT id FROM pawpaw_runs WHERE settled = 0 AND query = ?1
		UNION SELECT id FROM pawpaw_runs WHERE query = ?1 AND window_start BETWEEN ?2 AND ?3
		UNION SELECT id FROM pawpaw_runs WHERE query = ?1 AND window_start IN (
			(SELECT min(window_start) FROM pawpaw_runs WHERE query = ?1), (SELECT max(window_start) FROM pawpaw_runs WHERE query = ?1)))`, storable(name), from, to))
}

// summaries reads the totals before and after the runs, and tries again for a query if a run of
// its was settled in between.
func (s *Store) summaries(ctx context.Context, whichQueries string, queryArgs []any, whichRuns string, args ...any) ([]Summary, error) {
	heads := func() ([]Summary, error) {
		return all(ctx, s, scanSummary, `SELECT name, serial, submitted, coalesce(`+ended+`, 0), window_length, repeats, collect_for, shards, stopped, deleted_until > 0, time_zone, content
			FROM pawpaw_queries LEFT JOIN pawpaw_totals ON query = name WHERE `+whichQueries+` ORDER BY submitted, name`, queryArgs...)
	}
	before, err := heads()
	if err != nil {
		return nil, err
	}
	runs, err := s.runs(ctx, whichRuns, args...)
	if err != nil {
		return nil, err
	}
	after, err := heads()
	if err != nil {
		return nil, err
	}
	was, byQuery := map[string]Summary{}, map[string][]Run{}
	for _, q := range before {
		was[q.Name] = q
	}
	for _, run := range runs {
		byQuery[run.Query] = append(byQuery[run.Query], run)
	}
	var queries []Summary
	for _, q := range after {
		switch old, known := was[q.Name]; {
		case known && old.Serial == q.Serial && bytes.Equal(old.stored, q.stored):
			err = q.take(byQuery[q.Name])
		case len(after) == 1:
			return s.summaries(ctx, whichQueries, queryArgs, whichRuns, args...)
		default:
			if q, err = s.Summary(ctx, q.Name, NoRuns); errors.Is(err, ErrNotFound) {
				continue
			}
		}
		if err != nil {
			return nil, err
		}
		queries = append(queries, q)
	}
	return queries, nil
}

func scanSummary(rows *sql.Rows) (q Summary, err error) {
	var submitted, end, window, collectFor int64
	err = rows.Scan(&q.Name, &q.Serial, &submitted, &end, &window, &q.Schedule.Repeat, &collectFor, &q.Schedule.Shards, &q.Stopped, &q.Deleted, &q.Schedule.TimeZone, &q.stored)
	q.Submitted, q.Ended = fromMillis(submitted), fromMillis(end)
	q.Schedule.Window, q.Schedule.CollectFor = time.Duration(window)*time.Millisecond, time.Duration(collectFor)*time.Millisecond
	return q, err
}

// take adds the runs that have ended and are not yet settled, so that no reader waits for the coordinator.
func (q *Summary) take(runs []Run) error {
	if len(q.stored) > 0 {
		if err := json.Unmarshal(q.stored, &q.Totals); err != nil {
			return err
		}
	}
	for i, run := range runs {
		if run.State == Collecting {
			q.Open = append(q.Open, run)
		} else if !run.Settled {
			q.add(&runs[i])
		}
	}
	q.Read = runs
	return nil
}

// A Range is the windows that start from one time to another, both included. A zero time sets no limit.
type Range struct{ From, To time.Time }

// NoRuns is a range that holds none.
var NoRuns = Range{From: time.UnixMilli(2), To: time.UnixMilli(1)}

func (r Range) millis() (from, to int64) {
	if from = math.MinInt64; !r.From.IsZero() {
		from = r.From.Add(time.Millisecond - 1).UnixMilli()
	}
	if to = math.MaxInt64; !r.To.IsZero() {
		to = r.To.UnixMilli()
	}
	return from, to
}

// Holds reports whether a run is in the range.
func (r Range) Holds(run Run) bool {
	from, to := r.millis()
	return from <= toMillis(run.WindowStart) && toMillis(run.WindowStart) <= to
}

// RunsIn returns a query's runs in a range, oldest first.
func (s *Store) RunsIn(ctx context.Context, query string, r Range) ([]Run, error) {
	from, to := r.millis()
	return s.runs(ctx, `query = ?1 AND window_start BETWEEN ?2 AND ?3`, storable(query), from, to)
}

// Newest narrows a range to the newest n of a query's runs that have made some number of releases.
// It reports whether that has left any out. An n of zero leaves the range as it is.
func (s *Store) Newest(ctx context.Context, query string, r Range, n, releases uint32) (_ Range, more bool, err error) {
	if n == 0 {
		return r, false, nil
	}
	from, to := r.millis()
	starts, err := all(ctx, s, scanOne[int64], `SELECT window_start FROM pawpaw_runs WHERE query = ?1 AND window_start BETWEEN ?2 AND ?3 AND releases >= ?4
		ORDER BY window_start DESC LIMIT 2 OFFSET ?5`, storable(query), from, to, int64(releases), int64(n)-1)
	if len(starts) == 2 {
		r.From = fromMillis(starts[0])
	}
	return r, len(starts) == 2, err
}
