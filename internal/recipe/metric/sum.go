package metric

import "math"

// A totaller reads the total of a column, alone or as one side of a ratio.
type totaller interface {
	aggregation
	amount(totals) amount
	// expected returns the amount of a key with some devices, as forecasts assume it.
	expected(devices float64, n noises) amount
}

// An amount is a total, and what is known of its error.
type amount struct {
	value, sigma, rounding float64
	// noise is the measure that has most of its noise.
	noise ref
	// squares is about the most that the squares of the devices' own totals can add up to. Negative says that some can be below 0.
	squares  float64
	negative bool
	// doubt is set only for a column with no bounds.
	doubt doubt
}

// sum is the total of a column that has bounds. Its count is the device count unless the grid is centred.
type sum struct{ mean }

func newSum(a *additive, m metric) (aggregation, error) { return a.totaller(m.column) }

func (a *additive) totaller(c column) (totaller, error) {
	if c.unbounded {
		return newUnboundedSum(a, c), nil
	}
	// Without noise, the count tells NULL from zero.
	if a.has(kindMean, c) || a.has(kindVariance, c) || a.noiseless() {
		// The mean's two measures give the sum too, at no further cost.
		shared, err := a.mean(c)
		return sum{shared}, err
	}
	s := sum{mean{column: c, grid: plainGrid(c.low, c.high), maxRows: a.maxRows}}
	var err error
	s.total, err = a.onGrid("plain", c, s.grid, identity)
	return s, err
}

func (s sum) sigma(n noises) float64 {
	return math.Hypot(s.grid.step()*n.sigma(s.total), s.grid.centre()*n.sigma(s.count))
}

func (s sum) reach(n noises) float64 {
	return n.z(term{s.count, s.grid.centre()}, term{s.total, s.grid.step()}) * s.sigma(n)
}

// values returns about the most values that the total can have.
func (s sum) values(t totals) float64 {
	n := max(t.sum(s.count).Float(), 0)
	if s.count == devicesRef {
		n *= float64(s.maxRows)
	}
	return n
}

func (s sum) amount(t totals) amount {
	a := amount{value: toFloat(s.grid.total(t.sum(s.total), t.sum(s.count))), sigma: s.sigma(t.noises), noise: s.total, negative: s.column.low < 0}
	// Every value x has (high − x)(x − low) ≥ 0, and so has a NULL if it is taken for 0.
	n, low, high := s.values(t), min(s.column.low, 0), max(s.column.high, 0)
	a.rounding, a.squares = n*s.rounding(t), float64(s.maxRows)*max((high+low)*a.value-n*high*low, 0)
	return a
}

func (s sum) expected(devices float64, n noises) amount {
	return amount{value: devices * s.column.typical(), sigma: s.sigma(n), noise: s.total}
}

func (s sum) decode(t totals) answer {
	total, rounding := s.grid.total(t.sum(s.total), t.sum(s.count)), s.values(t)*s.rounding(t)
	switch {
	case !t.exact():
		reach := s.reach(t.noises)
		return answer{Estimate: around(toFloat(total), reach+beside(reach, rounding))}
	case t.sum(s.count).Positive():
		return answer{Estimate: exactly(total).widened(rounding)}
	default:
		return answer{Estimate: null}
	}
}

func (s sum) predict(n noises) precision {
	return func(devices float64) (reach, size float64) { return s.reach(n), devices * s.column.typical() }
}
