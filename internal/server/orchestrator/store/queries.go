package store

import (
	"cmp"
	"context"
	"database/sql"
	"errors"
	"math"
	"slices"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/recipe/metric"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/schema"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/window"
	"github.com/pawpaw-fa/pawpaw/query"
)

// Reasons for which a query cannot be added.
var (
	ErrNameTaken  = errors.New("the name is taken")
	ErrTableTaken = errors.New("the output table exists")
	ErrOvertaken  = errors.New("another query was added first")
)

// Query is a submitted query.
type Query struct {
	Name string
	// Serial tells it from a deleted query of the same name.
	Serial string
	// Plan has no window. Each run's plan is made from it.
	Plan []byte
	// Table is empty for a profile.
	Table     string
	Submitted time.Time
	Schedule  query.Schedule
	// Alerts is a pawpaw.analyst.v1.Alerts.
	Alerts []byte
	// Stopped is set once it has been closed or cancelled, so that no run is to come.
	Stopped bool
}

// NewProfile is the profile that goes with a new query, and its first run.
type NewProfile struct {
	Query
	Run NewRun
}

// AddQuery stores a query with its file, its first run, its empty output table if it names one, and any profile.
// It was judged beside others, which was CountQueries at the time, and is overtaken if there are now more.
func (s *Store) AddQuery(ctx context.Context, q Query, source []byte, run NewRun, columns []schema.Column, others int, profiles ...NewProfile) error {
	return s.writeRuns(ctx, func(t *txn) error {
		if err := t.addQuery(q, source, run, columns); err != nil {
			return err
		}
		for _, p := range profiles {
			if err := t.addQuery(p.Query, source, p.Run, nil); err != nil {
				return err
			}
		}
		// The update waits for any other node that is adding one, so that the count has it.
		var count int
		if err := errors.Join(t.exec(`UPDATE pawpaw_generation SET generation = generation`), t.row(`SELECT count(*) FROM pawpaw_queries`).Scan(&count)); err != nil {
			return err
		} else if count > others+1+len(profiles) {
			return ErrOvertaken
		}
		return nil
	})
}

func (t *txn) addQuery(q Query, source []byte, run NewRun, columns []schema.Column) error {
	added, err := t.changed(`INSERT INTO pawpaw_queries
			(name, source, plan, output_table, submitted, window_length, repeats, collect_for, release_every, shards, alerts, time_zone, serial)
			VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9, ?10, ?11, ?12, ?13) ON CONFLICT DO NOTHING`,
		q.Name, source, q.Plan, q.Table, toMillis(q.Submitted), q.Schedule.Window.Milliseconds(),
		q.Schedule.Repeat, q.Schedule.CollectFor.Milliseconds(), q.Schedule.ReleaseEvery.Milliseconds(), q.Schedule.Shards, q.Alerts, q.Schedule.TimeZone, q.Serial)
	if err != nil {
		return err
	} else if added == 0 {
		return ErrNameTaken
	}
	if q.Table != "" {
		if err := t.createOutput(q.Table, columns); err != nil {
			return err
		} else if err := t.indexWindows(q.Table, columns); err != nil {
			return err
		}
	}
	return t.addRun(run)
}

const selectQueries = `SELECT name, plan, output_table, submitted, window_length, repeats, collect_for, release_every, shards, alerts, stopped, time_zone, serial
	FROM pawpaw_queries WHERE deleted_until = 0 `

func scanQuery(r *sql.Rows) (q Query, err error) {
	var submitted, window, collectFor, releaseEvery int64
	err = r.Scan(&q.Name, &q.Plan, &q.Table, &submitted, &window, &q.Schedule.Repeat, &collectFor, &releaseEvery, &q.Schedule.Shards, &q.Alerts, &q.Stopped, &q.Schedule.TimeZone, &q.Serial)
	q.Submitted = fromMillis(submitted)
	q.Schedule.Window = time.Duration(window) * time.Millisecond
	q.Schedule.CollectFor = time.Duration(collectFor) * time.Millisecond
	q.Schedule.ReleaseEvery = time.Duration(releaseEvery) * time.Millisecond
	return q, err
}

