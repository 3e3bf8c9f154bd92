package device

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"net/http"
	"slices"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/pawpaw-fa/pawpaw/device/internal/store"
	"github.com/pawpaw-fa/pawpaw/internal/rpc"
	"github.com/pawpaw-fa/pawpaw/internal/scheduler"
	"github.com/pawpaw-fa/pawpaw/internal/token"
	devicev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/device/v1"
)

// CheckIn answers the open queries now, and sends any reports that are waiting.
// It returns an entry for each query that it answered, refused or tried to send.
//
// It keeps to the guardrails and to the run's time limit. It ignores the rest of
// the schedule, and does not hide how long the SQL took, so it is meant for
// development. An app should call RunIfDue or Run.
func (d *Device) CheckIn(ctx context.Context) (entries []Entry, err error) {
	err = d.exclusive(ctx, func(ctx context.Context) error {
		if d.store.OptedOut() {
			return d.store.Rows.ExpireIfDue(ctx)
		}
		c := &checkIn{Device: d, left: scheduler.Usage{CPU: math.MaxInt64, Bytes: math.MaxInt64}}
		entries, err = c.run(ctx)
		return err
	})
	return entries, err
}

// exclusive runs f within the run's time limit, while no other check-in is under way in any process.
func (d *Device) exclusive(ctx context.Context, f func(context.Context) error) error {
	return d.call(ctx, d.config.Schedule.RunLimit, func(ctx context.Context) error {
		d.checkingIn.RLock()
		defer d.checkingIn.RUnlock()
		unlock, err := d.store.LockCheckIn(ctx)
		if err != nil {
			return err
		}
		defer unlock()
		return f(ctx)
	})
}

// finish gives f a moment to record what happened, even after ctx has ended.
func finish(ctx context.Context, f func(context.Context) error) error {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 2*time.Second)
	defer cancel()
	return f(ctx)
}

// A checkIn is one run of the protocol: list, select, seal, upload. Only sealing
// reads rows, and nothing that it finds changes what the other phases do.
type checkIn struct {
	*Device
	scheduled bool
	// left is what remains of the day's quotas.
	left scheduler.Usage

	service devicev1.DeviceServiceClient
	reached bool
	state   store.State
	// today is by the server's clock, and skew is how many milliseconds the device's is ahead of it.
	today uint32
	skew  int64
	// touched has the keys of the entries to return.
	touched []string
}

func (c *checkIn) run(ctx context.Context) (entries []Entry, err error) {
	client := c.newHTTPClient()
	defer client.CloseIdleConnections()
	c.service = devicev1.NewDeviceServiceClient(rpc.NewClient(client, c.config.Server.Address, "", int(min(rpc.MaxRunListBytes, max(c.left.Bytes, 1024)))))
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
	if err := c.store.Rows.Expire(ctx); err != nil {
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
	batches, err := c.selectTasks(ctx, runs, c.left.Bytes-backlog.Bytes)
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

// newHTTPClient returns a client that shares no connection with any other.
func (c *checkIn) newHTTPClient() *http.Client {
	client := rpc.NewHTTPClient(1)
	if c.config.Transport != nil {
		client.Transport = c.config.Transport()
	}
	return client
}

func (c *checkIn) list(ctx context.Context) ([]*devicev1.Run, error) {
	res, err := c.service.ListRuns(ctx, &devicev1.ListRunsRequest{})
	if err != nil {
		return nil, fmt.Errorf("listing the queries at %s: %w", c.config.Server.Address, err)
	}
	c.reached, c.left.Bytes = true, c.left.Bytes-int64(proto.Size(res))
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

// fetchTokens gets at least n tokens, on a connection that carries nothing else.
func (c *checkIn) fetchTokens(ctx context.Context, n int) (err error) {
	// Spare ones let most uploads happen long after the device last said who it is.
	const spare = 7
	if n <= 0 {
		return nil
	}
	var login string
	if c.config.Login != nil {
		if login, err = c.config.Login(ctx); err != nil {
			return fmt.Errorf("the app's login: %w", err)
		}
	}
	client := c.newHTTPClient()
	defer client.CloseIdleConnections()
	const readLimit = 64 << 10
	issuer := devicev1.NewIssuerServiceClient(rpc.NewClient(client, c.config.Server.Address, cmp.Or(login, c.config.Server.Credential), readLimit))
	for wanted := n + spare; n > 0; {
		tokens, err := c.config.tokens.Fetch(c.today, min(wanted, token.MaxPerRequest), func(req *devicev1.IssueTokensRequest) (*devicev1.IssueTokensResponse, error) {
			req.Installation = c.state.Installation
			res, err := issuer.IssueTokens(ctx, req)
			c.left.Bytes -= int64(proto.Size(req) + proto.Size(res))
			return res, err
		})
		if err != nil && wanted > n && rpc.OverLimit(err) {
			wanted = n
			continue
		} else if err != nil {
			return fmt.Errorf("getting tokens from %s: %w", c.config.Server.Address, err)
		}
		if err := c.store.Ledger.AddTokens(ctx, tokens); err != nil {
			return err
		}
		n, wanted = n-len(tokens), wanted-len(tokens)
	}
	return nil
}
