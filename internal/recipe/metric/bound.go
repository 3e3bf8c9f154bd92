package metric

import (
	"math/rand/v2"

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

// A group is one key's rows, without their dimensions.
type group struct {
	key  string
	rows [][]value.Value
}

// numbers returns the values of a numeric column that are not NULL.
func (g group) numbers(c column) []float64 {
	var numbers []float64
	for _, row := range g.rows {
		if x, ok := row[c.index].Number(); ok {
			numbers = append(numbers, x)
		}
	}
	return numbers
}

// bound groups rows by key, keeps a uniformly random subset within the limits, and clamps it.
func (s *spec) bound(rows [][]value.Value, rng *rand.Rand) ([]group, Losses) {
	losses := Losses{Rows: int64(len(rows))}
	var groups []group
	index := map[string]int{}
	for _, row := range rows {
		key, ok := s.keys.key(row[:s.keys.dimensions])
		switch {
		case !ok && s.keys.declared():
			losses.Undeclared++
			continue
		case !ok:
			losses.KeyTooLong++
			continue
		}
		i, ok := index[key]
		if !ok {
			i, index[key] = len(groups), len(groups)
			groups = append(groups, group{key: key})
		}
		groups[i].rows = append(groups[i].rows, row[s.keys.dimensions:])
	}

	groups, dropped := choose(groups, s.maxKeys, rng)
	for _, g := range dropped {
		losses.OverMaxKeys += int64(len(g.rows))
	}
	for i := range groups {
		kept, dropped := choose(groups[i].rows, s.maxRows, rng)
		losses.OverMaxRows += int64(len(dropped))
		for j, row := range kept {
			kept[j] = s.clamp(row, &losses)
		}
		groups[i].rows = kept
	}
	return groups, losses
}

// choose moves a uniformly random n items to the front.
func choose[T any](items []T, n int, rng *rand.Rand) (kept, dropped []T) {
	if len(items) <= n {
		return items, nil
	}
	for i := range n {
		j := i + rng.IntN(len(items)-i)
		items[i], items[j] = items[j], items[i]
	}
	return items[:n], items[n:]
}

// clamp returns a copy of row in which each numeric column is NULL or within its bounds.
func (s *spec) clamp(row []value.Value, losses *Losses) []value.Value {
	out := make([]value.Value, len(s.columns))
	var clamped, notNumber int64
	for i, c := range s.columns {
		switch x, ok := row[i].Number(); {
		case !c.numeric || row[i].IsNull():
			out[i] = row[i]
		case !ok:
			notNumber = 1
		case x < c.low || x > c.high:
			out[i], clamped = value.Real(min(max(x, c.low), c.high)), 1
		default:
			out[i] = row[i]
		}
	}
	losses.Clamped += clamped
	losses.NotNumbers += notNumber
	return out
}
