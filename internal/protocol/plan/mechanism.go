package plan

import (
	"math"
	"slices"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/privacy"
	planv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/plan/v1"
)

const (
	// maxBox bounds the work of calibrating. Gaussian noise is less long before a key has so many totals.
	maxBox = 150
	// heavyTails is how much wider a 95% interval is for Laplace noise than for Gaussian noise of the same σ.
	heavyTails = 1.09
)

// Mechanism returns the one that a new run takes: the staircase if in every
// release it is no worse for any column or for the threshold, and otherwise the Gaussian.
func (p *Plan) Mechanism() planv1.Mechanism {
	p.choose.Do(func() {
		if p.Privacy.GetModel() == planv1.Model_MODEL_SAMPLE_AND_THRESHOLD {
			p.mechanism = Sampling
		}
		if p.Privacy.GetModel() != planv1.Model_MODEL_CENTRAL_DP {
			return
		}
		bounds, _ := p.columns()
		if p.mechanism = Gaussian; p.Privacy.GetMechanism() == Gaussian || len(bounds) > maxBox {
			return
		}
		if !slices.ContainsFunc([]bool{true, false}, func(last bool) bool {
			pure, gaussian := p.planned(Staircase, last), p.planned(Gaussian, last)
			return !p.boxBeats(pure, gaussian) || !p.slotsBeat(pure, gaussian, true)
		}) {
			p.mechanism = Staircase
		}
	})
	return p.mechanism
}

// columns returns the bounds of a key's single totals, and its number of wider blocks. Presence blocks are neither.
func (p *Plan) columns() (bounds []uint64, wide float64) {
	bounds = []uint64{1}
	for _, b := range p.Shape.GetBlocks() {
		if b.GetPresence() {
			continue
		} else if b.GetSlots() > 1 {
			wide++
		} else {
			bounds = append(bounds, b.GetSlotBound())
		}
	}
	return bounds, wide
}

func (p *Plan) slotsBeat(pure, gaussian Noise, wide bool) bool {
	for i, b := range pure.Blocks {
		if (b.Decay > 0) == wide && !(heavyTails*b.Sigma <= gaussian.Blocks[i].Sigma) {
			return false
		}
	}
	return true
}

// boxBeats asks less of a device count that is only there beside wide blocks, which need the budget more.
func (p *Plan) boxBeats(pure, gaussian Noise) bool {
	margin := heavyTails
	if slices.ContainsFunc(pure.Blocks, func(b BlockNoise) bool { return b.Decay > 0 }) {
		margin = 1
	}
	return margin*pure.DeviceSigma <= gaussian.DeviceSigma && pure.Threshold <= gaussian.Threshold && p.slotsBeat(pure, gaussian, false)
}

// staircase divides ε plainly among releases and keys, and then between the box and the wide blocks. The box
// gets the part that makes the total variance least, or if that leaves it worse than the Gaussian, as much more as it needs.
func (p *Plan) staircase(epsilon, delta, share, chances float64, gaussian Noise) Noise {
	all, sums := p.Weighed()
	epsilon = epsilon * sums / all * share / float64(p.Shape.GetMaxKeys())
	bounds, wide := p.columns()
	with := func(part float64) Noise {
		n := Noise{Box: privacy.BestStaircase(epsilon*part, bounds), Blocks: slices.Clone(gaussian.Blocks)}
		sigmas := n.Box.Sigmas()
		n.DeviceSigma, sigmas = sigmas[0], sigmas[1:]
		for i, b := range p.Shape.GetBlocks() {
			if b.GetPresence() {
				continue
			} else if b.GetSlots() > 1 {
				n.Blocks[i].Decay = epsilon * (1 - part) / wide / float64(b.GetNorm())
				n.Blocks[i].Sigma = privacy.LaplaceSigma(n.Blocks[i].Decay)
			} else {
				n.Blocks[i].Sigma, sigmas = sigmas[0], sigmas[1:]
			}
		}
		if !p.Declared() {
			// The noise needs no δ. A millionth is left for rounding, here and in the sampler.
			n.Threshold = 1 + n.Box.Beyond(delta*(1-1e-6)/chances)
		}
		return n
	}
	// At ε = 1 the box's d totals have a variance of about d(d+1)(d+2)/3 in all, and a slot has 2. Parts go by cube roots.
	d := float64(len(bounds))
	low := 1 / (1 + wide*math.Cbrt(6/(d*(d+1)*(d+2))))
	if n := with(low); wide == 0 || p.boxBeats(n, gaussian) {
		return n
	}
	high := (99 + low) / 100
	for range 12 {
		if mid := (low + high) / 2; p.boxBeats(with(mid), gaussian) {
			high = mid
		} else {
			low = mid
		}
	}
	return with(high)
}
