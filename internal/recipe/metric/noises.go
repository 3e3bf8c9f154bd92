package metric

import (
	"math"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/privacy"
	planv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/plan/v1"
)

// noises is the noise on a key's totals. It serves one goroutine.
type noises struct {
	mechanism planv1.Mechanism
	// slots is by ref.
	slots []plan.BlockNoise
	// box is nil where intervals are those of Gaussian noise.
	box *boxLaw
	// more is how many draws beyond one the noise of a subtotal is the sum of, each as large as its largest.
	more float64
}

func enclaveNoises(n plan.Noise) noises {
	out := noises{mechanism: n.Mechanism, slots: append([]plan.BlockNoise{{Sigma: n.DeviceSigma}}, n.Blocks...)}
	if n.Box.Decay > 0 {
		out.box = newBoxLaw(n.Box, out.slots)
	}
	return out
}

func (n noises) sigma(r ref) float64 { return n.slots[r].Sigma }

// exact reports whether there is no noise.
func (n noises) exact() bool { return n.sigma(devicesRef) == 0 }

// reach returns the least whole number that covers a count's noise 95% of the time.
func (n noises) reach(r ref) float64 {
	switch {
	case n.box != nil && n.more > 0:
		return max(1, math.Ceil(max(n.z(term{r, 1}), privacy.Z95)*n.sigma(r)-0.5))
	case n.box != nil:
		return math.Ceil(n.z(term{r, 1})*n.sigma(r) - 1e-3)
	}
	return max(0, math.Ceil(privacy.Z95*n.sigma(r)-0.5))
}

// A term is a single total's noise, times a factor.
type term struct {
	ref
	factor float64
}

// z returns how many of its standard deviations cover a sum of terms 95% of the time.
// The first is a count, and at most two follow.
func (n noises) z(terms ...term) float64 {
	switch {
	case n.box != nil:
		// A sum of draws nears the Gaussian as its kurtosis falls.
		one := n.box.z(terms)
		return one + (privacy.Z95-one)*n.more/(1+n.more)
	case n.mechanism == plan.Gaussian && len(terms) > 1 && n.sigma(terms[0].ref) < fewUnits:
		return n.roundedZ(terms)
	}
	return privacy.Z95
}

// fewUnits is the σ below which it matters that Gaussian noise on a count is rounded.
const fewUnits = 2

// roundedZ is z for Gaussian noise, with the count taken value by value.
func (n noises) roundedZ(terms []term) float64 {
	unit, sigma, rest := math.Abs(terms[0].factor), n.sigma(terms[0].ref), 0.0
	for _, t := range terms[1:] {
		rest = math.Hypot(rest, t.factor*n.sigma(t.ref))
	}
	if !(unit > 0 && rest > 0) {
		return privacy.Z95
	}
	var chances []float64
	most := math.Ceil(4 * sigma)
	for k := -most; k <= most; k++ {
		chances = append(chances, privacy.Tail((k-0.5)/sigma)-privacy.Tail((k+0.5)/sigma))
	}
	return covering(2*(unit*(sigma+0.25)+rest), func(t float64) float64 {
		within := 1.0
		for i, chance := range chances {
			within -= 2 * chance * privacy.Tail((t-unit*(float64(i)-most))/rest)
		}
		return within
	}) / math.Hypot(unit*sigma, rest)
}

// covering returns the least distance, up to high, within which some noise is 95% of the time.
func covering(high float64, within func(float64) float64) float64 {
	low := 0.0
	for range 26 {
		if mid := (low + high) / 2; within(mid) >= 0.95 {
			high = mid
		} else {
			low = mid
		}
	}
	return high
}

// slotsReach returns what covers a weighted sum of the slots of some wide blocks 95% of the
// time. Each has the noise of r, and the squares of the weights add up to slots.
func (n noises) slotsReach(r ref, slots float64) float64 {
	variance, z := max(square(n.sigma(r))*slots, 0), privacy.Z95
	switch {
	case n.box != nil:
		// One slot's Laplace noise needs 2.118σ. The excess follows the kurtosis, which falls as slots are added.
		const laplace95 = 2.1183
		z += (laplace95 - privacy.Z95) / max(slots*(1+n.more), 1)
	case n.mechanism != plan.Gaussian:
		return reachOf(variance)
	}
	// Noise of a few units is lumpy, and can need up to half a unit more.
	return z*math.Sqrt(variance) + 0.5/(1+variance/3)
}
