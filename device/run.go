package device

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/pawpaw-fa/pawpaw/device/internal/store"
	"github.com/pawpaw-fa/pawpaw/internal/client/respond"
	"github.com/pawpaw-fa/pawpaw/internal/client/scheduler"
	"github.com/pawpaw-fa/pawpaw/internal/client/wire"
)

// Outcome is what a call of RunIfDue did.
type Outcome struct {
	// Ran is false if nothing was due or allowed.
	Ran bool
	// Entries has each query that the call paid for, refused or tried to send.
	Entries []Entry
	// Next is when to call again.
	Next time.Time
}

// RunIfDue takes the steps of a run that the schedule, the quotas and the app's conditions
// allow now. It is cheap when they allow none.
//
// A run takes two calls or more. The first pays for the queries and runs their SQL. The
// second sends the reports, at a Next that was fixed beforehand, so that the server cannot
// time the SQL. That is usually some seconds later. The process may end at any point in between.
//
// No call waits for that time, unless it is the first for hours and has not come at the Next that it was given.
func (d *Device) RunIfDue(ctx context.Context) (o Outcome, err error) {
	defer contain(&err)
	defer d.rest()
	policy := d.config.Schedule.policy()
	c := &checkIn{Device: d, scheduled: true}
	called := c.now()
	o.Next = called.Add(min(policy.Retry, policy.MinPeriod))
	o.Entries, err = c.run(ctx, func(ctx context.Context) (failed error) {
		o.Ran, failed = c.dueSteps(ctx)
		return errors.Join(failed, finish(ctx, func(ctx context.Context) error {
			// A failure that could not be stored, as on a full disk, leaves its step due.
			next, err := c.next(ctx)
			if err == nil && (failed == nil || next.After(called)) {
				o.Next = next
			}
			return err
		}))
	})
	if c.state.Schedule.Round.Open() && o.Next.Equal(c.state.Schedule.Round.Send) {
		return o, err
	}
	// Rows expire on time even on a device that is never allowed to run. That takes longer
	// with more rows, so it comes after all that the server can time, and not while a round waits.
	return o, errors.Join(err, d.call(ctx, storeTimeout, d.store.Rows.ExpireIfDue))
}

func (c *checkIn) dueSteps(ctx context.Context) (ran bool, err error) {
	policy, rng := c.config.Schedule.policy(), respond.NewRand()
	ready := c.config.Schedule.ready()
	if c.store.OptedOut() {
		// SetOptedOut may have ended before it did this.
		if ready, err = false, c.withdraw(ctx); err != nil {
			return false, err
		}
	}
	var away, late time.Duration
	c.state, err = c.store.Ledger.Update(ctx, func(s *store.State) {
		c.noteLaunch(&s.Schedule)
		now := c.now()
		if late, away = now.Sub(s.Schedule.Next(policy, now, rng)), s.Schedule.Call(policy, now); late >= 0 && !ready {
			s.Schedule.Postpone(policy, now, rng)
		}
	})
	if err != nil {
		return false, err
	}
	if round := c.state.Schedule.Round; round.Open() {
		if !ready || c.now().Before(round.Send) {
			return false, c.beforeSending(ctx, c.resume)
		}
		if err := c.closeRound(ctx); err != nil {
			return false, err
		}
	}
	if !ready {
		return false, nil
	}
	ran, err = c.sendIfDue(ctx)
	switch {
	case late < 0 || ctx.Err() != nil:
		return ran, err
	case c.config.after != nil && !c.launch.looping.Load() && c.state.Schedule.OwnTimetable(policy, away, late):
		return true, errors.Join(err, c.stayForRounds(ctx))
	}
	return true, errors.Join(err, c.begin(ctx))
}

// beforeSending runs SQL, and stops it in time for the round's upload.
func (c *checkIn) beforeSending(ctx context.Context, evaluate func(context.Context) error) error {
	until, cancel := context.WithTimeout(ctx, c.state.Schedule.Round.Send.Sub(c.now())-scheduler.Quiet)
	defer cancel()
	if err := evaluate(until); until.Err() == nil || ctx.Err() != nil {
		return err
	}
	return nil
}

