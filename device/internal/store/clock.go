package store

import (
	"context"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
)

const (
	// A step forward of more than leap may be a fault of the clock's. It is believed once the clock has gone on from there for proof.
	leap  = int64(36 * time.Hour / time.Millisecond)
	proof = int64(24 * time.Hour / time.Millisecond)
)

// A reading relates the device's clock, which can jump, to the steady time that
// rows age by. Both are Unix milliseconds.
type reading struct{ steady, wall int64 }

// advance moves a reading to a new wall time. While the wall is behind, steady
// time follows its steps, so rows go on ageing.
func (r reading) advance(wall int64) reading {
	step, behind := wall-r.wall, r.steady-wall
	switch {
	case behind <= 0:
		r.steady = wall
	case step > 0 && step <= behind:
		r.steady += step
	}
	// Otherwise the wall has gone back, or has leapt most of the way to steady time, as when it is put right.
	r.wall = wall
	return r
}

// A clock ages the rows. After a leap they are hidden at once, which is the safe way to
// be wrong, but not deleted until the leap is believed. If the clock goes back first, the leap is undone.
type clock struct {
	reading
	// held is the reading before a leap that is not yet believed, or zero. The leap took the wall to landed.
	held   reading
	landed int64
	// expired is the steady time at which old rows were last deleted.
	expired int64
}

func (c clock) advance(wall int64) clock {
	if c.held != (reading{}) && wall < c.landed {
		c.reading, c.held = c.held, reading{}
	}
	next := c.reading.advance(wall)
	switch {
	case c.steady != 0 && next.steady-c.steady > leap:
		c.held, c.landed = c.reading, wall
	case wall-c.landed >= proof:
		c.held = reading{}
	}
	c.reading = next
	return c
}

// believed returns the steady time by which rows are deleted.
func (c clock) believed() int64 {
	if c.held != (reading{}) {
		return c.held.steady
	}
	return c.steady
}

func (c clock) expiryDue() bool { return c.believed()-c.expired > time.Hour.Milliseconds() }

func (r *Rows) storedClock() (c clock, err error) {
	err = r.each("SELECT steady, wall, held_steady, held_wall, landed, expired FROM facts", nil, func(row []value.Value) error {
		c = clock{reading{row[0].Int(), row[1].Int()}, reading{row[2].Int(), row[3].Int()}, row[4].Int(), row[5].Int()}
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
	if c.steady < stored.steady {
		// Rows recorded since a leap that has been undone start to age now.
		err = r.exec("UPDATE records SET lead = ?1 - at WHERE at + lead > ?1", value.Int(c.steady))
	}
	if step := c.wall - stored.wall; err == nil && (step < 0 || step > time.Second.Milliseconds()) {
		err = r.exec("UPDATE facts SET steady = ?, wall = ?, held_steady = ?, held_wall = ?, landed = ?",
			value.Int(c.steady), value.Int(c.wall), value.Int(c.held.steady), value.Int(c.held.wall), value.Int(c.landed))
	}
	return c, err
}

// Believe says that the server has confirmed the device's clock.
func (r *Rows) Believe(ctx context.Context) error {
	return r.write(ctx, func() error {
		if c, err := r.tick(); err != nil || c.held == (reading{}) {
			return err
		}
		return r.exec("UPDATE facts SET held_steady = 0, held_wall = 0")
	})
}
