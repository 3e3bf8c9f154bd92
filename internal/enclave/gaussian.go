package enclave

import (
	"math"

	"github.com/google/differential-privacy/go/v3/noise"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
)

// The library takes no σ, only a budget and a sensitivity, and its σ is in
// proportion to the sensitivity. These two values just fix that proportion.
const unitEpsilon, unitDelta = 1, 1e-5

var unitSigma = noise.SigmaForGaussian(1, 1, unitEpsilon, unitDelta)

// gaussian returns rounded noise for a sum to which one report adds at most
// bound. Rounding after adding to an integer is post-processing, so the
// continuous analysis holds.
//
// Google's secure sampler stops at 8.8σ. At a large ε, where bound is several σ,
// a report could move a sum to where the noise alone never goes. So the noise is
// a sum of smaller draws, which reaches further.
func gaussian(sigma float64, bound uint64) (int64, error) {
	if sigma == 0 {
		return 0, nil
	}
	parts := math.Ceil(2 * float64(bound) / sigma)
	sensitivity, total := sensitivityFor(sigma/math.Sqrt(parts)), 0.0
	for range int(parts) {
		z, err := noise.Gaussian().AddNoiseFloat64(0, 1, sensitivity, unitEpsilon, unitDelta)
		if err != nil {
			return 0, err
		}
		total += z
	}
	return int64(math.Round(total)), nil
}

// sensitivityFor adds a margin to σ, which pays for rounding and for what is left of the sampler's cut.
func sensitivityFor(sigma float64) float64 { return sigma / unitSigma * (1 + plan.SigmaMargin) }
