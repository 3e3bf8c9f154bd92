package store

import (
	"context"
	"fmt"
	"net/url"
	"sync/atomic"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
)

const checkEvery = 500 * time.Millisecond

// A journalDB is a node's link to a journal database. It checks the database in the background,
// so that work for one that is down fails at once, and takes nothing from the others.
type journalDB struct {
	label
	url, node string

	// db is nil until the database has first answered.
	db atomic.Pointer[Store]
	// outcome is that of the newest check. It is nil, and checked is open, until there has been one.
	outcome atomic.Pointer[error]
	checked chan struct{}
	stop    func()
}

// nameOf returns a URL's host and database, without the password.
func nameOf(address string) string {
	u, err := url.Parse(address)
	if err != nil {
		return "an unreadable URL"
	}
	return u.Host + u.Path
}

func (j *journalDB) blame(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("journal database %d (%s): %w", j.number, nameOf(j.url), err)
}

func (j *journalDB) startWatch() {
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan struct{})
	j.checked, j.stop = make(chan struct{}), func() { cancel(); <-done }
	if j.db.Load() != nil {
		j.note(nil) // it has just been enrolled
	}
	go func() {
		defer close(done)
		for ctx.Err() == nil {
			j.note(j.check(ctx))
			select {
			case <-ctx.Done():
			case <-time.After(checkEvery):
			}
		}
	}()
}

func (j *journalDB) note(outcome error) {
	if j.outcome.Swap(&outcome) == nil {
		close(j.checked)
	}
}

func (j *journalDB) check(ctx context.Context) error {
	if j.db.Load() == nil {
		db, err := OpenPostgres(ctx, j.url, j.node)
		if err != nil {
			return err
		}
		j.db.Store(db)
	}
	db := j.db.Load()
	found, err := db.label(ctx)
	// A database that has been swapped for an empty one has not even the table.
	if err != nil && codeOf(err) != undefinedTable {
		return err
	}
	if err := found.mustBe(j.label); err != nil {
		return err
	}
	return db.Ping(ctx)
}

func (j *journalDB) awaitCheck(ctx context.Context) error {
	select {
	case <-j.checked:
	case <-ctx.Done():
	}
	return j.trouble()
}

func (j *journalDB) trouble() error {
	if outcome := j.outcome.Load(); outcome != nil {
		return j.blame(*outcome)
	}
	return j.blame(errSilent)
}

func (j *journalDB) close() error {
	if j.stop != nil {
		j.stop()
	}
	if db := j.db.Load(); db != nil {
		return db.Close()
	}
	return nil
}

// Reachable returns what keeps this node from a journal database, or nil. Zero is the main database, which it does not check.
func (s *Store) Reachable(number int) error {
	switch {
	case number == 0:
		return nil
	case number > len(s.journals):
		return hint.With(fmt.Errorf("this node was not given journal database %d", number), sameList)
	}
	return s.journals[number-1].trouble()
}

// in does some work in the database of a number.
func (s *Store) in(number int, work func(db *Store) error) error {
	if number == 0 {
		return work(s)
	}
	if err := s.Reachable(number); err != nil {
		return err
	}
	j := s.journals[number-1]
	return j.blame(work(j.db.Load()))
}

// createIn is a write that adds a journal or a table. Either would start empty in the wrong database, so it reads the label first.
func (s *Store) createIn(ctx context.Context, number int, change func(*txn) error) error {
	return s.in(number, func(db *Store) error {
		if number > 0 {
			change = s.journals[number-1].labelled(change)
		}
		return db.write(ctx, change)
	})
}

func (l label) labelled(change func(*txn) error) func(*txn) error {
	return func(t *txn) error {
		var right bool
		if err := t.row(`SELECT EXISTS (SELECT 1 FROM pawpaw_database_label WHERE id = ?1)`, l.id).Scan(&right); err != nil {
			return err
		} else if !right {
			return label{}.mustBe(l)
		}
		return change(t)
	}
}
