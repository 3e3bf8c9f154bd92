package metric

import (
	"iter"
	"math"

	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
)

// Losses counts what bounding did to a device's rows. It depends on the data,
// so only a simulation may show it.
type Losses struct {
	// Rows is how many the SQL returned.
	Rows int64
	// Rows dropped, by cause.
	Undeclared, KeyTooLong, OverMaxKeys, OverMaxRows int64
	// Clamped counts kept rows with a value outside its bounds.
	Clamped int64
	// NotNumbers counts kept rows with text or a blob in a numeric column. It counts as NULL.
	NotNumbers int64
}

// Add adds m to l.
func (l *Losses) Add(m Losses) {
	l.Rows += m.Rows
	l.Undeclared += m.Undeclared
	l.KeyTooLong += m.KeyTooLong
	l.OverMaxKeys += m.OverMaxKeys
	l.OverMaxRows += m.OverMaxRows
	l.Clamped += m.Clamped
	l.NotNumbers += m.NotNumbers
}

// Dropped returns the number of rows dropped for any cause.
func (l Losses) Dropped() int64 { return l.Undeclared + l.KeyTooLong + l.OverMaxKeys + l.OverMaxRows }

// A group is the rows that are kept of one key. A kept row is spec.width numbers,
// whatever it held: its marks, then what the metrics need of each column, with NaN for NULL.
type group struct {
	key []byte
	// seen is how many rows the key had.
	seen  int64
	width int
	data  []float64
}

// The marks of a kept row.
const (
	markClamped = 1 << iota
	markNotNumber
)

func (g *group) rows() int { return len(g.data) / g.width }

// numbers yields one place of each row, where it is not NULL.
func (g *group) numbers(place int) iter.Seq[float64] {
	return func(yield func(float64) bool) {
		for i := place; i < len(g.data); i += g.width {
			if x := g.data[i]; !math.IsNaN(x) && !yield(x) {
				return
			}
		}
	}
}

// keep reduces a row's metric columns to a kept row, in which each number is within its bounds.
func (e *Encoder) keep(kept []float64, row []value.Value) {
	marks := 0
	for i, c := range e.spec.columns {
		v := row[i]
		x, isNumber := v.Number()
		switch {
		case !c.numeric || v.IsNull():
		case !isNumber:
			v, marks = value.Value{}, marks|markNotNumber
		case x < c.low || x > c.high:
			x = min(max(x, c.low), c.high)
			v, marks = value.Real(x), marks|markClamped
		}
		if v.IsNull() {
			x = math.NaN()
		}
		if kept[c.place] = x; c.sketchPlace == 0 {
			continue
		}
		if kept[c.sketchPlace] = x; !v.IsNull() {
			kept[c.sketchPlace] = float64(distinctSketch.cell(e.spec.queryID, v, &e.scratch))
		}
	}
	kept[0] = float64(marks)
}

// count adds what bounding did to a key that is kept.
func (l *Losses) count(g *group) {
	l.OverMaxRows += g.seen - int64(g.rows())
	for marks := range g.numbers(0) {
		if int(marks)&markClamped != 0 {
			l.Clamped++
		}
		if int(marks)&markNotNumber != 0 {
			l.NotNumbers++
		}
	}
}
