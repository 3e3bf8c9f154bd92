package demand

import (
	"math"
	"slices"

	"github.com/pawpaw-fa/pawpaw/internal/client/budget"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
)

// gaussianRoom is room for a query with Gaussian noise. What epsilon costs depends on delta,
// so the epsilon is for the query's own delta, or for the largest that fits if that is less.
func (f *Fleet) gaussianRoom(others []*Query, q *Query) budget.Cost {
	// A load is what one account has been asked, and how many runs would join that.
	type load struct {
		limit, asked budget.Cost
		runs         float64
	}
	var days []load
	room := budget.Cost{Epsilon: min(f.App.GetMaxEpsilon(), plan.MaxEpsilon), Delta: min(f.App.GetMaxDelta(), plan.MaxDelta)}
	for _, p := range f.purses() {
		asked := p.asked(others)
		for i, n := range p.runsOn(q) {
			switch runs := float64(n); {
			case n == 0:
			case p.period > 0:
				left := p.limit.Less(asked[i])
				room.Epsilon, room.Delta = min(room.Epsilon, left.Epsilon/runs), min(room.Delta, left.Delta/runs)
			default:
				// Any Gaussian noise at all leaves the thresholds only a part of the cap's delta.
				some := asked[i].Plus(budget.Cost{MuSquared: 1e-18})
				if _, noDelta := some.Exceeds(p.limit); noDelta {
					room.Delta = 0
				} else if left := p.limit.Less(some); q.parts.Delta > 0 && left != (budget.Cost{}) {
					room.Delta = min(room.Delta, left.Delta/(runs*q.parts.Delta))
				}
				days = append(days, load{p.limit, asked[i], runs})
			}
		}
	}
	days, room.Delta = slices.Compact(days), roundDown(room.Delta, plan.MinDelta)
	fits := func(epsilon float64) bool {
		cost := q.parts.Gaussian(budget.Cost{Epsilon: epsilon, Delta: min(room.Delta, q.cost.Delta)})
		return !slices.ContainsFunc(days, func(l load) bool { return over(l.asked.Plus(cost.Times(l.runs)), l.limit) })
	}
	switch low, high := float64(plan.MinEpsilon), room.Epsilon; {
	case room.Delta == 0 || high < low || fits(high):
	case !fits(low):
		room.Epsilon = 0
	default:
		for high > low*(1+1e-6) {
			if mid := math.Sqrt(low * high); fits(mid) {
				low = mid
			} else {
				high = mid
			}
		}
		room.Epsilon = low
	}
	room.Epsilon = roundDown(room.Epsilon, plan.MinEpsilon)
	return room
}

// gaussianAdvice continues the advice on a query that does not fit, if Gaussian noise would make it fit as it is.
func (f *Fleet) gaussianAdvice(others []*Query, q *Query) string {
	const price = ", which devices add up more tightly, but which is noisier at the same epsilon and needs a newer SDK than the first release"
	own := q.withGaussian()
	if !q.central {
		return ""
	} else if f.fit(others, own) {
		return "; or keep `epsilon` and set `noise: gaussian`" + price
	}
	var plain []string
	changed := make([]*Query, len(others))
	for i, other := range others {
		if changed[i] = other; other.open() && other.central && !other.gaussian() {
			changed[i], plain = other.withGaussian(), append(plain, other.name)
		}
	}
	if len(plain) == 0 || !f.fit(changed, own) {
		return ""
	}
	return "; or, on days that have not been charged yet, all would fit if this query and " + names(plain) + " had `noise: gaussian`" + price
}

// fit reports whether every account of a query is within its cap.
func (f *Fleet) fit(others []*Query, q *Query) bool {
	all := append(slices.Clone(others), q)
	return !slices.ContainsFunc(f.purses(), func(p purse) bool { return p.excess(all, q) != "" })
}
