// Package device is Pawpaw's SDK. An app records rows with it, and it answers
// analysts' queries over them with reports that only an attested enclave can open.
//
// Call Open, then Append as things happen. Keep Run going in a goroutine, or call
// RunIfDue from the platform's background job, and again at the time that it names.
//
// The SDK is a guest in the app. It never panics, exits, registers flags or
// writes to standard error, and every call has a deadline of its own.
package device

import (
	"context"
	"fmt"
	"time"

	"github.com/pawpaw-fa/pawpaw/device/internal/store"
	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
	"github.com/pawpaw-fa/pawpaw/internal/client/record"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/schema"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
)

// storeTimeout bounds a call that uses only the store.
const storeTimeout = 10 * time.Second

// Errors that an app can act on. Test for them with errors.Is.
var (
	// ErrDamaged means that a file of the store is missing or corrupt. Close the device and call Repair.
	ErrDamaged = store.ErrDamaged
	// ErrWrongKey means that Config.Key has changed. If the old key is gone for good, call Repair.
	ErrWrongKey = store.ErrWrongKey
	// ErrNoSpace means that a write failed and changed nothing. Try again later.
	ErrNoSpace = store.ErrNoSpace
	// ErrBusy means that the store was not free before the deadline. Try again later.
	ErrBusy = store.ErrBusy
	// ErrClosed means that Close has been called.
	ErrClosed = store.ErrClosed
)

// Device is safe for use by many goroutines. Several processes may open one directory.
type Device struct {
	config settings
	store  *store.Store
	// defaults fills in the columns that a row leaves out.
	defaults record.Defaults
	// alive ends at Close, and with it every call under way.
	alive context.Context
	end   context.CancelFunc
	// checkingIn and evaluating are mutexes that can be waited for with a deadline.
	// The second is held while SQL runs, which may be for a moment after its check-in.
	checkingIn, evaluating chan struct{}
	launch                 launch
	// terms belong to whoever holds checkingIn.
	terms terms
}

// Open opens the device's store, and creates it the first time. It does not use the network.
func Open(ctx context.Context, config Config) (_ *Device, err error) {
	defer contain(&err)
	s, err := config.check()
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, storeTimeout)
	defer cancel()
	opened, err := store.Open(ctx, s.Dir, s.Key, s.rows)
	if err != nil {
		return nil, err
	}
	d := &Device{config: s, terms: s.terms, store: opened, checkingIn: make(chan struct{}, 1), evaluating: make(chan struct{}, 1)}
	d.alive, d.end = context.WithCancel(context.Background())
	return d, nil
}

// Repair makes a store usable again after ErrDamaged or ErrWrongKey. No process
// may be using it. It replaces only what it cannot read. If that includes the record
// of earlier answers, the budget of every day so far counts as spent, and a rolling
// one for a period. The runs then open are never answered, and History says so.
func Repair(ctx context.Context, config Config) (err error) {
	defer contain(&err)
	s, err := config.check()
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, storeTimeout)
	defer cancel()
	return store.Repair(ctx, s.Dir, s.Key, s.rows)
}

// Close interrupts any call under way, and closes the store.
func (d *Device) Close() (err error) {
	defer contain(&err)
	if !d.launch.looping.Load() && len(d.checkingIn) == 0 {
		// A job that ends by itself, however soon, has let its SQL finish.
		d.noteSurvival()
	}
	d.end()
	// A check-in gets a moment to record what it has done.
	select {
	case d.checkingIn <- struct{}{}:
		defer func() { <-d.checkingIn }()
	case <-time.After(storeTimeout):
	}
	d.defaults.Close()
	return d.store.Close()
}

// contain, when deferred, turns a panic into an error.
func contain(err *error) {
	if cause := recover(); cause != nil {
		*err = fmt.Errorf("pawpaw: internal error: %v", cause)
	}
}

// call runs f with a deadline, which Close brings forward.
func (d *Device) call(ctx context.Context, timeout time.Duration, f func(context.Context) error) (err error) {
	defer contain(&err)
	if d.alive.Err() != nil {
		return ErrClosed
	}
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	defer context.AfterFunc(d.alive, cancel)()
	if err = f(ctx); err != nil && d.alive.Err() != nil {
		return ErrClosed
	}
	return err
}

// Append records rows in a table: all of them, or none if it fails. It does not
// wait for the disk, so a power cut may lose the newest. After an opt-out it records nothing.
func (d *Device) Append(ctx context.Context, table string, rows ...Row) error {
	events := make([]Event, len(rows))
	for i, row := range rows {
		events[i].Row = row
	}
	return d.Import(ctx, table, events)
}

// Import is Append for rows that happened earlier. It skips those that are past their table's retention.
func (d *Device) Import(ctx context.Context, table string, events []Event) error {
	return d.call(ctx, storeTimeout, func(ctx context.Context) error {
		at := schema.Index(schema.Names(d.config.tables), table)
		if at < 0 {
			return hint.With(fmt.Errorf("the schema has no table %q", table), hint.Nearest(table, schema.Names(d.config.tables)))
		}
		t := d.config.tables[at]
		names, records := t.ColumnNames(), make([]store.Record, len(events))
		now, given := d.config.Now(), make([]bool, len(names))
		for i, e := range events {
			values, err := e.Row.values(t.Name, names, given)
			if err != nil {
				return err
			}
			when := e.Time
			if when.IsZero() || when.After(now) {
				when = now
			}
			if err := d.defaults.Fill(ctx, t, values, func(column int) bool { return !given[column] }, when, time.Local); err != nil {
				return err
			}
			records[i] = store.Record{Values: values, At: e.Time}
		}
		if d.store.OptedOut() {
			return nil
		}
		return d.store.Rows.Append(ctx, t, records)
	})
}

// values returns a row's values in the order of its table's columns, and notes which it gives.
func (r Row) values(table string, columns []string, given []bool) ([]value.Value, error) {
	values := make([]value.Value, len(columns))
	clear(given)
	for name, v := range r {
		i := schema.Index(columns, name)
		if i < 0 {
			return nil, hint.With(fmt.Errorf("table %q has no column %q", table, name), hint.Nearest(name, columns))
		}
		values[i], given[i] = v.v, true
	}
	return values, record.CheckSize(table, values)
}
