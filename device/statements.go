package device

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"time"

	"github.com/pawpaw-fa/pawpaw/device/internal/store"
	"github.com/pawpaw-fa/pawpaw/internal/client/wire"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/statement"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/token"
	devicev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/device/v1"
)

const (
	// lookEvery bounds how long a server can keep a statement from an app that has a mirror.
	lookEvery     = 24 * time.Hour
	mirrorTimeout = 5 * time.Second
)

// loadTerms reads the stored statement, which another process may have replaced. One that the app's
// pins do not accept, as after an update of the app, counts as none.
func (c *checkIn) loadTerms(ctx context.Context) error {
	if c.config.terms.publisher == nil {
		return nil
	}
	proved, err := c.store.Statement()
	if err != nil {
		return err
	}
	state, err := c.store.Ledger.State(ctx)
	if err != nil {
		return err
	}
	pins := c.config.Server.Publisher
	if c.oldest = pins.MinNumber; state.Endorsed.Publisher == pins.Key {
		c.oldest = max(c.oldest, state.Endorsed.Number)
	}
	if !bytes.Equal(proved, c.terms.proved) {
		c.terms, _ = c.config.terms.under(proved)
	}
	if c.terms.number() < c.oldest {
		c.terms = c.config.terms
	}
	return nil
}

// newer returns the terms of a statement that is newer than the device's own, or nil. One that has expired
// counts too: it still shows the older one to be out of date, and says where to look for the next.
func (c *checkIn) newer(proved []byte) (*terms, error) {
	if len(proved) == 0 || bytes.Equal(proved, c.terms.proved) {
		return nil, nil
	}
	next, err := c.config.terms.under(proved)
	switch oldest := max(c.oldest, c.terms.number()); {
	case err != nil:
		return nil, err
	case next.number() < oldest:
		return nil, fmt.Errorf("statement %d is older than statement %d", next.number(), oldest)
	case next.number() == c.terms.number():
		return nil, nil
	}
	return &next, nil
}

// take goes over to newer terms, if there are any.
func (c *checkIn) take(ctx context.Context, next *terms) error {
	if next == nil {
		return nil
	}
	// A token under a key that the fleet has left would mark the device.
	for age := range uint32(token.Lifetime) {
		was, _ := c.terms.issuerKey(c.today() - age)
		if is, _ := next.issuerKey(c.today() - age); is != was {
			if err := c.store.Ledger.DropTokens(ctx); err != nil {
				return err
			}
			break
		}
	}
	if err := c.store.SetStatement(next.proved); err != nil {
		return err
	}
	c.terms = *next
	_, err := c.store.Ledger.Update(ctx, func(s *store.State) {
		s.Endorsed.Publisher, s.Endorsed.Number = c.config.Server.Publisher.Key, next.number()
	})
	return err
}

// endorsedList returns the list, from a server that a statement in force names.
func (c *checkIn) endorsedList(ctx context.Context) (*devicev1.ListRunsResponse, error) {
	for moved := false; ; moved = true {
		route := c.terms.route().String()
		res, err := c.listOn(ctx, c.listUse() == wire.AnyCall)
		if err != nil || c.terms.publisher == nil {
			return res, err
		}
		// While its own statement is in force, a device has no need of the server's.
		next, refusal := c.newer(res.GetStatement())
		if err := c.take(ctx, next); err != nil {
			return nil, err
		}
		switch lapse := c.terms.inForce(); {
		case c.terms.route().String() != route && !moved:
			continue // those runs may be a server's that the app has left
		case lapse != nil:
			return nil, errors.Join(lapse, refusal)
		}
		return res, nil
	}
}

// listOrLook is list, with a look at the publisher's mirror each day and after a failure. The mirror sees
// the device's address, so only a run's first step asks it, and never the step that uploads.
func (c *checkIn) listOrLook(ctx context.Context) ([]*devicev1.Run, error) {
	if p := c.config.Server.Publisher; p == nil || p.Mirror == "" {
		return c.list(ctx)
	}
	if c.now().Sub(c.state.Endorsed.Looked).Abs() >= lookEvery {
		return c.lookThenList(ctx)
	}
	runs, err := c.list(ctx)
	if err == nil || c.reached || ctx.Err() != nil {
		return runs, err
	}
	had := c.terms.number()
	if unseen := c.look(ctx); c.terms.number() == had {
		return nil, errors.Join(err, unseen)
	}
	return c.list(ctx)
}

// lookThenList notes the time first, so that a mirror which never answers cannot use up every short call.
// But if neither answers while there is time, the device may be offline, and the look is still due.
func (c *checkIn) lookThenList(ctx context.Context) ([]*devicev1.Run, error) {
	last := c.state.Endorsed.Looked
	if err := c.noteLook(ctx, c.now()); err != nil {
		return nil, err
	}
	unseen := c.look(ctx)
	runs, err := c.list(ctx)
	switch {
	case err == nil:
		return runs, nil
	case unseen != nil && !c.reached && ctx.Err() == nil:
		return nil, errors.Join(err, unseen, c.noteLook(ctx, last))
	}
	return nil, errors.Join(err, unseen)
}

func (c *checkIn) noteLook(ctx context.Context, at time.Time) error {
	state, err := c.store.Ledger.Update(ctx, func(s *store.State) { s.Endorsed.Looked = at })
	if err == nil {
		c.state = state
	}
	return err
}

// look asks the mirror for its statement.
func (c *checkIn) look(ctx context.Context) error {
	if err := c.mayContinue(); err != nil {
		return err
	}
	mirror := c.config.Server.Publisher.Mirror
	var next *terms
	proved, err := c.download(ctx, mirror)
	if err == nil {
		next, err = c.newer(proved)
	}
	if err != nil {
		return fmt.Errorf("looking for a statement at %s: %w", mirror, err)
	}
	return c.take(ctx, next)
}

// download says nothing of what the device holds, and asks for the whole file each time.
func (c *checkIn) download(ctx context.Context, address string) ([]byte, error) {
	ctx, cancel := context.WithTimeout(ctx, mirrorTimeout)
	defer cancel()
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, address, nil)
	if err != nil {
		return nil, err
	}
	client := c.client(wire.OneList)
	defer client.CloseIdleConnections()
	res, err := client.Do(req)
	if err != nil {
		return nil, err
	}
	defer res.Body.Close()
	if res.StatusCode != http.StatusOK {
		return nil, fmt.Errorf("the answer has the status %d", res.StatusCode)
	}
	content, err := io.ReadAll(io.LimitReader(res.Body, statement.MaxProofBytes+1))
	c.traffic.Add(int64(len(content)))
	return content, err
}
