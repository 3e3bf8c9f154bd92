package plan

import (
	"math"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/privacy"
	planv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/plan/v1"
)

// SigmaMargin is the fraction by which the enclave's σ may exceed the derived one.
const SigmaMargin = 1e-4

// Noise is what the enclave does to the histogram in one release.
type Noise struct {
	// DeviceSigma is the σ of the Gaussian noise on each device count.
	DeviceSigma float64
	Blocks      []BlockNoise
	// Threshold is the least device count, after noise, of a released key.
	// Zero releases every declared key.
	Threshold int64
}

// BlockNoise is the noise on each slot of a block.
type BlockNoise struct {
	Sigma float64
	// Flip is the chance that a bit of a presence block is inverted.
	Flip float64
}

// Noise derives the noise of the last release, or of any earlier one.
func (p *Plan) Noise(last bool) Noise {
	v := p.Privacy
	n := Noise{Blocks: make([]BlockNoise, len(p.Shape.GetBlocks()))}
	switch v.GetModel() {
	case planv1.Model_MODEL_CENTRAL_DP:
		p.calibrate(&n, last)
	case planv1.Model_MODEL_SAMPLE_AND_THRESHOLD:
		n.Threshold = privacy.SampleThreshold(v.GetEpsilon(), v.GetDelta())
	default:
		// The devices have added whatever noise there is.
		if !p.Declared() {
			n.Threshold = 1
		}
	}
	n.Threshold = max(n.Threshold, int64(v.GetKAnonThreshold()))
	return n
}

// calibrate divides the budget by weight. Presence blocks take their part of ε
// by plain composition. The Gaussian columns share the rest by exact
// composition: their μ² adds up over keys, columns and releases.
func (p *Plan) calibrate(n *Noise, last bool) {
	v, keys := p.Privacy, float64(p.Shape.GetMaxKeys())
	share := v.GetLastShare()
	if !last && v.GetReleases() > 1 {
		share = (1 - share) / float64(v.GetReleases()-1)
	}
	all, gaussian := 1.0, 1.0 // the device count has weight 1
	for _, b := range p.Shape.GetBlocks() {
		all += b.GetWeight()
		if !b.GetPresence() {
			gaussian += b.GetWeight()
		}
	}
	delta := v.GetDelta()
	if !p.Declared() {
		delta /= 2 // the other half pays for the threshold
	}
	n.DeviceSigma = privacy.GaussianSigma(v.GetEpsilon()*gaussian/all, delta) * math.Sqrt(keys*gaussian/share)
	for i, b := range p.Shape.GetBlocks() {
		// The norm bounds both the L2 sensitivity and the number of slots touched.
		norm := float64(b.GetNorm())
		if b.GetPresence() {
			n.Blocks[i].Flip = privacy.FlipChance(v.GetEpsilon() * b.GetWeight() / all * share / (keys * norm))
		} else {
			n.Blocks[i].Sigma = n.DeviceSigma * norm / math.Sqrt(b.GetWeight())
		}
	}
	if !p.Declared() {
		chances := int(p.Shape.GetMaxKeys()) * int(v.GetReleases())
		// The noise is rounded before the comparison, which can lift a count by a half.
		n.Threshold = int64(math.Ceil(privacy.GaussianThreshold(n.DeviceSigma*(1+SigmaMargin), chances, delta) + 0.5))
	}
}
