package budget

import (
	"math"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/privacy"
	planv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/plan/v1"
)

// Cost is an amount of privacy loss. Epsilon and Delta add up plainly. Gaussian noise
// is counted apart, as the square of its sensitivity over σ, which adds up exactly.
type Cost struct{ Epsilon, Delta, MuSquared float64 }

// Promised returns a plan's cost as that of any mechanism that keeps its promise.
func Promised(p *plan.Plan) Cost {
	return Cost{Epsilon: p.Privacy.GetEpsilon(), Delta: p.Privacy.GetDelta()}
}

// CostOf returns what one report takes from a day. Only a plan that names Gaussian noise is sure to get it.
func CostOf(p *plan.Plan) Cost {
	c := Promised(p)
	if p.Privacy.GetMechanism() != plan.Gaussian {
		return c
	}
	// Presence blocks keep their part of ε, and a threshold its half of δ.
	all, sums := p.Weighed()
	threshold := 0.0
	if !p.Declared() {
		threshold = c.Delta / 2
	}
	return Cost{c.Epsilon * (all - sums) / all, threshold, math.Pow(privacy.GaussianSigma(c.Epsilon*sums/all, c.Delta-threshold), -2)}
}

// LeastThreshold returns the lowest threshold that an enclave may apply to a key's devices, whichever version began the run.
func LeastThreshold(p *plan.Plan) int64 {
	if model := p.Privacy.GetModel(); model == planv1.Model_MODEL_LOCAL_DP || model == planv1.Model_MODEL_DISTRIBUTED_DP {
		return 0 // the enclave cannot tell which devices hold a key
	}
	return min(p.LeastThreshold(plan.FirstGaussian), p.LeastThreshold(p.Mechanism()))
}

// Plus returns the cost of both.
func (c Cost) Plus(d Cost) Cost {
	return Cost{c.Epsilon + d.Epsilon, c.Delta + d.Delta, c.MuSquared + d.MuSquared}
}

// Times returns the cost of n.
func (c Cost) Times(n float64) Cost { return Cost{c.Epsilon * n, c.Delta * n, c.MuSquared * n} }

// Gaussian reports get the ε that the others leave. Giving them all the δ too would be unsound: a server that
// sees each result before it asks again could stop the Gaussian queries at a lucky moment, and spend the rest plainly.
//
// So a cap is a union of fixed splits. In split i the plain reports have i twentieths of ε and the Gaussian ones the
// rest, which is sound however they are chosen and mixed. The splits' own δ add up, with that of the plain reports, to the cap's.
const (
	splits = 20
	// Split 0 has most, because a hundred Gaussian queries at ε = 1 need it.
	aloneDelta, mixedDelta, plainDelta = 0.6, 0.3 / (splits - 1), 0.1
	// slack keeps ten answers of ε = 0.1 within a cap of 1.
	slack = 1 + 1e-9
)

// plainRoom returns what a cap leaves to plain reports in all beside some Gaussian ones, and whether those fit at all.
func (c Cost) plainRoom(muSquared float64) (room Cost, fits bool) {
	if muSquared == 0 {
		return c, true
	}
	for i := splits - 1.0; i >= 0; i-- {
		delta := mixedDelta
		if i == 0 {
			delta = aloneDelta
		}
		// The formula overflows past an ε of some hundreds, where a smaller one is the safe way to be wrong.
		if privacy.GaussianDelta(min(c.Epsilon*(1-i/splits), 300), math.Sqrt(muSquared)) <= c.Delta*delta {
			return Cost{Epsilon: c.Epsilon * i / splits, Delta: c.Delta * plainDelta}, true
		}
	}
	return Cost{}, false
}

// Less returns the most that a plain report can still take from the cap c after some spending.
func (c Cost) Less(spent Cost) Cost {
	room, _ := c.plainRoom(spent.MuSquared)
	return Cost{Epsilon: max(0, room.Epsilon-spent.Epsilon), Delta: max(0, room.Delta-spent.Delta)}
}

// Exceeds reports whether a cost is past a cap, in epsilon and in delta.
func (c Cost) Exceeds(limit Cost) (epsilon, delta bool) {
	room, fits := limit.plainRoom(c.MuSquared)
	return !fits || c.Epsilon > room.Epsilon*slack, fits && c.Delta > room.Delta*slack
}
