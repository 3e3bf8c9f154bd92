package metric

import (
	"math"
	"math/big"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
)

// variance is the population variance: the mean square distance from the middle
// of the bounds, less the square of the mean's own distance.
type variance struct {
	mean    mean
	grid    grid
	squares ref
}

func newVariance(a *additive, m metric) (aggregation, error) {
	shared, err := a.mean(m.column)
	if err != nil {
		return nil, err
	}
	v := variance{mean: shared}
	// Noise swamps anything finer than 1e8 steps. Without noise, take all the digits that fit.
	steps := 1e8
	if a.noiseless() {
		steps = plan.MaxNorm / 10 / float64(a.maxRows)
	}
	const coarsest = -40
	v.grid = centredGrid(0, v.largest(), digitsFor(v.largest(), steps, coarsest))
	v.squares, err = a.onGrid("squares", m.column, v.grid, func(x float64) float64 {
		// Square the value as the mean sees it, or its rounding error would not cancel.
		rounded := shared.grid.origin + float64(shared.grid.encode(x)+shared.grid.offset)/math.Pow10(shared.grid.digits)
		return square(rounded - m.column.middle())
	})
	a.variances[m.column.name] = v
	return v, err
}

// largest returns the greatest variance that fits within the bounds.
func (v variance) largest() float64 { return square((v.mean.column.high - v.mean.column.low) / 2) }

func (v variance) decode(t totals) answer {
	if !t.sum(v.mean.count).Positive() {
		if t.exact() {
			return answer{Estimate: null}
		}
		return answer{Estimate: Estimate{Value: v.largest() / 2, High: v.largest()}}
	}
	distance := v.mean.average(t, v.mean.grid, v.mean.total)
	distance.Sub(distance, decimal(v.mean.column.middle()))
	meanSquare := v.mean.average(t, v.grid, v.squares)
	estimate := toFloat(new(big.Rat).Sub(meanSquare, new(big.Rat).Mul(distance, distance)))
	reach := v.reach(toFloat(distance), toFloat(meanSquare), t.sum(v.mean.count).Float(), t.noises)
	return answer{Estimate: around(estimate, reach+beside(reach, v.rounding(t, estimate))).within(0, v.largest())}
}

// rounding returns the most that rounding can have moved an estimate. That of the values moves
// their standard deviation by as much, and that of their squares moves the variance itself.
func (v variance) rounding(t totals, estimate float64) float64 {
	c, ofSquares := v.mean.column, v.grid.step()/2
	if ofValues := v.mean.rounding(t); ofValues > 0 {
		return ofSquares + ofValues*(2*math.Sqrt(max(estimate, 0)+ofSquares)+ofValues)
	}
	// Whole numbers have whole squares, or quarters if the middle is a half.
	if middle := c.middle(); middle == math.Round(middle) && v.grid.digits >= 0 || 2*middle == math.Round(2*middle) && v.grid.digits >= 2 {
		return 0
	}
	return ofSquares
}

// rawSquares returns the total of the squares of the values themselves.
func (v variance) rawSquares(t totals) float64 {
	count, middle := t.sum(v.mean.count), v.mean.column.middle()
	total := toFloat(v.mean.grid.total(t.sum(v.mean.total), count))
	return toFloat(v.grid.total(t.sum(v.squares), count)) + middle*(2*total-middle*count.Float())
}

// reach applies the delta method to the three noisy totals. Like Fieller's interval,
// it widens without limit as the count nears what its noise alone could give.
func (v variance) reach(distance, meanSquare, count float64, n noises) float64 {
	doubt := n.z(term{v.mean.count, 1}) * n.sigma(v.mean.count)
	if count <= doubt {
		return math.Inf(1)
	}
	terms := []term{
		{v.mean.count, 2*distance*distance - (meanSquare - v.grid.centre())}, {v.mean.total, 2 * distance * v.mean.grid.step()}, {v.squares, v.grid.step()},
	}
	from := func(i int) float64 { return square(terms[i].factor * n.sigma(terms[i].ref)) }
	return n.z(terms...) * math.Sqrt(from(2)+from(1)+from(0)) / math.Sqrt(count*count-doubt*doubt)
}

func (v variance) predict(n noises) precision {
	uniform := v.largest() / 3
	return func(devices float64) (reach, size float64) {
		return min(v.reach(0, uniform, devices, n), v.largest()), uniform
	}
}
