package device

import (
	"errors"
	"fmt"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/client/wire"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/attest/verifier"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/rpc"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/statement"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/token"
)

// terms say where a device goes and whom it trusts: what the app shipped with, or what its publisher has said since.
// They are never changed once made.
type terms struct {
	shipped Server
	now     func() time.Time
	// publisher is nil under plain pinning. With one, the device only lists until it has a statement.
	publisher *statement.Verifier
	verifier  *verifier.Verifier

	// statement is nil until one is taken. proved is the bytes that it came in.
	statement *statement.Statement
	proved    []byte
}

func shippedTerms(s Server, now func() time.Time) (t terms, err error) {
	t = terms{shipped: s, now: now, verifier: verifier.New(s.Trust, now)}
	if err := t.route().Check(); err != nil {
		return t, err
	}
	if err := s.Trust.Check(); err != nil {
		return t, err
	}
	if _, err := token.NewClient(s.IssuerKey); err != nil || s.Publisher == nil {
		return t, err
	}
	p := s.Publisher
	if t.publisher, err = statement.NewVerifier(p.Key, p.Log, p.Witnesses, p.Quorum); err != nil || p.Mirror == "" {
		return t, err
	}
	if rpc.CheckAddress(p.Mirror) != nil {
		return t, fmt.Errorf("the publisher's mirror %q must be an https URL, or an http one on this machine", p.Mirror)
	}
	if s.Relay != nil && wire.SameHost(s.Address, p.Mirror) {
		return t, errors.New("the publisher's mirror is on the server, which would see the address that the relay hides")
	}
	return t, nil
}

// under returns the terms of a logged statement, even of one that has expired.
func (t terms) under(proved []byte) (terms, error) {
	s, err := t.publisher.Verify(proved)
	if err != nil {
		return t, err
	}
	policy, err := s.Policy(t.shipped.Trust)
	if err != nil {
		return t, err
	}
	for _, p := range s.Periods {
		if err := t.routeIn(p).Check(); err != nil {
			return t, fmt.Errorf("statement %d: %w", s.Number, err)
		}
	}
	t.statement, t.proved, t.verifier = &s, proved, verifier.New(policy, t.now)
	return t, nil
}

func (t terms) number() uint64 {
	if t.statement == nil {
		return 0
	}
	return t.statement.Number
}

// inForce returns why the device may do nothing but look for a statement, or nil.
func (t terms) inForce() error {
	switch {
	case t.publisher == nil:
		return nil
	case t.statement == nil:
		return errors.New("the device has no statement from the app's publisher")
	}
	expires, sgx := t.statement.Expires, t.shipped.Trust.SGX
	if !t.now().Before(expires) || sgx != nil && !sgx.NotBefore.Before(expires) {
		return fmt.Errorf("statement %d of the app's publisher expired at %s", t.statement.Number, expires.Format(time.RFC3339))
	}
	return nil
}

// route goes by the device's own clock. A server that could choose the day could choose the route.
func (t terms) route() wire.Route {
	if t.statement == nil {
		return t.routeIn(statement.Period{Addresses: []string{t.shipped.Address}})
	}
	p, _ := t.statement.On(token.Day(t.now()))
	return t.routeIn(p)
}

// routeIn keeps an app that shipped with a relay behind one, whatever a statement says.
func (t terms) routeIn(p statement.Period) wire.Route {
	switch shipped := t.shipped.Relay; {
	case len(p.Relays) > 0:
		return wire.Route{Relays: p.Relays, GatewayKey: p.GatewayKey}
	case shipped != nil:
		return wire.Route{Relays: []string{shipped.Address}, GatewayKey: shipped.GatewayKey}
	}
	return wire.Route{Addresses: p.Addresses}
}

// issuerKey returns the key of a day's tokens, and whether the terms cover that day.
func (t terms) issuerKey(day uint32) (key string, covered bool) {
	if t.statement == nil {
		return t.shipped.IssuerKey, t.publisher == nil
	}
	p, covered := t.statement.On(day)
	return p.IssuerKey, covered
}

// issuer returns the client for a day's tokens. Past its last day a statement's key may be one
// that no other device uses, so the server's word for the day must be within the statement too.
func (t terms) issuer(day uint32) (*token.Client, error) {
	key, covered := t.issuerKey(day)
	if !covered {
		return nil, fmt.Errorf("statement %d of the app's publisher has no issuer key for %s, which is the server's date", t.number(), statement.Date(day))
	}
	return token.NewClient(key)
}