func (c *checkIn) sendIfDue(ctx context.Context) (ran bool, err error) {
	backlog, err := c.store.Ledger.Backlog(ctx, c.today())
	if err != nil || !slices.ContainsFunc(backlog.Batches, func(b store.Waiting) bool { return c.retryIn(b) == 0 }) {
		return false, err
	}
	c.quota = c.state.Schedule.Left(c.config.Schedule.policy())
	return true, errors.Join(c.send(ctx), finish(ctx, func(ctx context.Context) error {
		_, err := c.store.Ledger.Update(ctx, func(s *store.State) { s.Schedule.Use(c.now(), scheduler.Usage{Bytes: c.traffic.Swap(0)}) })
		return err
	}))
}

// begin starts a run, or goes on with one that has steps left.
func (c *checkIn) begin(ctx context.Context) (err error) {
	policy := c.config.Schedule.policy()
	c.reached = false
	c.state, err = c.store.Ledger.Update(ctx, func(s *store.State) { s.Schedule.Begin(policy, c.now(), respond.NewRand()) })
	if err != nil {
		return err
	}
	c.quota = scheduler.Usage{CPU: c.state.Schedule.RunCPU(policy), Bytes: c.state.Schedule.Left(policy).Bytes}
	round, err := c.choose(ctx)
	if c.paid {
		if err == nil {
			err = c.beforeSending(ctx, func(ctx context.Context) error { return errors.Join(c.evaluate(ctx, round, false), c.believe(ctx)) })
		}
		return err
	}
	outcome := scheduler.Done
	switch {
	case err == nil:
		err = c.believe(ctx)
	case ctx.Err() != nil && time.Now().Before(c.ends):
		outcome = scheduler.Cut
	case !c.reached && c.traffic.Load() < wire.SmallResponse:
		outcome = scheduler.Unreachable
	default:
		outcome = scheduler.Failed
	}
	return errors.Join(err, finish(ctx, func(ctx context.Context) error {
		_, err := c.store.Ledger.Update(ctx, func(s *store.State) { c.account(s, outcome) })
		return err
	}))
}

// account records in the schedule how the first step has ended, and what it has used.
func (c *checkIn) account(s *store.State, outcome scheduler.Outcome) {
	if !c.scheduled {
		return
	}
	if outcome != scheduler.Unreachable {
		s.Schedule.Use(c.now(), scheduler.Usage{CPU: c.cpu, Bytes: c.traffic.Load()})
	}
	s.Schedule.Finish(c.config.Schedule.policy(), outcome, respond.NewRand())
}

// next returns when there will be a step to take. It does not depend on how far the SQL has got.
func (c *checkIn) next(ctx context.Context) (time.Time, error) {
	policy, rng, now := c.config.Schedule.policy(), respond.NewRand(), c.now()
	state, err := c.store.Ledger.State(ctx)
	if err != nil {
		return now, err
	}
	// A step that is due and has not been taken was held back.
	heldBack := now.Add(policy.BackOff(0, rng))
	if round := state.Schedule.Round; round.Open() {
		if c.paid || round.Send.After(now) || c.config.Schedule.ready() {
			return round.Send, nil
		}
		return heldBack, nil
	}
	next := state.Schedule.Next(policy, now, rng)
	backlog, err := c.store.Ledger.Backlog(ctx, c.today())
	for _, b := range backlog.Batches {
		retry := b.Retry
		if c.retryIn(b) == 0 {
			retry = heldBack
		}
		if retry.Before(next) {
			next = retry
		}
	}
	return next, err
}

// Run calls RunIfDue at each Next until ctx ends or the device is closed, and
// passes each run or failure to observe, which may be nil. It also stops at
// ErrDamaged, which waiting does not cure.
func (d *Device) Run(ctx context.Context, observe func(Outcome, error)) (err error) {
	defer contain(&err)
	d.launch.looping.Store(true)
	for {
		o, err := d.RunIfDue(ctx)
		if ctx.Err() != nil {
			return ctx.Err()
		}
		if errors.Is(err, ErrClosed) || errors.Is(err, ErrDamaged) {
			return err
		}
		if observe != nil && (o.Ran || err != nil) {
			observe(o, err)
		}
		// Timers stop while a device sleeps, and its clock can jump, so look again now and then.
		const shortest, longest = 10 * time.Millisecond, 15 * time.Minute
		select {
		case <-time.After(min(max(o.Next.Sub(d.config.Now()), shortest), longest)):
		case <-ctx.Done():
		case <-d.alive.Done():
		}
	}
}
