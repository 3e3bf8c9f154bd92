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
	if p.Privacy.GetMechanism() != plan.Gaussian {
		return Promised(p)
	}
	return PartsOf(p).Gaussian(Promised(p))
}

// Parts are the fractions of a plan's promise that add up plainly even under Gaussian noise:
// the ε of its presence blocks, and the δ of its threshold and of its room for open keys.
type Parts struct {
	Epsilon, Delta float64
	// open is the shape of a plan with open keys. Its room's ε is no fixed fraction.
	open *planv1.Shape
}

// OpenKeys has the parts of a count of one open key, of the default length.
var OpenKeys = PartsOf(&plan.Plan{Shape: &planv1.Shape{MaxKeyBytes: 128, MaxKeys: 1}})

// PartsOf returns a central DP plan's.
func PartsOf(p *plan.Plan) (parts Parts) {
	if !p.Declared() {
		parts = Parts{Delta: (1 + plan.RoomDelta) / 2, open: p.Shape}
	}
	all, sums := p.Weighed()
	parts.Epsilon = (all - sums) / all
	return parts
}

// Gaussian returns the cost of keeping a promise with Gaussian noise. Whatever is ε-private
// is also as private as Gaussian noise with μ² = πε²/2, so the room adds up with the noise.
func (p Parts) Gaussian(promise Cost) Cost {
	left := promise.Epsilon
	if p.open != nil {
		left, _ = (&plan.Plan{Shape: p.open, Privacy: &planv1.Privacy{Epsilon: promise.Epsilon, Delta: promise.Delta}}).Left(plan.Gaussian)
	}
	epsilon, delta, room := left*p.Epsilon, promise.Delta*p.Delta, promise.Epsilon-left
	return Cost{epsilon, delta, math.Pow(privacy.GaussianSigma(left-epsilon, promise.Delta-delta), -2) + math.Pi/2*room*room}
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
// Plain reports alone may have the whole cap, because that is settled before any Gaussian noise is drawn.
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

// Against states a cost as a plain one that leaves as much of a cap, or is as far past it.
func (c Cost) Against(limit Cost) Cost {
	room, fits := limit.plainRoom(c.MuSquared)
	taken := limit.Epsilon - room.Epsilon
	if mu := math.Sqrt(c.MuSquared); !fits {
		// The loss is normal, with mean μ²/2 and deviation μ. This bounds its tail, where the exact formula overflows.
		high := max(taken, c.MuSquared/2+mu*math.Sqrt(-2*math.Log(min(limit.Delta*aloneDelta, 1))))
		for low := taken; high <= 300 && high-low > 1e-6; {
			if mid := (low + high) / 2; privacy.GaussianDelta(mid, mu) <= limit.Delta*aloneDelta {
				high = mid
			} else {
				low = mid
			}
		}
		taken, room.Delta = high, limit.Delta*plainDelta
	}
	return Cost{Epsilon: c.Epsilon + taken, Delta: c.Delta + (limit.Delta - room.Delta)}
}
