package plan

import (
	"math"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/privacy"
	planv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/plan/v1"
)

// SigmaMargin is the fraction by which the enclave's Gaussian σ may exceed the derived one.
const SigmaMargin = 1e-4

// The mechanisms. FirstGaussian is that of runs which the first version of the enclave began, and which apps of that time assume.
const (
	FirstGaussian = planv1.Mechanism_MECHANISM_UNSPECIFIED
	Gaussian      = planv1.Mechanism_MECHANISM_GAUSSIAN
	Staircase     = planv1.Mechanism_MECHANISM_STAIRCASE
	Sampling      = planv1.Mechanism_MECHANISM_SAMPLING
)

// Noise is what the enclave does to the histogram in one release.
type Noise struct {
	Mechanism planv1.Mechanism
	// DeviceSigma is the standard deviation of the noise on each device count.
	DeviceSigma float64
	Blocks      []BlockNoise
	// Box is the noise on the device count and the blocks of one slot. It is zero unless the mechanism is Staircase.
	Box privacy.Staircase
	// Threshold is the least device count, after noise, of a released key.
	// Zero releases every declared key.
	Threshold int64
}

// BlockNoise is the noise on each slot of a block.
type BlockNoise struct {
	Sigma float64
	// Decay is set for discrete Laplace noise, whose chances fall by e^−Decay at each step.
	Decay float64
	// Flip is the chance that a bit of a presence block is inverted.
	Flip float64
}

// Noise derives the noise that a new run plans for its last release, or for any earlier one.
func (p *Plan) Noise(last bool) Noise { return p.planned(p.Mechanism(), last) }

func (p *Plan) planned(m planv1.Mechanism, last bool) Noise {
	return p.NoiseOf(m, p.Privacy.GetReleases(), last)
}

// NoiseOf derives the noise of a run's release, whose number counts from 1.
func (p *Plan) NoiseOf(m planv1.Mechanism, number uint32, last bool) Noise {
	v := p.Privacy
	n := Noise{Blocks: make([]BlockNoise, len(p.Shape.GetBlocks()))}
	epsilon, delta := p.Left(m)
	switch v.GetModel() {
	case planv1.Model_MODEL_CENTRAL_DP:
		share, chances := p.Share(m, number, last)
		if n = p.gaussian(epsilon, delta, share, chances); m == Staircase {
			n = p.staircase(epsilon, delta, share, chances, n)
		}
		if n.Mechanism = m; last && number > 1 && number < v.GetReleases() {
			// So that LeastThreshold need not try every number.
			n.Threshold = max(n.Threshold, p.NoiseOf(m, 1, true).Threshold)
		}
	case planv1.Model_MODEL_SAMPLE_AND_THRESHOLD:
		n.Mechanism, n.Threshold = m, privacy.SampleThreshold(privacy.SampleRate(v.GetEpsilon()), epsilon, delta)
	default:
		// The devices have added whatever noise there is.
		if !p.Declared() {
			n.Threshold = 1
		}
	}
	n.Threshold = max(n.Threshold, int64(v.GetKAnonThreshold()))
	return n
}

// Share returns a release's part of the budget, and how many parts the threshold's δ is cut into for each key of a device.
// A last release that comes early also has what the others would have had.
func (p *Plan) Share(m planv1.Mechanism, number uint32, last bool) (share, chances float64) {
	releases, own, skipped := float64(p.Privacy.GetReleases()), p.Privacy.GetLastShare(), 0.0
	earlier := (1 - own) / max(releases-1, 1)
	if !last && releases > 1 {
		own = earlier
	} else if m != FirstGaussian && number >= 1 {
		skipped = max(releases-float64(number), 0)
	}
	return min(own+skipped*earlier, 1), float64(p.Shape.GetMaxKeys()) * releases / (1 + skipped)
}

// LeastThreshold returns the lowest threshold of any release under a mechanism.
func (p *Plan) LeastThreshold(m planv1.Mechanism) int64 {
	return min(p.planned(m, true).Threshold, p.planned(m, false).Threshold, p.NoiseOf(m, 1, true).Threshold)
}

// Weighed returns the weight of all of a key's columns, and of those that are not presence blocks. The device count's is 1.
func (p *Plan) Weighed() (all, sums float64) {
	all, sums = 1, 1
	for _, b := range p.Shape.GetBlocks() {
		if all += b.GetWeight(); !b.GetPresence() {
			sums += b.GetWeight()
		}
	}
	return all, sums
}

// gaussian divides the budget by weight. Presence blocks take their part of ε
// by plain composition. The Gaussian columns share the rest by exact
// composition: their μ² adds up over keys, columns and releases.
func (p *Plan) gaussian(epsilon, delta, share, chances float64) Noise {
	v, keys, n := p.Privacy, float64(p.Shape.GetMaxKeys()), Noise{Blocks: make([]BlockNoise, len(p.Shape.GetBlocks()))}
	all, sums := p.Weighed()
	if !p.Declared() {
		delta /= 2 // the other half pays for the threshold
	}
	n.DeviceSigma = privacy.GaussianSigma(epsilon*sums/all, delta) * math.Sqrt(keys*sums/share)
	for i, b := range p.Shape.GetBlocks() {
		// The norm bounds both the L2 sensitivity and the number of slots touched.
		norm := float64(b.GetNorm())
		if b.GetPresence() {
			n.Blocks[i].Flip = privacy.FlipChance(epsilon * b.GetWeight() / all * share / (keys * norm))
		} else {
			n.Blocks[i].Sigma = n.DeviceSigma * norm / math.Sqrt(b.GetWeight())
		}
	}
	if !p.Declared() {
		// The noise is rounded before the comparison, which can lift a count by a half.
		n.Threshold = int64(math.Ceil(privacy.GaussianThreshold(n.DeviceSigma*(1+SigmaMargin), chances, delta) + 0.5))
	}
	n.Threshold = max(n.Threshold, int64(v.GetKAnonThreshold()))
	return n
}
