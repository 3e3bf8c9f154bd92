package device

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/pawpaw-fa/pawpaw/device/internal/store"
	"github.com/pawpaw-fa/pawpaw/internal/client/respond"
	"github.com/pawpaw-fa/pawpaw/internal/client/scheduler"
	"github.com/pawpaw-fa/pawpaw/internal/client/wire"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/rpc"
)

// Schedule says when RunIfDue and Run check in, and what that may cost. A zero field takes its default.
type Schedule struct {
	// The time between runs is drawn from between MinPeriod and MaxPeriod: by
	// default 14 and 16 hours. The first run comes at a random point of a period.
	MinPeriod, MaxPeriod time.Duration
	// RunsPerDay bounds the runs that reach the server in any 24 hours. The default is 2.
	RunsPerDay int
	// RunLimit bounds one run. The default is 10 seconds.
	RunLimit time.Duration
	// CPUPerDay and BytesPerDay are quotas for any 24 hours: by default 10 seconds
	// and 10 MiB. SQL is charged all the time that it is allowed, because
	// charging what it used would let the server learn about the rows.
	CPUPerDay   time.Duration
	BytesPerDay int64
	// BatchSize is how many reports go in one upload. The default is 10.
	BatchSize int
	// Retry is the longest wait after a first failure. Each further one doubles it. The default is 10 minutes.
	Retry time.Duration

	// Conditions is asked before a run and before each upload. It must return at once.
	Conditions func() Conditions
	// Tolerate has the conditions that do not hold a run back. By default each does.
	Tolerate Conditions
}

// Conditions are the app's word on the state of the device.
type Conditions struct {
	InUse, LowBattery, Metered bool
}

func (s Schedule) policy() scheduler.Policy {
	return scheduler.Policy{
		MinPeriod: s.MinPeriod, MaxPeriod: s.MaxPeriod, RunsPerDay: s.RunsPerDay,
		CPUPerDay: s.CPUPerDay, BytesPerDay: s.BytesPerDay, Retry: s.Retry,
	}.WithDefaults()
}

func (s Schedule) check() (Schedule, error) {
	p := s.policy()
	s.RunLimit, s.BatchSize = cmp.Or(s.RunLimit, 10*time.Second), cmp.Or(s.BatchSize, wire.DefaultBatchSize)
	switch {
	case min(p.MinPeriod, p.CPUPerDay, p.Retry, s.RunLimit) <= 0 || p.RunsPerDay < 0 || p.BytesPerDay < 0:
		return s, errors.New("the schedule has a negative setting")
	case p.MaxPeriod < p.MinPeriod:
		return s, errors.New("the schedule's longest period is shorter than its shortest")
	case s.BatchSize < 0 || s.BatchSize > rpc.MaxUploadReports:
		return s, errors.New("the schedule's batch size must be from 1 to 1000")
	}
	return s, nil
}

// ready reports whether the app's conditions allow a run.
func (s Schedule) ready() bool {
	if s.Conditions == nil {
		return true
	}
	c := s.Conditions()
	return (!c.InUse || s.Tolerate.InUse) && (!c.LowBattery || s.Tolerate.LowBattery) && (!c.Metered || s.Tolerate.Metered)
}

// Outcome is what a call of RunIfDue did.
type Outcome struct {
	// Ran is false if no run was due or allowed.
	Ran bool
	// Entries has each query that the run answered, refused or tried to send.
	Entries []Entry
	// Next is when to call again.
	Next time.Time
}

// RunIfDue checks in if the schedule, the quotas and the app's conditions allow.
// It is cheap when they do not. A run that fails or is cut short resumes at Next.
//
// Between running the SQL and uploading it waits, without using the CPU, until a
// fixed time has passed. Otherwise the server could time the SQL.
func (d *Device) RunIfDue(ctx context.Context) (o Outcome, err error) {
	defer contain(&err)
	policy, rng := d.config.Schedule.policy(), respond.NewRand()
	o.Next = d.config.Now().Add(min(policy.Retry, policy.MinPeriod))
	// Rows expire on time even on a device that is never allowed to run.
	untidy := d.call(ctx, storeTimeout, d.store.Rows.ExpireIfDue)
	if errors.Is(untidy, ErrDamaged) || errors.Is(untidy, ErrClosed) {
		return o, untidy
	}
	err = d.exclusive(ctx, d.config.Schedule.RunLimit, func(ctx context.Context) error {
		ready := d.config.Schedule.ready()
		var quota scheduler.Usage
		_, err := d.store.Ledger.Update(ctx, func(s *store.State) {
			now := d.config.Now().Round(0)
			switch next := s.Schedule.Next(policy, now, rng); {
			case next.After(now):
			case !ready || d.store.OptedOut():
				s.Schedule.Postpone(policy, now, rng)
			default:
				o.Ran, quota = true, s.Schedule.Begin(policy, now, rng)
			}
			o.Next = s.Schedule.Next(policy, now, rng)
		})
		if o.Ran = o.Ran && err == nil; err != nil {
			o.Next = d.config.Now().Add(min(policy.Retry, policy.MinPeriod))
			return err
		}
		if !o.Ran {
			return nil
		}

		c := &checkIn{Device: d, scheduled: true, quota: quota}
		o.Entries, err = c.run(ctx)
		outcome := scheduler.Done
		if !c.reached && c.traffic.Load() < wire.SmallResponse {
			outcome = scheduler.Unreachable
		} else if err != nil {
			outcome = scheduler.Interrupted
		}
		return errors.Join(err, finish(ctx, func(ctx context.Context) error {
			_, err := d.store.Ledger.Update(ctx, func(s *store.State) {
				s.Schedule.Finish(policy, outcome, scheduler.Usage{CPU: c.cpu, Bytes: c.traffic.Load()}, rng)
				o.Next = s.Schedule.Next(policy, d.config.Now().Round(0), rng)
			})
			return err
		}))
	})
	return o, errors.Join(err, untidy)
}

// Run calls RunIfDue at each Next until ctx ends or the device is closed, and
// passes each run or failure to observe, which may be nil. It also stops at
// ErrDamaged, which waiting does not cure.
func (d *Device) Run(ctx context.Context, observe func(Outcome, error)) (err error) {
	defer contain(&err)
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
