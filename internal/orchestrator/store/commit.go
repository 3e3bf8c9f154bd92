package store

import (
	"context"
	"database/sql"
	"errors"
)

// maxGroup bounds the changes in one transaction.
const maxGroup = 1024

var errClosed = errors.New("the database is closed")

// A committer puts the changes that wait at the same moment into one
// transaction, so that they share one sync to disk.
type committer struct {
	db      *sql.DB
	waiting chan pending
	quit    chan struct{}
	done    chan struct{}
}

type pending struct {
	change func(*txn) error
	result chan error
}

func newCommitter(db *sql.DB) *committer {
	c := &committer{db: db, waiting: make(chan pending), quit: make(chan struct{}), done: make(chan struct{})}
	go c.loop()
	return c
}

// write applies a change atomically. The change may be run more than once. Once
// it has been taken up, write waits for it even if ctx ends, so that the caller
// always learns what happened.
func (c *committer) write(ctx context.Context, change func(*txn) error) error {
	p := pending{change: change, result: make(chan error, 1)}
	select {
	case c.waiting <- p:
		return <-p.result
	case <-ctx.Done():
		return ctx.Err()
	case <-c.quit:
		return errClosed
	}
}

func (c *committer) stop() {
	close(c.quit)
	<-c.done
}

func (c *committer) loop() {
	defer close(c.done)
	for {
		select {
		case p := <-c.waiting:
			c.commit(c.gather(p))
		case <-c.quit:
			return
		}
	}
}

func (c *committer) gather(p pending) []pending {
	group := []pending{p}
	for len(group) < maxGroup {
		select {
		case p := <-c.waiting:
			group = append(group, p)
		default:
			return group
		}
	}
	return group
}

func (c *committer) commit(group []pending) {
	tx, err := c.db.BeginTx(context.Background(), nil)
	if err == nil {
		t := &txn{tx: tx, prepared: map[string]*sql.Stmt{}}
		for i := 0; i < len(group) && err == nil; i++ {
			err = group[i].change(t)
		}
		if err == nil {
			err = tx.Commit()
		} else if _ = tx.Rollback(); len(group) > 1 {
			// One change's failure must not become the others'.
			for i := range group {
				c.commit(group[i : i+1])
			}
			return
		}
	}
	for _, p := range group {
		p.result <- err
	}
}

// txn is a transaction that prepares each statement once. Arguments are
// untyped because database/sql's are.
type txn struct {
	tx       *sql.Tx
	prepared map[string]*sql.Stmt
}

func (t *txn) prepare(query string) (*sql.Stmt, error) {
	if stmt, ok := t.prepared[query]; ok {
		return stmt, nil
	}
	stmt, err := t.tx.PrepareContext(context.Background(), query) // it ends with the transaction
	if err == nil {
		t.prepared[query] = stmt
	}
	return stmt, err
}

// changed runs a statement and returns how many rows it changed.
func (t *txn) changed(query string, args ...any) (int64, error) {
	stmt, err := t.prepare(query)
	if err != nil {
		return 0, err
	}
	res, err := stmt.ExecContext(context.Background(), args...)
	if err != nil {
		return 0, err
	}
	return res.RowsAffected()
}

func (t *txn) exec(query string, args ...any) error {
	_, err := t.changed(query, args...)
	return err
}

// row runs a query of one row.
func (t *txn) row(query string, args ...any) *sql.Row {
	return t.tx.QueryRowContext(context.Background(), query, args...)
}
