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
	Time time.Duration
	// Memory covers the copied rows, SQLite's work, and again the result.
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
type Source func(ctx context.Context, table schema.Table, add func(row []value.Value) error) error

// A Sandbox is used by one goroutine at a time, and can serve one device after another.
type Sandbox struct {
	tables []schema.Table
	limits Limits
	source Source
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

// Describe compiles sql and returns its result columns. It reads no rows, so its
// outcome says nothing about them. A fault in the SQL is an *Error.
func (s *Sandbox) Describe(ctx context.Context, sql string) ([]Column, error) {
	ctx, cancel := context.WithTimeout(ctx, s.limits.Time)
	defer cancel()
	stmt, err := s.prepare(ctx, sql)
	if err != nil {
		return nil, err
	}
	return stmt.columns, nil
}

func (s *Sandbox) prepare(ctx context.Context, sql string) (stmt *statement, err error) {
	if ctx.Err() != nil {
		return nil, ErrTime
	}
	if s.db == nil {
		if s.db, err = open(s.tables, s.limits.Memory); err != nil {
			return nil, err
		}
	}
	switch stmt, err = s.db.prepare(ctx, sql); {
	case errors.Is(err, sqlitex.ErrPanic), errors.Is(err, ErrMemory):
		s.Close()
		return nil, ErrMemory
	case err != nil && ctx.Err() != nil:
		return nil, ErrTime
	}
	return stmt, err
}

// Query runs sql and returns the result columns at the given positions. It may
// return a little after its deadline, because SQLite stops only between steps.
func (s *Sandbox) Query(ctx context.Context, sql string, columns []int) (rows [][]value.Value, err error) {
	ctx, cancel := context.WithTimeout(ctx, s.limits.Time)
	defer cancel()
	stmt, err := s.prepare(ctx, sql)
	if err != nil {
		return nil, err
	}
	if err = s.db.load(ctx, stmt.tables, s.source); err == nil {
		rows, err = s.db.run(ctx, stmt, columns, s.limits)
	}
	if err != nil {
		s.Close()
		return nil, explain(ctx, err)
	}
	return rows, nil
}

func explain(ctx context.Context, err error) error {
	switch {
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
