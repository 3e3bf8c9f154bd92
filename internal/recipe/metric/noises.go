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
	if n.box != nil {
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
	if n.box == nil {
		return privacy.Z95
	}
	return n.box.z(terms)
}

// slotsReach returns what covers a weighted sum of the slots of some wide blocks 95% of the
// time. Each has the noise of r, and the squares of the weights add up to slots.
func (n noises) slotsReach(r ref, slots float64) float64 {
	variance := square(n.sigma(r)) * slots
	if n.box == nil {
		return reachOf(variance)
	}
	// One slot's Laplace noise needs 2.118σ. The excess follows the kurtosis, which falls as
	// slots are added. Noise of a few units is also lumpy, and can need up to half a unit more.
	const laplace95 = 2.1183
	z := privacy.Z95 + (laplace95-privacy.Z95)/max(slots, 1)
	return z*math.Sqrt(max(variance, 0)) + 0.5/(1+variance)
}
