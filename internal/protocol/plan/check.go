package plan

import (
	"errors"
	"fmt"
	"math/bits"

	planv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/plan/v1"
)

// Limits on a plan.
const (
	MaxBytes        = 2 << 20
	MaxKeys         = 100_000
	MaxKeyBytes     = 4096
	MaxBlocks       = 1024
	MaxReleases     = 1000
	MaxPayloadBytes = 2 << 20
	// MaxCells bounds the numbers in one release of a declared domain, and in
	// one open key. Each costs a draw of noise.
	MaxCells = 1 << 22
	// MaxOpenReleaseBytes bounds the numbers in a private release of open keys, which is laid
	// out before the enclave knows how many pass. Past it, the smallest keys are left out.
	MaxOpenReleaseBytes = 64 << 20
	// MaxNorm keeps every value exact in a float64. Sums have 128 bits, so no
	// number of reports that fits in 64 bits can overflow one.
	MaxNorm = 1 << 46
	// maxSigma keeps noise below 2^53, where a float64 stops holding every integer.
	maxSigma = 1 << 48

	MinEpsilon = 0.001
	MaxEpsilon = 100.0
	// MinDelta stays above the error of the Gaussian sampler's binomial approximation.
	MinDelta = 1e-12
	MaxDelta = 0.01
	// MinLastShare and MaxLastShare apply when there are several releases.
	MinLastShare = 1.0 / MaxReleases
	MaxLastShare = 0.99
)

// Reasons for refusing a plan that an analyst can mend.
var (
	ErrOverflow       = errors.New("the sums or their noise could overflow")
	ErrTooManyCells   = errors.New("a release would be too large")
	ErrReportTooLarge = errors.New("each report would be too large")
)

func (p *Plan) check() error {
	if err := errors.Join(p.checkShape(), p.checkPrivacy()); err != nil {
		return err
	}
	if size := p.payloadSize(); size > MaxPayloadBytes {
		return fmt.Errorf("%w: %d bytes, over the limit of %d", ErrReportTooLarge, size, MaxPayloadBytes)
	}
	if !p.Declared() && p.firstRoom() > maxFirstRoom {
		return fmt.Errorf("%w for open keys at this epsilon: a snapshot that hides one would pass 16 GiB", ErrReportTooLarge)
	}
	for _, last := range []bool{true, false} {
		noise := p.planned(FirstGaussian, last) // a run has at most about twice as much, after paying for its room
		for _, block := range append(noise.Blocks, BlockNoise{Sigma: noise.DeviceSigma}) {
			if !(block.Sigma <= maxSigma) {
				return ErrOverflow
			}
		}
	}
	return nil
}

func (p *Plan) checkShape() error {
	s := p.Shape
	switch {
	case p.Declared() == (s.GetMaxKeyBytes() > 0):
		return errors.New("the plan must have either declared or open keys")
	case s.GetMaxKeyBytes() > MaxKeyBytes, !within(s.GetMaxKeys(), 1, MaxKeys), len(s.GetBlocks()) > MaxBlocks:
		return errors.New("the plan's keys or blocks are out of range")
	}
	cells := uint64(1)
	for _, b := range s.GetBlocks() {
		switch {
		case b.GetNorm() > MaxNorm:
			return ErrOverflow
		case b.GetSlots() == 0, !within(b.GetSlotBound(), 1, b.GetNorm()), !within(b.GetWeight(), 0.01, 100):
			return errors.New("a block of the plan is out of range")
		case b.GetPresence():
			cells += (uint64(b.GetSlots()) + 7) / 8 // a bit is much cheaper than a Gaussian draw
		default:
			cells += uint64(b.GetSlots())
		}
	}
	if total := float64(cells) * float64(max(1, s.GetDomainSize())); total > MaxCells {
		return fmt.Errorf("%w: %.0f numbers, over the limit of %d", ErrTooManyCells, total, MaxCells)
	}
	return nil
}

func (p *Plan) checkPrivacy() error {
	v := p.Privacy
	once := v.GetReleases() == 1
	if !within(v.GetReleases(), 1, MaxReleases) ||
		once && v.GetLastShare() != 1 ||
		!once && !within(v.GetLastShare(), MinLastShare, MaxLastShare) {
		return errors.New("the plan's releases are out of range")
	}
	epsilon, delta := within(v.GetEpsilon(), MinEpsilon, MaxEpsilon), within(v.GetDelta(), MinDelta, MaxDelta)
	var ok bool
	switch v.GetModel() {
	case planv1.Model_MODEL_CENTRAL_DP:
		ok = epsilon && delta
	case planv1.Model_MODEL_NO_DP:
		ok = v.GetEpsilon() == 0 && v.GetDelta() == 0
	case planv1.Model_MODEL_LOCAL_DP:
		ok = epsilon && v.GetDelta() == 0 && p.Declared()
	case planv1.Model_MODEL_SAMPLE_AND_THRESHOLD:
		// A sum, a second key under the same coin or a second release would each undo the sampling.
		ok = epsilon && delta && len(p.Shape.GetBlocks()) == 0 && p.Shape.GetMaxKeys() == 1 && once
	case planv1.Model_MODEL_DISTRIBUTED_DP:
		// The difference of two releases could hold too few shares.
		ok = epsilon && v.GetDelta() == 0 && p.Declared() && v.GetMinReports() > 0 && once
	default:
		return fmt.Errorf("the plan has privacy model %d, which this build does not know", v.GetModel())
	}
	if m := v.GetMechanism(); !ok || m != FirstGaussian && (m != Gaussian || v.GetModel() != planv1.Model_MODEL_CENTRAL_DP) {
		return fmt.Errorf("the plan's parameters are not valid under %s", ModelName(v.GetModel()))
	}
	return nil
}

// within is false for NaN.
func within[T uint32 | uint64 | float64](x, low, high T) bool { return x >= low && x <= high }

// PayloadSize returns the length of every report's plaintext: that of the
// longest one which keeps to the shape. Package plaintext has the layout.
func (p *Plan) PayloadSize() int { return int(p.payloadSize()) }

func (p *Plan) payloadSize() uint64 {
	keys := uint64(p.Shape.GetMaxKeys())
	return varintSize(keys) + keys*p.entrySize()
}

// EntrySize returns the length of the longest entry: a key and its blocks.
func (p *Plan) EntrySize() int { return int(p.entrySize()) }

func (p *Plan) entrySize() uint64 {
	entry := varintSize(uint64(p.KeyBytes())) + uint64(p.KeyBytes())
	for _, b := range p.Shape.GetBlocks() {
		entry += varintSize(MostCells(b)) + MostCells(b)*(varintSize(uint64(b.GetSlots()-1))+varintSize(2*b.GetSlotBound()))
	}
	return entry
}

func varintSize(x uint64) uint64 { return uint64(bits.Len64(x|1)+6) / 7 }
