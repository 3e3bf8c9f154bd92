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

func (r *Reader) planSort() error {
	dimensions, estimates := r.result.GetDimensions(), r.result.GetEstimates()
	if r.sortBy = schema.Index(Columns(dimensions, estimates), r.view.Sort); r.sortBy < 0 && r.view.Sort != "" {
		return hint.With(fmt.Errorf("the result has no column %.80q to sort by", r.view.Sort), hint.Nearest(r.view.Sort, slices.Concat(dimensions, estimates)))
	}
	return nil
}

// sort leaves rows that tie in the order of their keys.
func (r *Reader) sort() {
	rows, estimate, direction := r.result.GetRows(), r.sortBy-len(r.result.GetDimensions()), 1
	if r.view.Reverse {
		direction = -1
	}
	switch {
	case r.sortBy < 0 && r.view.Reverse:
		slices.Reverse(rows)
	case r.sortBy < 0:
	case estimate < 0:
		slices.SortStableFunc(rows, func(a, b *analystv1.Row) int {
			return direction * value.Compare(value.FromProto(a.GetKey()[r.sortBy]), value.FromProto(b.GetKey()[r.sortBy]))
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
		slices.SortStableFunc(rows, func(a, b *analystv1.Row) int {
			x, doubtOfX := read(a)
			y, doubtOfY := read(b)
			return cmp.Or(cmp.Compare(doubtOfX, doubtOfY), direction*cmp.Compare(y, x))
		})
	}
}

// Limit keeps a result's first rows, and counts the others. Zero keeps all.
func Limit(r *analystv1.Result, most uint32) {
	if n := uint64(len(r.GetRows())); most > 0 && n > uint64(most) {
		r.Rows, r.RowsOverLimit = r.Rows[:most], n-uint64(most)
	}
}
