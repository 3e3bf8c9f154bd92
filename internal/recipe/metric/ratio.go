package metric

import (
	"math"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
)

// ratio is the total of one column over that of another.
type ratio struct {
	metric
	top, bottom totaller
	maxRows     int
	// If both columns have a variance, products totals each row's product of the two, which makes the sampling error exact.
	products ref
	grid     grid
}

func newRatio(a *additive, m metric) (aggregation, error) {
	r := ratio{metric: m, maxRows: a.maxRows}
	var err error
	if r.top, err = a.totaller(m.column); err != nil {
		return nil, err
	}
	if r.bottom, err = a.totaller(m.denominator); err != nil {
		return nil, err
	}
	if x, y := m.column, m.denominator; a.has(kindVariance, x) && a.has(kindVariance, y) {
		largest := max(-x.low, x.high) * max(-y.low, y.high)
		const coarsest = -40
		r.grid.digits = digitsFor(largest, min(sumSteps, plan.MaxNorm/10/float64(a.maxRows)), coarsest)
		r.grid.bound = math.Ceil(largest / r.grid.step())
		r.products = a.scalar(measureID{what: "products", column: m.name}, uint64(r.grid.bound), func(g *group) (total int64) {
			for row := 0; row < len(g.data); row += g.width {
				if product := g.data[row+x.place] * g.data[row+y.place]; !math.IsNaN(product) {
					total += r.grid.encode(product)
				}
			}
			return total
		})
	}
	return r, nil
}

func (r ratio) decode(t totals) answer {
	top, bottom := r.top.amount(t), r.bottom.amount(t)
	if math.IsNaN(top.value+bottom.value) || bottom.value == 0 && t.exact() || t.exact() && math.IsNaN(r.top.decode(t).Value) {
		return answer{Estimate: null}
	}
	e := quotient(top, bottom, t.noises)
	e.Sampling, e.NotEnoughData = r.sampling(t, top, bottom, e.Value), drowned(math.Abs(bottom.value), reachOf(square(bottom.sigma)))
	return answer{Estimate: max(top.doubt, bottom.doubt).mark(e)}
}

// quotient has an infinite interval if the bottom could be zero.
func quotient(top, bottom amount, n noises) Estimate {
	sign := math.Copysign(1, bottom.value)
	f := fieller{sum: sign * top.value, count: sign * bottom.value, sumVariance: square(top.sigma), countVariance: square(bottom.sigma)}
	size := math.Abs(top.value) / max(f.count, bottom.sigma)
	e := f.estimate(0, n.zOf(top.noise, top.sigma, bottom.noise, size*bottom.sigma))
	if n.exact() {
		e = around(e.Value, 0)
	}
	if f.count <= bottom.rounding {
		return e.widened(math.Inf(1))
	}
	return e.widened((top.rounding + size*bottom.rounding) / (f.count - bottom.rounding))
}

// sampling comes from the squares of top − value·bottom, added up over the devices.
func (r ratio) sampling(t totals, top, bottom amount, value float64) Sampling {
	squares := square(math.Sqrt(top.squares) + math.Abs(value)*math.Sqrt(bottom.squares))
	switch {
	case r.products != devicesRef:
		products := t.sum(r.products).Float() * r.grid.step()
		rows := t.variances[r.column.name].rawSquares(t) - 2*value*products + square(value)*t.variances[r.denominator.name].rawSquares(t)
		squares = float64(r.maxRows) * max(rows, 0)
	case !top.negative && !bottom.negative && value >= 0:
		squares = top.squares + square(value)*bottom.squares
	}
	// The value was fitted to these same devices, which takes one of them from the squares.
	squares *= 1 + 1/max(t.sum(devicesRef).Float()-1, 1)
	return Sampling{Error: math.Sqrt(squares) / max(math.Abs(bottom.value), bottom.sigma), Loose: r.products == devicesRef || r.maxRows > 1}
}

func (r ratio) predict(n noises) precision {
	return func(devices float64) (reach, size float64) {
		e := quotient(r.top.expected(devices, n), r.bottom.expected(devices, n), n)
		// A forecast is a number, so an infinite interval stands as one of a thousand times the value.
		return min(halfWidth(e), 1000*e.Value), e.Value
	}
}

// zOf is z for the sum of two totals' noises, each with some σ and like that of a measure.
func (n noises) zOf(a ref, sigmaA float64, b ref, sigmaB float64) float64 {
	for _, r := range []ref{a, b} {
		if n.slots[r].Decay > 0 {
			return n.slotsReach(r, 1) / n.sigma(r)
		}
	}
	return n.z(term{devicesRef, 0}, term{a, sigmaA / n.sigma(a)}, term{b, sigmaB / n.sigma(b)})
}
