package device

import (
	"context"
	"errors"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/client/scheduler"
)

// A stay is a call that waits to send its rounds. It is for an app that calls on a
// timetable of its own, such as once a day. By its next call the queries would have closed.
type stay struct {
	// until is the call's deadline, by the device's clock.
	until time.Time
	// began is when the present round's first step did, and firstStep is how long that took.
	began     time.Time
	firstStep time.Duration
}

// slot returns the longest that the first of some rounds can wait, once it has been chosen.
func (s *stay) slot(now time.Time, rounds int) time.Duration {
	s.firstStep = max(0, now.Sub(s.began))
	return scheduler.Slot(s.until.Sub(now), s.firstStep, rounds)
}

// stayForRounds takes one round after another, each with all its steps, while there is time.
func (c *checkIn) stayForRounds(ctx context.Context) (err error) {
	deadline, _ := ctx.Deadline()
	c.stay = &stay{until: c.now().Add(time.Until(deadline))}
	for {
		c.stay.began = c.now()
		if err = errors.Join(err, c.begin(ctx)); !c.paid || c.state.Schedule.Round.Send.After(c.stay.until) {
			return err
		}
		select {
		case <-c.config.after(c.state.Schedule.Round.Send.Sub(c.now())):
		case <-ctx.Done():
			return errors.Join(err, ctx.Err())
		}
		if !c.config.Schedule.ready() {
			return err
		}
		if failed := c.closeRound(ctx); failed != nil {
			return errors.Join(err, failed)
		}
		// The first step has been charged to the quotas.
		c.paid, c.cpu = false, 0
		c.traffic.Store(0)
		_, failed := c.sendIfDue(ctx)
		c.noteSurvival()
		err = errors.Join(err, failed)
		if !c.state.Schedule.Open || ctx.Err() != nil || !scheduler.Fits(c.stay.until.Sub(c.now()), c.stay.firstStep) {
			return err
		}
	}
}
