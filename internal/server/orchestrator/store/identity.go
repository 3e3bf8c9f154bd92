package store

import (
	"context"
	"database/sql"
	"errors"
	"slices"
	"strings"
)

// Part names something of the server that a device.json pins.
type Part string

// The parts.
const (
	IssuerKey Part = "issuer key"
	// GatewayKey is pinned by apps that use a relay.
	GatewayKey Part = "gateway key"
	// Platform is the simulated platform's key, or the measurement of an enclave on hardware.
	Platform Part = "platform"
)

// A Pin is the keys that some apps accept for a part.
type Pin struct {
	Part Part
	Keys []string
	// Held is unset if no app is thought to have it: the server had it by mistake, or the operator gave those apps up.
	Held bool
}

func (p Pin) text() string { return storable(strings.Join(slices.Sorted(slices.Values(p.Keys)), " ")) }

const selectPins = `SELECT part, keys, pinned FROM pawpaw_identity `

func scanPin(rows *sql.Rows) (p Pin, err error) {
	var keys string
	err = rows.Scan(&p.Part, &keys, &p.Held)
	p.Keys = strings.Fields(keys)
	return p, err
}

// Pins returns every pin that the server has seen.
func (s *Store) Pins(ctx context.Context) ([]Pin, error) {
	return all(ctx, s, scanPin, selectPins+`ORDER BY part, keys`)
}

const insertPin = `INSERT INTO pawpaw_identity (part, keys, pinned) VALUES (?1, ?2, ?3) `

// AddPins records those that have not been seen before.
func (s *Store) AddPins(ctx context.Context, pins ...Pin) error {
	if len(pins) == 0 {
		return nil
	}
	return s.write(ctx, func(t *txn) error { return t.putPins(`ON CONFLICT DO NOTHING`, pins) })
}

// SetPins records whether each is held, whatever was known of it.
func (s *Store) SetPins(ctx context.Context, pins ...Pin) error {
	return s.write(ctx, func(t *txn) error { return t.putPins(`ON CONFLICT (part, keys) DO UPDATE SET pinned = ?3`, pins) })
}

func (t *txn) putPins(onConflict string, pins []Pin) (err error) {
	for _, p := range pins {
		err = errors.Join(err, t.exec(insertPin+onConflict, string(p.Part), p.text(), p.Held))
	}
	return err
}
