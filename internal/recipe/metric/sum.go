package metric

import (
	"math"
	"slices"
)

// sum is the total of a column.
type sum struct {
	column column
	grid   grid
	total  ref
	// count matters when the grid is centred, and without noise, to tell NULL from zero.
	count ref
}

func newSum(a *additive, m metric) (aggregation, error) {
	centred := slices.ContainsFunc(a.metrics, func(other metric) bool {
		return other.column == m.column && (other.kind == kindMean || other.kind == kindVariance)
	})
	if centred || a.noiseless() {
		// The mean's two measures give the sum too, at no further cost.
		shared, err := a.mean(m.column)
		return sum(shared), err
	}
	s := sum{column: m.column, grid: plainGrid(m.column.low, m.column.high)}
	var err error
	s.total, err = a.onGrid("plain", m.column, s.grid, identity)
	return s, err
}

func (s sum) reach(n noises) float64 {
	return n.z(term{s.count, s.grid.centre()}, term{s.total, s.grid.step()}) * math.Hypot(s.grid.step()*n.sigma(s.total), s.grid.centre()*n.sigma(s.count))
}

func (s sum) decode(t totals) answer {
	total := s.grid.total(t.sum(s.total), t.sum(s.count))
	switch {
	case !t.exact():
		return answer{Estimate: around(toFloat(total), s.reach(t.noises))}
	case t.sum(s.count).Positive():
		return answer{Estimate: exactly(total)}
	default:
		return answer{Estimate: null}
	}
}

func (s sum) predict(n noises) precision {
	return func(devices float64) (reach, size float64) { return s.reach(n), devices * s.column.typical() }
}
