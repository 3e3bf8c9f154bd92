package device

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/pawpaw-fa/pawpaw/device/internal/store"
	"github.com/pawpaw-fa/pawpaw/internal/client/respond"
	"github.com/pawpaw-fa/pawpaw/internal/client/wire"
	devicev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/device/v1"
)

// settlements has the final receipts. After any other, the report is sent again.
var settlements = map[devicev1.Receipt]store.Settlement{
	devicev1.Receipt_RECEIPT_ACCEPTED:    {Status: store.Answered},
	devicev1.Receipt_RECEIPT_DUPLICATE:   {Status: store.Answered},
	devicev1.Receipt_RECEIPT_CLOSED:      {Status: store.Unsent, Reason: "the query closed before the report was acknowledged"},
	devicev1.Receipt_RECEIPT_UNKNOWN_RUN: {Status: store.Unsent, Reason: "the server no longer knows the query"},
	devicev1.Receipt_RECEIPT_MALFORMED:   {Status: store.Unsent, Reason: "the server could not read the report"},
	devicev1.Receipt_RECEIPT_OVERSIZED:   {Status: store.Unsent, Reason: "the server found the report too large"},
}

var (
	errLater  = errors.New("the server asked for some reports to be sent again later")
	errNoRoom = errors.New("the day's quota of bytes is used up")
	errUpload = errors.New("uploading")
)

// retryIn returns how long a batch has yet to wait. A wait that no back-off gives means that the clock has gone back.
func (c *checkIn) retryIn(b store.Waiting) time.Duration {
	if wait := b.Retry.Sub(c.now()); c.scheduled && wait <= c.config.Schedule.policy().MinPeriod {
		return max(wait, 0)
	}
	return 0
}

// send is the last step. It uploads each batch that is due, and goes on past one that is refused. It stops
// at a failure that is likely to meet them all, but the batch that met it will go last the next time.
func (c *checkIn) send(ctx context.Context) (err error) {
	for tried := map[int64]bool{}; ; {
		backlog, failed := c.store.Ledger.Backlog(ctx, c.today())
		i := slices.IndexFunc(backlog.Batches, func(b store.Waiting) bool { return !tried[b.ID] && c.retryIn(b) == 0 })
		if failed != nil || i < 0 {
			return errors.Join(err, failed)
		}
		if failed := c.mayContinue(); failed != nil {
			return errors.Join(err, failed)
		}
		b := backlog.Batches[i]
		tried[b.ID] = true
		if failed := c.upload(ctx, b, backlog); failed != nil {
			goOn, remains := c.afterFailure(ctx, b, failed)
			if err = errors.Join(err, remains); !goOn {
				return err
			}
		}
	}
}

// afterFailure splits a batch or puts it off. It returns whether to try the others, and the error that remains.
func (c *checkIn) afterFailure(ctx context.Context, b store.Waiting, failure error) (goOn bool, remains error) {
	// Some proxies hang up on a large body, and say nothing.
	const large = 64 << 10
	policy, fault := c.config.Schedule.policy(), store.Passing
	switch {
	case errors.Is(ctx.Err(), context.Canceled):
		return false, failure
	case errors.Is(failure, wire.ErrTooLarge):
		fault = store.TooLarge
	case errors.Is(failure, wire.ErrRefused):
		fault = store.Rejected
	case errors.Is(failure, errNoRoom):
		fault = b.Fault
	}
	answered := errors.Is(failure, errLater) || errors.Is(failure, errNoRoom)
	again := b.Failures > 0 && !answered && (fault == store.Rejected || b.Bytes > large && errors.Is(failure, errUpload))
	if b.Reports > 1 && !answered && (fault == store.TooLarge || again) {
		err := finish(ctx, func(ctx context.Context) error { return c.store.Ledger.Split(ctx, b) })
		return err == nil, err
	}
	wait := policy.BackOff(b.Failures, respond.NewRand())
	if fault != store.Passing {
		wait = policy.MinPeriod
	}
	err := finish(ctx, func(ctx context.Context) error { return c.store.Ledger.Postpone(ctx, b.ID, fault, c.now().Add(wait)) })
	return err == nil && (answered || fault != store.Passing), errors.Join(failure, err)
}

func (c *checkIn) upload(ctx context.Context, w store.Waiting, backlog store.Backlog) error {
	// What has been refused before must leave the day's bytes to the others.
	if left := c.bytesLeft(); left <= 0 || w.Fault != store.Passing && left-w.Bytes < c.config.Schedule.policy().BytesPerDay/2 && c.scheduled {
		return errNoRoom
	}
	if !w.Token && backlog.Stock == 0 || c.terms.inForce() != nil {
		if err := c.restock(ctx); err != nil {
			return err
		}
	}
	b, err := c.store.Ledger.Batch(ctx, w.ID, c.today())
	if err != nil || len(b.Keys) == 0 {
		return err
	}
	c.touch(b.Keys...)
	receipts, err := c.shared().Upload(ctx, b.Request)
	if errors.Is(err, wire.ErrToken) {
		err = errors.Join(err, c.store.Ledger.DropTokens(ctx))
	}
	if err != nil {
		return fmt.Errorf("%w to %s: %w", errUpload, c.terms.route(), err)
	}
	var final []store.Settlement
	for i, receipt := range receipts {
		if s, ok := settlements[receipt]; ok {
			s.Key = b.Keys[i]
			final = append(final, s)
		}
	}
	if err := finish(ctx, func(ctx context.Context) error { return c.store.Ledger.Settle(ctx, b, final) }); err != nil {
		return err
	}
	if len(final) < len(b.Keys) {
		return errLater
	}
	return nil
}

// restock gets tokens for all that waits, under a statement in force. Their day must be the server's own word for today.
func (c *checkIn) restock(ctx context.Context) error {
	if !c.reached || c.terms.inForce() != nil {
		if _, err := c.list(ctx); err != nil {
			return err
		}
	}
	backlog, err := c.store.Ledger.Backlog(ctx, c.today())
	if err != nil {
		return err
	}
	return c.fetchTokens(ctx, shortfall(backlog))
}
