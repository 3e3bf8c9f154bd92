package device

import (
	"context"
	"errors"
	"fmt"

	"github.com/pawpaw-fa/pawpaw/device/internal/store"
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

var errLater = errors.New("the server asked for some reports to be sent again later")

// uploadAll sends every stored batch, those of earlier runs first.
func (c *checkIn) uploadAll(ctx context.Context) error {
	backlog, err := c.store.Ledger.Backlog(ctx, c.today)
	if err != nil {
		return err
	}
	var later error
	for _, id := range backlog.Batches {
		if err := c.mayContinue(); err != nil {
			return err
		}
		if err := c.upload(ctx, id); errors.Is(err, errLater) {
			later = err
		} else if err != nil {
			return err
		}
	}
	return later
}

func (c *checkIn) upload(ctx context.Context, id int64) error {
	b, err := c.store.Ledger.Batch(ctx, id, c.today)
	if err != nil {
		return err
	}
	for _, key := range b.Keys {
		c.touch(key)
	}
	if c.bytesLeft() <= 0 {
		return errors.New("the day's quota of bytes is used up")
	}
	receipts, err := c.anonymous.Upload(ctx, b.Request)
	if err != nil {
		if errors.Is(err, wire.ErrToken) {
			err = errors.Join(err, c.store.Ledger.DropTokens(ctx))
		}
		return fmt.Errorf("uploading to %s: %w", c.config.Server.Address, err)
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
