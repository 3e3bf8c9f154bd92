package store

import (
	"context"
	"database/sql"
	"errors"
	"strings"
	"time"

	"github.com/pressly/goose/v3"

	"github.com/pawpaw-fa/pawpaw/internal/recipe/schema"
)

// A dialect is what differs between the two databases.
type dialect struct {
	goose goose.Dialect
	// statements and migrations rewrite the store's own SQL.
	statements, migrations *strings.Replacer
	// parameter starts a numbered argument.
	parameter string
	// ping changes nothing, and fails unless the database is fit for use.
	ping string
	// tableExists looks for the name in its argument.
	tableExists string
	outputTypes map[schema.Type]string
	// silence is how long the database may say nothing before it counts as cut off. Zero: for ever.
	silence time.Duration
}

var errSilent error = awayError{errors.New("the database does not answer")}

// watch returns a context that ends after a silence, and a function that restarts the wait.
func (d *dialect) watch(ctx context.Context) (_ context.Context, heard, stop func()) {
	if d.silence == 0 {
		return ctx, func() {}, func() {}
	}
	ctx, cancel := context.WithCancelCause(ctx)
	timer := time.AfterFunc(d.silence, func() { cancel(errSilent) })
	return ctx, func() { timer.Reset(d.silence) }, func() { timer.Stop(); cancel(nil) }
}

func explain(ctx context.Context, err error) error {
	if err != nil && errors.Is(context.Cause(ctx), errSilent) {
		return errSilent
	}
	return advise(err)
}

// each passes every row of a query to visit. Here and below, arguments are
// untyped because database/sql's are.
func (s *Store) each(ctx context.Context, visit func(*sql.Rows) error, query string, args ...any) error {
	ctx, heard, stop := s.dialect.watch(ctx)
	defer stop()
	rows, err := s.db.QueryContext(ctx, s.dialect.statements.Replace(query), args...)
	if err != nil {
		return explain(ctx, err)
	}
	defer rows.Close()
	for ; rows.Next(); heard() {
		if err := visit(rows); err != nil {
			return err
		}
	}
	return explain(ctx, rows.Err())
}

func all[T any](ctx context.Context, s *Store, scan func(*sql.Rows) (T, error), query string, args ...any) (items []T, err error) {
	err = s.each(ctx, func(rows *sql.Rows) error {
		item, err := scan(rows)
		items = append(items, item)
		return err
	}, query, args...)
	if err != nil {
		return nil, err
	}
	return items, nil
}

func scanOne[T any](rows *sql.Rows) (v T, err error) {
	err = rows.Scan(&v)
	return v, err
}

// one returns the one value of a look-up.
func one[T any](ctx context.Context, s *Store, query string, args ...any) (T, error) {
	return first(all(ctx, s, scanOne[T], query, args...))
}

func first[T any](items []T, err error) (item T, _ error) {
	if err == nil && len(items) == 0 {
		err = ErrNotFound
	}
	if err != nil {
		return item, err
	}
	return items[0], nil
}

// A changeError says which change of a transaction failed, while the database itself still answered.
type changeError struct {
	error
	index int
}

func (e *changeError) Unwrap() error { return e.error }

// transact applies some changes in one transaction.
func (s *Store) transact(changes ...func(*txn) error) (err error) {
	defer func() { s.fullness.note(err) }()
	ctx, heard, stop := s.dialect.watch(context.Background())
	defer stop()
	tx, err := s.db.BeginTx(ctx, nil)
	if err != nil {
		return explain(ctx, err)
	}
	t := &txn{ctx: ctx, heard: heard, tx: tx, dialect: s.dialect, prepared: map[string]*sql.Stmt{}}
	if failed, err := t.apply(changes); err != nil {
		if tx.Rollback() != nil {
			return explain(ctx, err)
		}
		return &changeError{advise(err), failed}
	}
	heard()
	return explain(ctx, tx.Commit())
}

// txn is a transaction under way.
type txn struct {
	ctx      context.Context
	heard    func()
	tx       *sql.Tx
	dialect  *dialect
	prepared map[string]*sql.Stmt
	// change is the place of the one being applied, and spends are by table.
	change int
	spends map[string][]spend
}

func (t *txn) apply(changes []func(*txn) error) (failed int, err error) {
	for t.change = range changes {
		if err := changes[t.change](t); err != nil {
			return t.change, err
		}
	}
	return t.flushSpends()
}

// changed runs a statement and returns how many rows it changed.
func (t *txn) changed(query string, args ...any) (int64, error) {
	res, err := t.verbatim(t.dialect.statements.Replace(query), args...)
	if err != nil {
		return 0, err
	}
	return res.RowsAffected()
}

// verbatim runs a statement that holds a user's names, which must not be rewritten.
func (t *txn) verbatim(query string, args ...any) (_ sql.Result, err error) {
	if t.heard(); t.dialect == postgres {
		return t.tx.ExecContext(t.ctx, query, args...) // its driver keeps prepared statements itself
	}
	stmt, ok := t.prepared[query]
	if !ok {
		if stmt, err = t.tx.PrepareContext(t.ctx, query); err != nil { // it ends with the transaction
			return nil, err
		}
		t.prepared[query] = stmt
	}
	return stmt.ExecContext(t.ctx, args...)
}

func (t *txn) exec(query string, args ...any) error {
	_, err := t.changed(query, args...)
	return err
}

// row runs a query of one row.
func (t *txn) row(query string, args ...any) *sql.Row {
	t.heard()
	return t.tx.QueryRowContext(t.ctx, t.dialect.statements.Replace(query), args...)
}
