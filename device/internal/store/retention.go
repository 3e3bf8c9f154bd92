package store

import (
	"context"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
)

const (
	// recordOverhead is about what SQLite adds to a record's data.
	recordOverhead = 24
	// trimStep is how many bytes are written between checks of the size.
	trimStep = 32 << 10
	pageSize = 4096
)

// A clock relates the device's clock, which can jump, to the steady time that
// rows are stamped with, which never goes back. All are Unix milliseconds.
type clock struct {
	steady, wall int64
	// expired is the steady time at which old rows were last deleted.
	expired int64
}

// advance moves the clock to a new wall time. While the wall is behind, steady
// time follows its steps, so rows go on ageing. A jump forward ages them early,
// which is the safe way to be wrong.
func (c clock) advance(wall int64) clock {
	step, behind := wall-c.wall, c.steady-wall
	switch {
	case behind <= 0:
		c.steady = wall
	case step > 0 && step <= behind:
		c.steady += step
	}
	// Otherwise the wall has gone back, or has leapt most of the way to steady time, as when it is put right.
	c.wall = wall
	return c
}

func (r *Rows) storedClock() (c clock, err error) {
	err = r.each("SELECT steady, wall, expired FROM facts", nil, func(row []value.Value) error {
		c = clock{steady: row[0].Int(), wall: row[1].Int(), expired: row[2].Int()}
		return nil
	})
	return c, err
}

func (r *Rows) readClock() (clock, error) {
	stored, err := r.storedClock()
	return stored.advance(r.config.Now().UnixMilli()), err
}

// tick is readClock inside a write. It stores the clock only now and then, to keep appending cheap.
func (r *Rows) tick() (clock, error) {
	stored, err := r.storedClock()
	if err != nil {
		return stored, err
	}
	c := stored.advance(r.config.Now().UnixMilli())
	if step := c.wall - stored.wall; step < 0 || step > time.Second.Milliseconds() {
		err = r.exec("UPDATE facts SET steady = ?, wall = ?", value.Int(c.steady), value.Int(c.wall))
	}
	return c, err
}

// Expire deletes the rows that are past their retention or over the size cap.
// It visits every record, so it also finds most damage.
func (r *Rows) Expire(ctx context.Context) error {
	err := r.write(ctx, func() error {
		c, err := r.tick()
		if err != nil {
			return err
		}
		if err := r.expire(c); err != nil {
			return err
		}
		return r.trim()
	})
	if err != nil {
		return err
	}
	// Until a checkpoint, the main file still holds the deleted rows.
	return r.use(ctx, func() error { return r.exec("PRAGMA wal_checkpoint(passive)") })
}

// ExpireIfDue is Expire, at most once an hour.
func (r *Rows) ExpireIfDue(ctx context.Context) error {
	var c clock
	err := r.use(ctx, func() (err error) {
		c, err = r.readClock()
		return err
	})
	if err != nil || !c.expiryDue() {
		return err
	}
	return r.Expire(ctx)
}

func (c clock) expiryDue() bool { return c.steady-c.expired > time.Hour.Milliseconds() }

func (r *Rows) expire(c clock) error {
	err := r.exec("DELETE FROM records WHERE at <= ?", value.Int(c.steady-MaxRetention.Milliseconds()))
	for table := range r.config.Retention {
		if err == nil {
			err = r.exec("DELETE FROM records WHERE at <= ? AND layout IN (SELECT id FROM layouts WHERE name = ?)",
				value.Int(c.steady-r.retention(table)), value.Text(table))
		}
	}
	if err != nil {
		return err
	}
	return r.exec("UPDATE facts SET expired = ?", value.Int(c.steady))
}

// trim deletes the rows that were stored first, until the rest fit.
func (r *Rows) trim() error {
	for {
		pages, err := r.number("PRAGMA page_count")
		if err != nil || pages*pageSize <= r.config.MaxBytes {
			return err
		}
		free, err := r.number("PRAGMA freelist_count")
		if err != nil || (pages-free)*pageSize <= r.config.MaxBytes {
			return err
		}
		const few = 16
		err = r.exec("DELETE FROM records WHERE id IN (SELECT id FROM records ORDER BY id LIMIT ?)", value.Int(few))
		if err != nil || r.conn.Changes() == 0 {
			return err
		}
	}
}

// Erase deletes every row, and overwrites the pages that held them.
func (r *Rows) Erase(ctx context.Context) error {
	err := r.write(ctx, func() error { return r.conn.Exec("DELETE FROM records; DELETE FROM layouts") })
	if err != nil {
		return err
	}
	return r.use(ctx, func() error {
		if err := r.conn.Exec("VACUUM"); err != nil {
			return err
		}
		blocked, err := r.number("PRAGMA wal_checkpoint(truncate)")
		if err == nil && blocked != 0 {
			return ErrBusy
		}
		return err
	})
}
