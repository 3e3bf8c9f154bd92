package metric

import (
	"math"
	"math/big"
)

// mean is a column's centred total over its count.
type mean struct {
	column  column
	grid    grid
	total   ref
	count   ref
	maxRows int
}

func newMean(a *additive, m metric) (aggregation, error) {
	if m.column.unbounded {
		return newUnboundedMean(a, m.column), nil
	}
	return a.mean(m.column)
}

func (a *additive) mean(c column) (m mean, err error) {
	m = mean{column: c, grid: centredGrid(c.low, c.high, digitsFor(c.high-c.low, sumSteps, 0)), count: a.values(c), maxRows: a.maxRows}
	m.total, err = a.onGrid("centred", c, m.grid, identity)
	return m, err
}

// average returns the mean of what a grid encodes. The count must be positive.
func (m mean) average(t totals, g grid, total ref) *big.Rat {
	r := g.total(t.sum(total), t.sum(m.count))
	return r.Quo(r, new(big.Rat).SetInt(t.sum(m.count).Big()))
}

// rounding returns the most that rounding can have moved each of a key's values.
func (m mean) rounding(t totals) float64 {
	if t.exact() && m.grid.looksWhole(m.grid.total(t.sum(m.total), t.sum(m.count)), t.sum(m.count).Float()) {
		return 0
	}
	return m.grid.rounding(m.column)
}

func (m mean) decode(t totals) answer {
	var e Estimate
	switch {
	case !t.exact():
		e = m.estimate(t.sum(m.total).Float(), t.sum(m.count).Float(), t.noises)
	case t.sum(m.count).Positive():
		e = around(toFloat(m.average(t, m.grid, m.total)), 0)
	default:
		return answer{Estimate: null}
	}
	e = e.widened(beside(halfWidth(e), m.rounding(t))).within(m.column.low, m.column.high)
	n := t.sum(m.count).Float()
	e.Sampling = boundedSampling(m.column, e.Value, n, m.maxRows)
	if v, ok := t.variances[m.column.name]; ok {
		e.Sampling = meanSampling(v.decode(t).Value, n, m.maxRows, false)
	}
	return answer{Estimate: e}
}

func (m mean) estimate(total, count float64, n noises) Estimate {
	r := fieller{sum: total, count: count, sumVariance: square(n.sigma(m.total)), countVariance: square(n.sigma(m.count))}
	z := n.z(term{m.count, min(math.Abs(total)/max(count, 1), m.grid.bound)}, term{m.total, 1})
	return r.estimate(0, z).scaled(m.grid.centre(), m.grid.step()).within(m.column.low, m.column.high)
}

func (m mean) predict(n noises) precision {
	return func(devices float64) (reach, size float64) {
		return halfWidth(m.estimate(0, devices, n)), m.column.typical()
	}
}

func square(x float64) float64 { return x * x }
