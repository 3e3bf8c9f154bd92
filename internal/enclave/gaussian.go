package enclave

import (
	"math"
	"math/big"
	"math/bits"

	o "github.com/pawpaw-fa/pawpaw/internal/enclave/oblivious"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
)

// A gaussian is discrete Gaussian noise on a grid that is far finer than σ, rounded to a whole number.
//
// A discrete Gaussian of variance σ² + r² is what a continuous one of σ² becomes when it is rounded at random, to within
// a factor of 1 ± 2e^(−2π²r²) at each point (Peikert, 2010). So the continuous analysis holds, with σ² in steps of the grid at
// least 2^28, and a margin on σ that makes r over 100.
type gaussian struct {
	// grid is the number of bits below the point.
	grid   int
	centre int64
	// With a = e^(−1/2σ²), offer has P[x] ∝ a^(2·centre·x), and keep has a^(2^i) for each bit i of (x − centre)².
	// Their product is in proportion to a^(x²), as in the sampler of Canonne, Kamath and Steinke (2020).
	offer geometric
	keep  []fraction
}

func newGaussian(sigma float64) (g gaussian) {
	if sigma == 0 {
		return g
	}
	g.grid = max(0, 14-math.Ilogb(sigma))
	sigma = math.Ldexp(sigma*(1+plan.SigmaMargin/2), g.grid)
	g.centre = int64(sigma)
	step := wide(1)
	a := base(1 / (2 * sigma * sigma))
	for bit := 0; a.MantExp(nil) > -256; bit++ {
		if g.keep = append(g.keep, toFraction(a, wide(1))); 2*g.centre>>bit&1 == 1 {
			step.Mul(step, a)
		}
		a = new(big.Float).Mul(a, a)
	}
	g.offer = geometricOf(step)
	return g
}

func (s sampler) gaussian(g gaussian) int64 {
	for g.keep != nil {
		x, sign := s.geometric(g.offer), -int64(s.rng.Uint64()&1)
		away := x - g.centre
		distance := uint64(away ^ away>>63 - away>>63)
		high, low := bits.Mul64(distance, distance)
		refused := o.Zero(uint64(x)) & uint64(sign) // zero has only one sign
		for _, chance := range g.keep {
			refused |= low & 1 &^ uint64(s.random().below(chance))
			high, low = high>>1, low>>1|high<<63
		}
		// Each offer is independent of the others, so the number refused says nothing of the one that is taken.
		if o.Public(o.Zero(refused|high|low)) != 0 {
			return g.round(x^sign-sign, int64(s.rng.Uint64()&1))
		}
	}
	return 0
}

// round must do the same at every whole number, zero too, or it would not be rounding of the noisy sum. A coin breaks ties.
func (g gaussian) round(x, coin int64) int64 { return (2*x + 1<<g.grid - coin) >> (g.grid + 1) }
