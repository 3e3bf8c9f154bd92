package device

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"sync/atomic"
	"time"

	"github.com/pawpaw-fa/pawpaw/device/internal/store"
	"github.com/pawpaw-fa/pawpaw/internal/client/scheduler"
	"github.com/pawpaw-fa/pawpaw/internal/client/wire"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/rpc"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/token"
	devicev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/device/v1"
)

// CheckIn answers the open queries now, and sends any reports that are waiting.
// It returns an entry for each query that it answered, refused or tried to send.
//
// It keeps to the guardrails and to the run's time limit. It ignores the rest of
// the schedule, and does not hide how long the SQL took, so it is meant for
// development. An app should call RunIfDue or Run.
func (d *Device) CheckIn(ctx context.Context) (entries []Entry, err error) {
	defer contain(&err)
	// Expiry takes longer with more rows, so it is done before the run's clock starts:
	// a server can see when that runs out. For the same reason, only damage stops the run.
	untidy := d.call(ctx, storeTimeout, d.store.Rows.Expire)
	if errors.Is(untidy, ErrDamaged) || errors.Is(untidy, ErrClosed) || d.store.OptedOut() {
		return nil, untidy
	}
	err = d.exclusive(ctx, d.config.Schedule.RunLimit, func(ctx context.Context) error {
		c := &checkIn{Device: d, quota: scheduler.Usage{CPU: math.MaxInt64, Bytes: math.MaxInt64}}
		entries, err = c.run(ctx)
		return err
	})
	return entries, errors.Join(err, untidy)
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

// A checkIn is one run of the protocol: list, select, seal, upload. Only sealing
// reads rows, and nothing that it finds changes what the other phases do.
type checkIn struct {
	*Device
	scheduled bool
	// quota is what remained for the day when the run began. cpu and traffic are what it has used.
	quota   scheduler.Usage
	cpu     time.Duration
	traffic atomic.Int64

	// anonymous carries the list and the uploads.
	anonymous *wire.Conn
	reached   bool
	state     store.State
	// today is by the server's clock, and skew is how many milliseconds the device's is ahead of it.
	today uint32
	skew  int64
	// touched has the keys of the entries to return.
	touched []string
}

func (c *checkIn) cpuLeft() time.Duration { return c.quota.CPU - c.cpu }
func (c *checkIn) bytesLeft() int64       { return c.quota.Bytes - c.traffic.Load() }

func (c *checkIn) run(ctx context.Context) (entries []Entry, err error) {
	c.anonymous = c.connect()
	defer c.anonymous.Close()
	err = c.phases(ctx)
	return entries, errors.Join(err, finish(ctx, func(ctx context.Context) error {
		stored, err := c.store.Ledger.Entries(ctx, c.touched)
		entries = publicEntries(stored)
		return err
	}))
}

func (c *checkIn) phases(ctx context.Context) error {
	if err := c.store.CrossCheck(ctx); err != nil {
		return err
	}
	runs, err := c.list(ctx)
	if err != nil {
		return err
	}
	backlog, err := c.store.Ledger.Backlog(ctx, c.today)
	if err != nil {
		return err
	}
	batches, err := c.selectTasks(ctx, runs, min(c.bytesLeft(), maxOutboxBytes)-backlog.Bytes)
	if err != nil {
		return err
	}
	// Tokens come first, so that no budget is spent on reports that cannot be sent.
	if err := c.fetchTokens(ctx, backlog.Shortfall+len(batches)); err != nil {
		return err
	}
	sealErr := c.sealAll(ctx, batches)
	return errors.Join(sealErr, c.uploadAll(ctx))
}

func (c *checkIn) list(ctx context.Context) ([]*devicev1.Run, error) {
	res, err := c.listOn(ctx, c.anonymous)
	if err != nil {
		return nil, err
	}
	c.reached = true
	// The bound keeps the arithmetic on a hostile server's time from overflowing.
	device, server := c.config.Now().UnixMilli(), min(max(res.GetNow(), 0), 1<<48)
	c.today = token.Day(time.UnixMilli(server))
	// A small difference is mostly the network's delay. Correcting for it would
	// move a window's edges from one run to the next.
	if skew := device - server; max(skew, -skew) > time.Minute.Milliseconds() {
		c.skew = skew
	}
	c.state, err = c.store.Ledger.Update(ctx, func(s *store.State) { s.Clock.Advance(device, server) })
	return res.GetRuns(), err
}

func (c *checkIn) touch(key string) {
	if !slices.Contains(c.touched, key) {
		c.touched = append(c.touched, key)
	}
}

func (c *checkIn) listOn(ctx context.Context, conn *wire.Conn) (*devicev1.ListRunsResponse, error) {
	if err := c.mayContinue(); err != nil {
		return nil, err
	}
	res, err := conn.List(ctx, c.config.verifier.Suite(), c.bytesLeft())
	if err != nil {
		return nil, fmt.Errorf("listing the queries at %s: %w", c.config.Server.Address, err)
	}
	return res, nil
}

// mayContinue is asked before each request.
func (c *checkIn) mayContinue() error {
	if c.store.OptedOut() || c.scheduled && !c.config.Schedule.ready() {
		return errors.New("the run stopped because the device's conditions changed")
	}
	return nil
}

func (c *checkIn) connect() *wire.Conn {
	client := rpc.NewHTTPClient(1)
	if c.config.Transport != nil {
		client.Transport = c.config.Transport()
	}
	return wire.Dial(c.config.Server.Address, client, &c.traffic)
}