// Query returns the query of a name.
func (s *Store) Query(ctx context.Context, name string) (Query, error) {
	return first(all(ctx, s, scanQuery, selectQueries+`AND name = ?1`, storable(name)))
}

// Plan returns a query's plan, also if it has been deleted.
func (s *Store) Plan(ctx context.Context, name string) ([]byte, error) {
	return one[[]byte](ctx, s, `SELECT plan FROM pawpaw_queries WHERE name = ?1`, name)
}

// Queries returns the newest n queries that come before one, oldest first, without the profiles that go with them.
// It needs only that one's Submitted and Name. If those are zero it starts with the newest, and an n of zero gives all.
func (s *Store) Queries(ctx context.Context, before Query, n int64) ([]Query, error) {
	queries, err := all(ctx, s, scanQuery, selectQueries+`AND name NOT LIKE ?1 AND (submitted, name) < (?2, ?3) ORDER BY submitted DESC, name DESC LIMIT ?4`,
		metric.ProfileName("%"), cmp.Or(toMillis(before.Submitted), math.MaxInt64), storable(before.Name), cmp.Or(n, math.MaxInt64))
	slices.Reverse(queries)
	return queries, err
}

// NamesFrom returns the names that start with some text, oldest first. Those that deleted queries have left are among them.
func (s *Store) NamesFrom(ctx context.Context, start string) ([]string, error) {
	return all(ctx, s, scanOne[string], `SELECT name FROM pawpaw_queries WHERE substr(name, 1, length(CAST(?1 AS TEXT))) = ?1 ORDER BY submitted, length(name), name`, storable(start))
}

// DueQueries returns the repeating queries for which another window has ended.
func (s *Store) DueQueries(ctx context.Context, now time.Time) (due []Query, err error) {
	// Windows differ in length where the clocks change, which SQL cannot tell. Plans are large, so only the due are read whole.
	type next struct {
		query string
		ends  time.Time
	}
	// An open run whose window has not ended was started by a clock that was ahead, and must not hold up those before it.
	coming, err := all(ctx, s, func(r *sql.Rows) (n next, err error) {
		var length, newest int64
		var zone string
		if err = r.Scan(&n.query, &length, &zone, &newest); err == nil {
			grid := window.NewGrid(time.Duration(length)*time.Millisecond, zone)
			n.ends = grid.EndAfter(grid.EndAfter(time.UnixMilli(newest)))
		}
		return n, err
	}, `SELECT name, window_length, time_zone, coalesce((SELECT window_start FROM pawpaw_runs
			WHERE query = name AND (window_end <= ?1 OR state <> 'collecting') ORDER BY window_start DESC LIMIT 1), submitted - 2 * window_length)
		FROM pawpaw_queries WHERE repeats AND NOT stopped`, toMillis(now))
	for _, n := range coming {
		if n.ends.After(now) {
			continue
		}
		q, err := s.Query(ctx, n.query)
		if errors.Is(err, ErrNotFound) { // it has just been cancelled and deleted
			continue
		} else if err != nil {
			return due, err
		}
		due = append(due, q)
	}
	return due, err
}

// StopQuery records what is to become of the open runs of a query and its profile,
// and that no more are to come. A run keeps the first intent that it was given, unless its close
// is held up or has no aggregator: that may be for good, so it can still be cancelled.
func (s *Store) StopQuery(ctx context.Context, name string, intent Intent) error {
	name = storable(name)
	return s.writeRuns(ctx, func(t *txn) error {
		return errors.Join(
			t.exec(`UPDATE pawpaw_queries SET stopped = TRUE WHERE name IN (?1, ?2)`, name, metric.ProfileName(name)),
			t.exec(`UPDATE pawpaw_runs SET intent = ?2 WHERE settled = 0 AND query IN (?1, ?3) AND state = 'collecting'
				AND (intent = '' OR intent = 'close' AND EXISTS (SELECT 1 FROM pawpaw_shards WHERE run = id AND (trouble <> '' OR
					(build <> '' OR strangers <> '') AND owner NOT IN (SELECT n.id FROM pawpaw_nodes n WHERE alive_until > :now))))`, name, string(intent), metric.ProfileName(name)))
	})
}
