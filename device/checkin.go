package device

import (
	"context"
	"crypto/sha256"
	"errors"
	"math"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pawpaw-fa/pawpaw/device/internal/store"
	"github.com/pawpaw-fa/pawpaw/internal/client/scheduler"
	"github.com/pawpaw-fa/pawpaw/internal/client/wire"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/token"
	devicev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/device/v1"
)

// CheckIn answers the open queries now, and sends any reports that are waiting.
// It returns an entry for each query that it answered, refused or tried to send.
//
// It keeps to the guardrails and to the run's time limit. It ignores the rest of
// the schedule, and does not hide how long the SQL took, so it is meant for
// development. An app should call RunIfDue or Run. If it is cut short, the next call goes on.
func (d *Device) CheckIn(ctx context.Context) (entries []Entry, err error) {
	defer contain(&err)
	defer d.rest()
	// Expiry visits every row, so it finds most damage before any budget is spent on it.
	untidy := d.call(ctx, storeTimeout, d.store.Rows.Expire)
	if errors.Is(untidy, ErrDamaged) || errors.Is(untidy, ErrClosed) || d.store.OptedOut() {
		return nil, untidy
	}
	c := &checkIn{Device: d, quota: scheduler.Usage{CPU: math.MaxInt64, Bytes: math.MaxInt64}}
	entries, err = c.run(ctx, c.allAtOnce)
	return entries, errors.Join(err, untidy)
}

// allAtOnce takes every step, and waits for none's time.
func (c *checkIn) allAtOnce(ctx context.Context) (err error) {
	if c.state, err = c.store.Ledger.State(ctx); err != nil {
		return err
	}
	if c.state.Schedule.Round.Open() {
		if err := c.closeAfter(ctx, c.resume(ctx)); err != nil {
			return err
		}
	}
	round, err := c.choose(ctx)
	if len(round) > 0 && err == nil {
		err = c.closeAfter(ctx, c.evaluate(ctx, round, false))
	}
	if !c.reached || ctx.Err() != nil || err != nil && !errors.Is(err, ErrDamaged) {
		return err
	}
	return errors.Join(err, c.send(ctx), c.believe(ctx))
}

// closeAfter closes the round, unless its SQL was interrupted. Damaged rows leave it no reason to wait.
func (c *checkIn) closeAfter(ctx context.Context, evaluated error) error {
	if evaluated != nil && !errors.Is(evaluated, ErrDamaged) {
		return evaluated
	}
	return errors.Join(evaluated, c.closeRound(ctx))
}

// rest gives up the store's file locks, because the platform may suspend the app as soon as its job returns.
func (d *Device) rest() {
	_ = d.store.Rest() // all is on disk, and the next call meets any fault again
}

// exclusive runs f while no other check-in is under way in any process.
func (d *Device) exclusive(ctx context.Context, timeout time.Duration, f func(context.Context) error) error {
	return d.call(ctx, timeout, func(ctx context.Context) error {
		unlock, err := d.store.LockCheckIn(ctx)
		if err != nil {
			return err
		}
		defer unlock()
		select {
		case d.checkingIn <- struct{}{}:
		case <-ctx.Done():
			return ctx.Err()
		}
		defer func() { <-d.checkingIn }()
		return f(ctx)
	})
}

// finish gives f a moment to record what happened, even after ctx has ended.
func finish(ctx context.Context, f func(context.Context) error) error {
	longer, cancel := context.WithCancel(context.WithoutCancel(ctx))
	defer cancel()
	defer context.AfterFunc(ctx, func() { time.AfterFunc(2*time.Second, cancel) })()
	return f(longer)
}

// A checkIn is one call's part of a run. A run has three steps, and each leaves on disk all that the next needs:
//
//   - choose lists the queries, pays for a round of them, and stores an empty report for each;
//   - evaluate replaces those whose SQL finishes;
//   - send uploads what is stored.
//
// Only the second reads rows, and the other two use nothing that it finds. But they need
// a process to run in. If SQL gets the app killed, they wait until it is launched again.
type checkIn struct {
	*Device
	scheduled bool
	// stay is set if the call waits for its rounds' uploads.
	stay *stay
	// ends is when the run's time limit is up.
	ends time.Time
	// quota is what this step may use. cpu and traffic are what it has.
	quota   scheduler.Usage
	cpu     time.Duration
	traffic atomic.Int64

	// anonymous carries the uploads, and the list too in a call that sends its own round.
	anonymous *wire.Conn
	// anonymousRoute is where it goes.
	anonymousRoute wire.Route
	// oldest is the number below which no statement is taken.
	oldest uint64
	// reached is set once the server has given its list, and paid once a round has been opened.
	reached, paid bool
	state         store.State
	// touched has the keys of the entries to return.
	touched []string
}

