package device

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/pawpaw-fa/pawpaw/device/internal/store"
	"github.com/pawpaw-fa/pawpaw/internal/client/wire"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/token"
)

// shortfall returns how many more tokens the waiting batches need than are in stock. It may be negative.
func shortfall(backlog store.Backlog) int {
	n := -backlog.Stock
	for _, b := range backlog.Batches {
		if !b.Token {
			n++
		}
	}
	return n
}

// fetchTokens gets at least n tokens, on a connection that carries nothing else.
func (c *checkIn) fetchTokens(ctx context.Context, n int) (err error) {
	if n <= 0 {
		return nil
	}
	if err := errors.Join(c.mayContinue(), c.confirmDay(ctx)); err != nil {
		return err
	}
	issuer, err := c.terms.issuer(c.today())
	if err != nil {
		return err
	}
	bearer, installation := c.config.Server.Credential, c.state.Installation
	if c.config.Login != nil {
		// The installation's name would link the accounts that share a device.
		installation = nil
		if bearer, err = c.config.Login(ctx); err != nil {
			return fmt.Errorf("the app's login: %w", err)
		}
	}
	conn := c.connect(wire.AnyCall)
	defer conn.Close()
	for n > 0 {
		tokens, err := conn.Tokens(ctx, wire.Enrolment{Issuer: issuer, Bearer: bearer, Installation: installation}, c.today(), n, n+wire.SpareTokens)
		if err != nil {
			return fmt.Errorf("getting tokens from %s: %w", c.terms.route(), err)
		}
		if err := c.store.Ledger.AddTokens(ctx, tokens); err != nil {
			return err
		}
		n -= len(tokens)
	}
	return nil
}

// confirmDay keeps the server from giving each device a date of its own. A token
// shows its day both to the issuer and in the upload, so that would link the two.
// If the device's clock has another day, the server must name the same time to a
// second connection, which it cannot tell from any other device's first.
func (c *checkIn) confirmDay(ctx context.Context) error {
	if c.today() == token.Day(c.config.Now()) {
		return nil
	}
	res, err := c.listOn(ctx, false)
	if err != nil {
		return err
	}
	first, leeway := c.state.Clock.Server, time.Minute.Milliseconds()
	if second := res.GetNow(); second < first-leeway || second > first+leeway {
		return errors.New("the server gave two different times, which could mark this device's tokens")
	}
	return nil
}
