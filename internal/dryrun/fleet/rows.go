package fleet

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
	"github.com/pawpaw-fa/pawpaw/internal/client/budget"
	"github.com/pawpaw-fa/pawpaw/internal/client/sandbox"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/schema"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
	recipev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/recipe/v1"
)

// setRetention gives each part its table's retention, within the limits that the SDK sets.
func (f *Fleet) setRetention(layout Layout) error {
	names := schema.Names(f.Tables)
	byTable := map[string]time.Duration{}
	for _, table := range slices.Sorted(maps.Keys(layout.Retention)) {
		switch d := layout.Retention[table]; {
		case schema.Index(names, table) < 0:
			return hint.With(fmt.Errorf("--retention names %q, which is not a table", table), hint.Nearest(table, names))
		case d <= 0 || d > budget.MaxRetention:
			return hint.With(fmt.Errorf("the retention of %q must be above zero and at most 30 days", table), "--no-retention keeps rows of any age, as no device does")
		default:
			byTable[schema.Fold(table)] = d
		}
	}
	for _, p := range f.parts {
		if !layout.NoRetention {
			p.retention = cmp.Or(byTable[schema.Fold(names[p.table])], budget.MaxRetention).Milliseconds()
		}
	}
	return nil
}

// present returns when a device answers a run: as its window ends, or with no
// window just after the newest row. So an old export is as good as a new one.
func (f *Fleet) present(w *recipev1.Window) time.Time {
	switch {
	case w != nil:
		return time.UnixMilli(w.GetEnd())
	case f.Last.IsZero():
		return time.Now()
	default:
		return f.Last.Add(time.Millisecond)
	}
}

// source returns the rows that a device has at a time, in a window that may be nil.
// It notes how many of each table's have expired.
func (r *Runner) source(read *reading, device int, w *recipev1.Window, now time.Time) sandbox.Source {
	return func(ctx context.Context, table schema.Table, add func([]value.Value) error) error {
		values, expired := make([]value.Value, len(table.Columns)), 0
		for i, p := range r.fleet.parts {
			if read.tables[p.table].Name != table.Name {
				continue
			}
			typed := read.parts[i]
			for _, row := range p.rowsOf(device) {
				if typed.tooLarge[row] {
					continue
				}
				at := now
				if p.times != nil {
					ms := p.times[row]
					if w != nil && (ms < w.GetStart() || ms >= w.GetEnd()) {
						continue
					}
					if p.retention > 0 && ms <= now.UnixMilli()-p.retention {
						expired++
						continue
					}
					at = time.UnixMilli(ms)
				}
				for column, cells := range typed.Columns {
					if values[column] = (value.Value{}); typed.used(column) {
						values[column] = cells.Value(int(row))
					}
				}
				leftOut := func(column int) bool { return typed.used(column) && typed.Columns[column].LeftOut(int(row)) }
				if err := r.defaults.Fill(ctx, table, values, leftOut, at, r.fleet.zone); err != nil {
					return err
				}
				if err := add(values); err != nil {
					return err
				}
			}
		}
		r.expired[table.Name] = expired
		return nil
	}
}