func (c *checkIn) cpuLeft() time.Duration { return c.quota.CPU - c.cpu }
func (c *checkIn) bytesLeft() int64       { return c.quota.Bytes - c.traffic.Load() }

// now has no monotonic reading, which a stored time would lose.
func (c *checkIn) now() time.Time { return c.config.Now().Round(0) }

// today is by the server's clock.
func (c *checkIn) today() uint32 {
	if c.reached {
		return token.Day(time.UnixMilli(c.state.Clock.Server))
	}
	return token.Day(time.UnixMilli(c.now().UnixMilli() - c.state.Calendar.Skew()))
}

// run takes some steps within the run's time limit, and returns the entries that they touched.
func (c *checkIn) run(ctx context.Context, steps func(context.Context) error) (entries []Entry, err error) {
	c.ends = time.Now().Add(c.config.Schedule.RunLimit)
	err = c.exclusive(ctx, c.config.Schedule.RunLimit, func(ctx context.Context) error {
		if err := c.loadTerms(ctx); err != nil {
			return err
		}
		defer c.hangUp()
		err := steps(ctx)
		if len(c.touched) == 0 {
			return err
		}
		return errors.Join(err, finish(ctx, func(ctx context.Context) error {
			stored, err := c.store.Ledger.Entries(ctx, c.touched)
			entries = publicEntries(stored)
			return err
		}))
	})
	return entries, err
}

// choose is the first step. It returns the round that it has opened, if any.
func (c *checkIn) choose(ctx context.Context) ([]task, error) {
	if err := c.store.CrossCheck(ctx); err != nil {
		return nil, err
	}
	runs, err := c.listOrLook(ctx)
	if err != nil {
		return nil, err
	}
	backlog, err := c.store.Ledger.Backlog(ctx, c.today())
	if err != nil {
		return nil, err
	}
	tasks, err := c.selectTasks(ctx, runs, backlog)
	if err != nil || len(tasks) == 0 {
		return nil, err
	}
	return c.openRound(ctx, tasks, backlog)
}

// listUse is the kind of connection on which this call lists the runs. The server can tell the kinds apart.
func (c *checkIn) listUse() wire.Use {
	if c.scheduled && c.stay == nil {
		return wire.OneList // the round will be sent by a later call
	}
	return wire.AnyCall
}

// list returns the open runs, reads the server's clock, and gives up the refused reports of runs that have closed.
func (c *checkIn) list(ctx context.Context) ([]*devicev1.Run, error) {
	res, err := c.endorsedList(ctx)
	if err != nil {
		return nil, err
	}
	device, server := c.now().UnixMilli(), res.GetNow()
	c.state, err = c.store.Ledger.Update(ctx, func(s *store.State) {
		s.Clock.Advance(device, server)
		s.Calendar = s.Calendar.Observe(device, server)
	})
	if c.reached = true; err != nil {
		return nil, err
	}
	open := sync.OnceValue(func() map[string]bool {
		ids := map[string]bool{}
		for _, run := range res.GetRuns() {
			id := sha256.Sum256(run.GetPlan())
			ids[string(id[:])] = true
		}
		return ids
	})
	expired, err := c.store.Ledger.Expire(ctx, func(run string) bool { return open()[run] })
	c.touch(expired...)
	return res.GetRuns(), err
}

// believe lets the rows' clock take a leap as true, if the server's clock has made it too.
func (c *checkIn) believe(ctx context.Context) error {
	if calendar := c.state.Calendar; !c.reached || len(calendar) > 1 && calendar.Skew() != 0 {
		return nil
	}
	return c.store.Rows.Believe(ctx)
}

func (c *checkIn) touch(keys ...string) {
	for _, key := range keys {
		if !slices.Contains(c.touched, key) {
			c.touched = append(c.touched, key)
		}
	}
}

// mayContinue is asked before each request.
func (c *checkIn) mayContinue() error {
	if c.store.OptedOut() || c.scheduled && !c.config.Schedule.ready() {
		return errors.New("the run stopped because the device's conditions changed")
	}
	return nil
}
