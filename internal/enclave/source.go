package enclave

import (
	cryptorand "crypto/rand"
	"encoding/binary"
	"math"
	"math/big"
	"math/bits"
	"math/rand/v2"

	o "github.com/pawpaw-fa/pawpaw/internal/enclave/oblivious"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/privacy"
)

// A source draws one release's noise. It uses only integers, and takes the same steps whatever it draws.
// Each chance is right to 2^-256, which at ε = 100 adds under 2^-70 to δ.
type source struct {
	plan.Noise
	sampler
	// A box's level is k and k+1 draws of step, where k is how many of the cuts a random fraction reaches.
	cuts []fraction
	step geometric
	// slots are by block. Gaussians are too, after the device count's.
	slots     []geometric
	gaussians []gaussian
}

type sampler struct{ rng *rand.ChaCha8 }

func seeded(seed [32]byte) sampler {
	o.Secret(seed[:])
	return sampler{rand.NewChaCha8(seed)}
}

func fresh() sampler {
	var seed [32]byte
	cryptorand.Read(seed[:])
	return seeded(seed)
}

// deviceCount stands in place of a block's number.
const deviceCount = -1

// A fraction is a number in [0, 1), least significant word first.
type fraction [4]uint64

// A geometric has the chance of each bit of a draw with P[x] ∝ a^x. Those bits are independent.
type geometric []fraction

func newSource(n plan.Noise) *source {
	s := &source{Noise: n, sampler: fresh(), slots: make([]geometric, len(n.Blocks))}
	if n.Box.Decay == 0 {
		s.gaussians = []gaussian{newGaussian(n.DeviceSigma)}
		for _, b := range n.Blocks {
			s.gaussians = append(s.gaussians, newGaussian(b.Sigma))
		}
		return s
	}
	s.step, s.cuts = newGeometric(n.Box.Decay), levelCuts(n.Box)
	for i, b := range n.Blocks {
		if b.Decay > 0 {
			s.slots[i] = newGeometric(b.Decay)
		}
	}
	return s
}

func wide(x float64) *big.Float { return new(big.Float).SetPrec(400).SetFloat64(x) }

// odds returns a/(1 − a), for an a that is just above e^−decay. It is the one number that is rounded. All chances follow from it.
func odds(decay float64) *big.Float { return wide(1 / math.Expm1(decay*(1-1e-12))) }

func toFraction(part, whole *big.Float) (f fraction) {
	quotient := wide(0).Quo(part, whole)
	scaled, _ := quotient.SetMantExp(quotient, 256).Int(nil)
	if scaled.BitLen() > 256 { // it is within rounding of 1
		return fraction{math.MaxUint64, math.MaxUint64, math.MaxUint64, math.MaxUint64}
	}
	digits := scaled.FillBytes(make([]byte, 32))
	for i := range f {
		f[i] = binary.BigEndian.Uint64(digits[24-8*i:])
	}
	return f
}

// base returns that a itself.
func base(decay float64) *big.Float {
	a := odds(decay)
	return a.Quo(a, wide(0).Add(a, wide(1)))
}

func newGeometric(decay float64) geometric { return geometricOf(base(decay)) }

func geometricOf(a *big.Float) (g geometric) {
	for ; a.MantExp(nil) > -256; a.Mul(a, a) {
		g = append(g, toFraction(a, wide(0).Add(a, wide(1))))
	}
	return g
}

// levelCuts writes a box's number of points as Σ c_k·C(j, k), as privacy.Staircase does.
// Weighted by a^j, each term is the distribution of k and k+1 geometric draws.
func levelCuts(box privacy.Staircase) (cuts []fraction) {
	r, weights := odds(box.Decay), []*big.Float{wide(1)}
	for _, bound := range box.Bounds {
		weights = append(weights, wide(0))
		for k := len(weights) - 1; k >= 0; k-- {
			growth := wide(0).Mul(wide(2*float64(bound)), wide(float64(k)))
			weights[k].Mul(weights[k], wide(0).Add(growth, wide(2*float64(box.HalfWidth(bound, 0))+1)))
			if k > 0 {
				weights[k].Add(weights[k], growth.Mul(growth.Mul(growth, r), weights[k-1]))
			}
		}
	}
	for k := 1; k < len(weights); k++ {
		weights[k].Add(weights[k], weights[k-1])
	}
	for _, below := range weights[:len(weights)-1] {
		cuts = append(cuts, toFraction(below, weights[len(weights)-1]))
	}
	return cuts
}

func (s sampler) random() fraction {
	return fraction{s.rng.Uint64(), s.rng.Uint64(), s.rng.Uint64(), s.rng.Uint64()}
}

// below returns 1 if f is less than g, and otherwise 0.
func (f fraction) below(g fraction) int64 {
	var borrow uint64
	for i := range f {
		_, borrow = bits.Sub64(f[i], g[i], borrow)
	}
	return int64(borrow)
}

func (s sampler) geometric(g geometric) (x int64) {
	for bit, chance := range g {
		x |= s.random().below(chance) << bit
	}
	return x
}

func (s sampler) laplace(g geometric) int64 {
	return s.geometric(g) - s.geometric(g) //nolint:staticcheck // these are two draws
}

// level draws the box that a key's single totals share.
func (s *source) level() int64 {
	if s.Box.Decay == 0 {
		return 0
	}
	level, u := s.geometric(s.step), s.random()
	for _, cut := range s.cuts {
		level += (1 - u.below(cut)) * (1 + s.geometric(s.step))
	}
	return level
}

// uniform draws from −h to h, as the whole part of a random fraction times their number.
func (s *source) uniform(h int64) int64 {
	var whole uint64
	for _, word := range s.random() {
		high, low := bits.Mul64(word, uint64(2*h+1))
		_, carry := bits.Add64(low, whole, 0)
		whole = high + carry
	}
	return int64(whole) - h
}

// draw returns the noise on one slot of a block, to which a report adds at most bound.
func (s *source) draw(block int, bound uint64, level int64) int64 {
	switch {
	case s.Box.Decay == 0:
		return s.gaussian(s.gaussians[block+1])
	case block != deviceCount && s.Blocks[block].Decay > 0:
		return s.laplace(s.slots[block])
	}
	return s.uniform(s.Box.HalfWidth(bound, level))
}

// flip returns the mask of a presence bit being inverted. The chance is rounded up to a multiple of 2^-64, so it never becomes zero.
func (s *source) flip(block int) uint64 {
	return o.Less(s.rng.Uint64(), uint64(math.Ceil(s.Blocks[block].Flip*0x1p64)))
}
