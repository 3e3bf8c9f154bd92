// Package record makes the row that a device keeps out of the values that an app
// gives. The SDK and the virtual devices both use it.
package record

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"sync"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/client/sandbox"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/schema"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
)

// CheckSize returns an error for a row that is too large to keep.
func CheckSize(table string, row []value.Value) error {
	if size := sandbox.RowBytes(row); size > sandbox.MaxValueBytes {
		return fmt.Errorf("a row of table %q has about %d bytes, over the limit of %d", table, size, sandbox.MaxValueBytes)
	}
	return nil
}

// Defaults works out the defaults of columns. Its zero value is ready, and it is safe for concurrent use.
type Defaults struct {
	mu sync.Mutex
	// box opens when it is first needed. A default may do what a query may, and sees no table.
	box *sandbox.Sandbox
	// known has each expression that has been seen.
	known map[string]known
}

type known struct {
	constant bool
	value    value.Value
}

// varies matches an expression that may call a function.
var varies = regexp.MustCompile(`(?i)\(|current_`)

// Fill gives each column that is left out of a row its default, as of the row's time.
// It stays NULL if SQLite cannot work the default out, or the row would be too large.
func (d *Defaults) Fill(ctx context.Context, t schema.Table, row []value.Value, leftOut func(column int) bool, at time.Time, zone *time.Location) (err error) {
	for i, c := range t.Columns {
		if c.Default == "" || !leftOut(i) {
			continue
		}
		if row[i], err = d.value(ctx, c.Default, at, zone); err != nil {
			return fmt.Errorf("the default of %s.%s: %w", t.Name, c.Name, err)
		}
		if row[i].Bytes() != "" && sandbox.RowBytes(row) > sandbox.MaxValueBytes {
			row[i] = value.Value{}
		}
	}
	return nil
}

func (d *Defaults) value(ctx context.Context, expression string, at time.Time, zone *time.Location) (v value.Value, err error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	k, seen := d.known[expression]
	if k.constant {
		return k.value, nil
	}
	if d.box == nil {
		d.box, d.known = sandbox.New(nil, sandbox.Limits{Memory: 4 << 20}), map[string]known{}
	}
	d.box.SetClock(at, zone)
	rows, err := d.box.Query(ctx, "SELECT ("+expression+"\n)", []int{0})
	_, unknown := errors.AsType[*sandbox.Error](err)
	switch {
	case err == nil:
		v = rows[0][0]
	case !unknown && !errors.Is(err, sandbox.ErrFailed) && !errors.Is(err, sandbox.ErrMemory):
		return v, errors.Join(err, ctx.Err())
	}
	if !seen {
		if d.known[expression] = (known{unknown || !varies.MatchString(expression), v}); d.known[expression].constant {
			d.box.Close() // most schemas need it no more
		}
	}
	return v, nil
}

// Close frees what d holds. It can be used again.
func (d *Defaults) Close() {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.box != nil {
		d.box.Close()
	}
}
