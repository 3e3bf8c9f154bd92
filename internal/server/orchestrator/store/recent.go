package store

import (
	"context"
	"database/sql"
	"time"

	"github.com/pawpaw-fa/pawpaw/query"
)

// Recent is a query without its plan, and its runs that are open or ended lately.
type Recent struct {
	Name      string
	Submitted time.Time
	Schedule  query.Schedule
	Stopped   bool
	// Ended is zero until the coordinator has seen its last run end.
	Ended time.Time
	Runs  []Run
}

// ended is when the query's final count was noted, or NULL.
const ended = `(SELECT max(at) FROM pawpaw_progress p WHERE p.query = name AND charted)`

// CountQueries returns how many have been submitted.
func (s *Store) CountQueries(ctx context.Context) (int, error) {
	return one[int](ctx, s, `SELECT count(*) FROM pawpaw_queries`)
}

// RecentQueries returns the queries that had not ended by a time, oldest first, each with its runs that had not.
func (s *Store) RecentQueries(ctx context.Context, since time.Time) ([]Recent, error) {
	return s.recent(ctx, `(NOT charted OR `+ended+` >= ?1)`, `state = 'collecting' OR closes = 0 OR closes >= ?1`, toMillis(since))
}

// WholeQuery returns one query with all its runs.
func (s *Store) WholeQuery(ctx context.Context, name string) (Recent, error) {
	return first(s.recent(ctx, `name = ?1`, `TRUE`, storable(name)))
}

// RepeatingRuns returns every run of the queries that have more to come.
func (s *Store) RepeatingRuns(ctx context.Context) ([]Run, error) {
	return s.runs(ctx, `repeats AND NOT stopped`)
}

func (s *Store) recent(ctx context.Context, whichQueries, whichRuns string, args ...any) ([]Recent, error) {
	queries, err := all(ctx, s, func(rows *sql.Rows) (q Recent, err error) {
		var submitted, end, window, collectFor int64
		err = rows.Scan(&q.Name, &submitted, &end, &window, &q.Schedule.Repeat, &collectFor, &q.Schedule.Shards, &q.Stopped, &q.Schedule.TimeZone)
		q.Submitted, q.Ended = fromMillis(submitted), fromMillis(end)
		q.Schedule.Window, q.Schedule.CollectFor = time.Duration(window)*time.Millisecond, time.Duration(collectFor)*time.Millisecond
		return q, err
	}, `SELECT name, submitted, coalesce(`+ended+`, 0), window_length, repeats, collect_for, shards, stopped, time_zone
		FROM pawpaw_queries WHERE `+whichQueries+` ORDER BY submitted, name`, args...)
	if err != nil {
		return nil, err
	}
	runs, err := s.runs(ctx, whichQueries+` AND (`+whichRuns+`)`, args...)
	byQuery := map[string][]Run{}
	for _, run := range runs {
		byQuery[run.Query] = append(byQuery[run.Query], run)
	}
	for i := range queries {
		queries[i].Runs = byQuery[queries[i].Name]
	}
	return queries, err
}
