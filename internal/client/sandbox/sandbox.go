// Package sandbox runs an analyst's SQL over one device's rows.
//
// The SQL never touches the device's store. It runs in a private in-memory
// database that holds a copy of the exposed columns of the window's rows, so
// there is nothing else for it to find.
package sandbox

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/ncruces/go-sqlite3"

	"github.com/pawpaw-fa/pawpaw/internal/recipe/schema"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/sqlitex"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
)

// Limits bound one query. A zero field takes its default.
type Limits struct {
	// Time covers running the SQL and what a Sink does with its result. Compiling
	// has as long again. Copying the rows from the Source does not count.
	Time time.Duration
	// Memory covers the copied rows, SQLite's work and the Sink, together.
	Memory int64
	// Rows bounds the result.
	Rows int
}

// Defaults for Limits.
const (
	DefaultTime   = 2 * time.Second
	DefaultMemory = 32 << 20
	DefaultRows   = 100_000
)

// Errors for a query that goes past its limits.
var (
	ErrTime   = errors.New("the SQL ran out of time")
	ErrMemory = errors.New("the SQL ran out of memory")
	ErrRows   = errors.New("the SQL returned too many rows")
)

// ErrFailed wraps an error that the SQL met while it ran. SQLite's words for it may quote a row.
var ErrFailed = errors.New("the SQL failed")

// Source passes each row of a table to add, with the table's columns in order.
// The row is not kept, so the source may use its slice again.
type Source func(ctx context.Context, table schema.Table, add func(row []value.Value) error) error

// A Sandbox is used by one goroutine at a time, and can serve one device after another.
type Sandbox struct {
	tables []schema.Table
	limits Limits
	source Source
	clock  clock
	// db is nil until it is needed, and again after a failure.
	db *database
}

// New returns a sandbox over empty tables.
func New(tables []schema.Table, limits Limits) *Sandbox {
	const leastMemory, mostMemory = 1 << 20, 1 << 30
	return &Sandbox{tables: tables, limits: Limits{
		Time:   cmp.Or(limits.Time, DefaultTime),
		Memory: min(max(cmp.Or(limits.Memory, DefaultMemory), leastMemory), mostMemory),
		Rows:   cmp.Or(limits.Rows, DefaultRows),
	}}
}

// Close frees the sandbox's memory.
func (s *Sandbox) Close() {
	if s.db != nil {
		s.db.close()
		s.db = nil
	}
}

// Use replaces the rows. Each table is read from source when a query first needs it.
func (s *Sandbox) Use(source Source) {
	s.source = source
	if s.db != nil && s.db.empty() != nil {
		s.Close()
	}
}

// SetTime replaces Limits.Time for the queries that follow.
func (s *Sandbox) SetTime(d time.Duration) { s.limits.Time = d }

// SetClock gives the SQL its 'now', and the zone of 'localtime' and 'utc'.
// A zero time stands for the real clock, and a nil zone for time.Local.
func (s *Sandbox) SetClock(now time.Time, zone *time.Location) { s.clock = clock{now, zone} }

// Describe compiles sql and returns its result columns. It reads no rows, so its
// outcome says nothing about them. A fault in the SQL is an *Error.
func (s *Sandbox) Describe(ctx context.Context, sql string) (columns []Column, err error) {
	if s.db != nil && s.db.statements[sql] != nil {
		return s.db.statements[sql].columns, nil
	}
	err = s.withDatabase(s.share(0), sql, func() error {
		stmt, err := s.prepare(ctx, sql)
		if err == nil {
			columns = stmt.columns
		}
		return err
	})
	return columns, err
}

func (s *Sandbox) prepare(ctx context.Context, sql string) (*statement, error) {
	if ctx.Err() != nil {
		return nil, ErrTime
	}
	if stmt, ok := s.db.statements[sql]; ok {
		return stmt, nil
	}
	ctx, cancel := context.WithTimeout(ctx, s.limits.Time)
	defer cancel()
	stmt, err := s.db.prepare(ctx, sql)
	switch {
	case errors.Is(err, sqlitex.ErrPanic), errors.Is(err, ErrMemory):
		s.Close()
		return nil, ErrMemory
	case err != nil && ctx.Err() != nil:
		return nil, ErrTime
	}
	return stmt, err
}

// Run passes the result columns of sql at the given positions to a sink. It may
// return a little after its deadline, because SQLite stops only between steps.
// A query that needs much memory may start again, once, with its whole time.
func (s *Sandbox) Run(ctx context.Context, sql string, columns []int, sink Sink) error {
	sink.Reset()
	share, atRest := s.share(sink.Need(s.limits.Rows)), sink.ToFinish()
	return s.withDatabase(share, sql, func() error {
		defer s.release(sink)
		stmt, err := s.prepare(ctx, sql)
		if err != nil {
			return err
		}
		s.db.newFor = ""
		if err := s.db.load(ctx, stmt.tables, s.source); err != nil {
			s.Close()
			return explain(ctx, err)
		}
		ctx, cancel := context.WithTimeout(ctx, s.limits.Time)
		defer cancel()
		s.db.clock = s.clock.read()
		if err := s.db.run(ctx, stmt, columns, s.limits.Rows, share.sink, sink); err != nil {
			s.Close()
			return explain(ctx, err)
		}
		// An empty report has its cost too, which no limit can save.
		if size := sink.Held() + sink.ToFinish(); size > share.sink {
			if s.Close(); size > max(s.limits.Memory, atRest+share.sink) {
				return ErrMemory
			}
		}
		return explain(ctx, sink.Finish(ctx))
	})
}

func explain(ctx context.Context, err error) error {
	switch {
	case err == nil:
		return nil
	case errors.Is(err, sqlitex.ErrPanic), errors.Is(err, sqlite3.NOMEM):
		return ErrMemory
	case ctx.Err() != nil:
		return ErrTime
	case errors.Is(err, sqlite3.ERROR), errors.Is(err, sqlite3.TOOBIG), errors.Is(err, sqlite3.MISMATCH), errors.Is(err, sqlite3.AUTH):
		return fmt.Errorf("%w: %s", ErrFailed, sqlitex.Message(err))
	default:
		return err
	}
}
