// Package mobile is the device SDK in the types that gomobile can bind to Java
// and Objective-C. Settings, rows and history cross as JSON.
//
// Call Open, then Append as things happen, and RunIfDue from the platform's
// background job. Calls block, so keep them off the main thread. Pass an error's
// message to Kind to learn what to do about it.
package mobile

import (
	"bytes"
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/pawpaw-fa/pawpaw/device"
	"github.com/pawpaw-fa/pawpaw/internal/appconfig"
)

// KeySize is the length of the key that encrypts the store.
const KeySize = device.KeySize

// Device is safe for use by many threads. Only Open makes a usable one.
type Device struct {
	sdk *device.Device
	// takesLogin is true of a server that has no shared credential.
	takesLogin bool

	mu         sync.Mutex
	conditions device.Conditions
	login      string
	// running is shared by the check-ins under way, and cancel ends it. Both are nil until one needs them.
	running context.Context
	cancel  context.CancelFunc
}

// Open opens the store in dir, and creates it the first time. It does not use the network.
//
// The key is KeySize random bytes from the platform's key store. The settings are
// {"version": 1, "server": ..., "schema": "CREATE TABLE ..."}, where the server is
// the content of the device.json that ships with the app.
func Open(dir string, key []byte, settings string) (*Device, error) {
	config, err := configure(dir, key, settings)
	if err != nil {
		return nil, err
	}
	d := &Device{takesLogin: config.Server.Credential == ""}
	if d.takesLogin {
		config.Login = d.currentLogin
	}
	config.Schedule.Conditions = func() device.Conditions {
		d.mu.Lock()
		defer d.mu.Unlock()
		return d.conditions
	}
	if d.sdk, err = device.Open(context.Background(), config); err != nil {
		return nil, label(err)
	}
	return d, nil
}

// Repair makes a store usable again after KindDamaged or KindWrongKey. Close it
// first. If the record of earlier answers is lost, the budget of every day so far counts as spent.
func Repair(dir string, key []byte, settings string) error {
	config, err := configure(dir, key, settings)
	if err != nil {
		return err
	}
	return label(device.Repair(context.Background(), config))
}

func configure(dir string, key []byte, settings string) (device.Config, error) {
	s, err := appconfig.Parse([]byte(settings))
	if err != nil {
		return device.Config{}, label(fmt.Errorf("the settings: %w", err))
	}
	// The caller's bytes are lent only for the length of the call.
	return s.Config(dir, bytes.Clone(key)), nil
}

// use calls f, unless d came from the empty constructor that the bindings add.
func (d *Device) use(f func(context.Context) error) error {
	if d == nil || d.sdk == nil {
		return label(device.ErrClosed)
	}
	// The SDK sets its own deadline on every call.
	return label(f(context.Background()))
}

// set changes the fields that the mutex guards.
func (d *Device) set(f func()) {
	if d != nil {
		d.mu.Lock()
		defer d.mu.Unlock()
		f()
	}
}

// Close interrupts any call under way, and closes the store.
func (d *Device) Close() error {
	return d.use(func(context.Context) error { return d.sdk.Close() })
}

// Append records rows in a table: all of them, or none if it fails.
//
// The rows are a JSON object or an array of them, such as {"city": "Paris", "seconds": 42}.
// A value is a string, a number, true, false, null, or {"base64": "..."} for bytes.
func (d *Device) Append(table, rows string) error { return d.record(table, rows, time.Time{}) }

// AppendAt is Append for rows that happened earlier, at a time in milliseconds since 1970.
// It skips them if they are past their table's retention.
func (d *Device) AppendAt(table, rows string, unixMillis int64) error {
	// A time in seconds would read as January 1970, and the rows would vanish without a word.
	const earliest, latest = 1e11, 1e14
	if unixMillis < earliest || unixMillis > latest {
		return label(fmt.Errorf("the time %d is not in milliseconds since 1970", unixMillis))
	}
	return d.record(table, rows, time.UnixMilli(unixMillis))
}

func (d *Device) record(table, rows string, at time.Time) error {
	return d.use(func(ctx context.Context) error {
		events, err := parseRows(rows, at)
		if err != nil {
			return err
		}
		return d.sdk.Import(ctx, table, events)
	})
}
