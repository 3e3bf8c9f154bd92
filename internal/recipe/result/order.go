package result

import (
	"cmp"
	"fmt"
	"math"
	"slices"

	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/schema"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
)

// sortColumn returns a name's position in a result's Columns, or -1 if it is empty.
func sortColumn(r *analystv1.Result, name string) (int, error) {
	dimensions, estimates := r.GetDimensions(), r.GetEstimates()
	at := schema.Index(Columns(dimensions, estimates), name)
	if at < 0 && name != "" {
		return 0, hint.With(fmt.Errorf("the result has no column %.80q to sort by", name), hint.Nearest(name, slices.Concat(dimensions, estimates)))
	}
	return at, nil
}

// Sort orders a result's rows as a request does. It leaves rows that tie as they were.
func Sort(r *analystv1.Result, column string, reverse bool) error {
	by, err := sortColumn(r, column)
	if err != nil {
		return err
	}
	rows, estimate, direction := r.GetRows(), by-len(r.GetDimensions()), 1
	if reverse {
		direction = -1
	}
	switch {
	case by < 0 && reverse:
		slices.Reverse(rows)
	case by < 0:
	case estimate < 0:
		slices.SortStableFunc(rows, func(a, b *analystv1.Row) int {
			return direction * value.Compare(value.FromProto(a.GetKey()[by]), value.FromProto(b.GetKey()[by]))
		})
	default:
		// Noise would otherwise put the smallest keys at both ends of a list of means.
		read := func(row *analystv1.Row) (x float64, doubt int) {
			e := row.GetEstimates()[estimate/3]
			switch x = [3]float64{e.GetValue(), e.GetLow(), e.GetHigh()}[estimate%3]; {
			case math.IsNaN(x):
				return x, 2
			case e.GetNotEnoughData():
				return x, 1
			}
			return x, 0
		}
		// Reading each row once, and not at each comparison, is several times as fast.
		type entry struct {
			x         float64
			doubt, at int
			row       *analystv1.Row
		}
		entries := make([]entry, len(rows))
		for i, row := range rows {
			x, doubt := read(row)
			entries[i] = entry{x, doubt, i, row}
		}
		slices.SortFunc(entries, func(a, b entry) int { return cmp.Or(a.doubt-b.doubt, direction*cmp.Compare(b.x, a.x), a.at-b.at) })
		for i, e := range entries {
			rows[i] = e.row
		}
	}
	return nil
}

// Limit keeps a result's first rows, and counts the others. Zero keeps all.
func Limit(r *analystv1.Result, most uint32) {
	if n := uint64(len(r.GetRows())); most > 0 && n > uint64(most) {
		r.Rows, r.RowsOverLimit = r.Rows[:most], n-uint64(most)
	}
}
