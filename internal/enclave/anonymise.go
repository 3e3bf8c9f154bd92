package enclave

import (
	"maps"
	"math"
	"math/bits"
	"slices"

	"github.com/google/differential-privacy/go/v3/noise"
	dprand "github.com/google/differential-privacy/go/v3/rand"

	"github.com/pawpaw-fa/pawpaw/internal/histogram"
	"github.com/pawpaw-fa/pawpaw/internal/plan"
	planv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/plan/v1"
)

// anonymise returns the buckets of one release, with fresh noise. The caller holds s.mu.
func (s *session) anonymise(n plan.Noise) ([]*planv1.Bucket, error) {
	var released []*planv1.Bucket
	for _, key := range s.keys() {
		b := s.buckets[key]
		z, err := gaussian(n.DeviceSigma)
		if err != nil {
			return nil, err
		}
		devices := b.devices + z
		if n.Threshold > 0 && devices < n.Threshold {
			continue
		}
		sums, err := s.noisySums(b, n)
		if err != nil {
			return nil, err
		}
		released = append(released, &planv1.Bucket{Key: []byte(key), Devices: devices, Sums: sums})
	}
	return released, nil
}

// keys returns the candidates for release, in an order that hides when each arrived.
func (s *session) keys() []string {
	if !s.plan.Declared() {
		return slices.Sorted(maps.Keys(s.buckets))
	}
	// Empty buckets get noise too: otherwise a row's presence would reveal a device.
	keys := make([]string, s.plan.Shape.GetDomainSize())
	for i := range keys {
		keys[i] = plan.DeclaredKey(i)
	}
	return keys
}

func (s *session) noisySums(b bucket, n plan.Noise) ([]byte, error) {
	var out []byte
	for i, block := range s.plan.Shape.GetBlocks() {
		for slot := range block.GetSlots() {
			sum := s.sums[address{bucket: b.id, block: uint32(i), slot: slot}]
			if block.GetPresence() {
				out = presenceBit(sum, n.Blocks[i].Flip).Append(out)
				continue
			}
			z, err := gaussian(n.Blocks[i].Sigma)
			if err != nil {
				return nil, err
			}
			out = sum.Add(z).Append(out)
		}
	}
	return out, nil
}

// presenceBit returns min(sum, 1), inverted with chance flip.
func presenceBit(sum histogram.Sum, flip float64) histogram.Sum {
	// The chance is rounded up to a multiple of 2^-64, so it never becomes zero.
	flipped := flip > 0 && dprand.U64() <= uint64(flip*0x1p64)
	if sum.Positive() != flipped {
		return histogram.Sum{}.Add(1)
	}
	return histogram.Sum{}
}

// The library takes no σ, only a budget and a sensitivity, and its σ is in
// proportion to the sensitivity. These two values just fix that proportion.
const unitEpsilon, unitDelta = 1, 1e-5

var unitSigma = noise.SigmaForGaussian(1, 1, unitEpsilon, unitDelta)

// gaussian draws from Google's secure sampler and rounds. Rounding after adding
// to an integer is post-processing, so the continuous analysis holds.
func gaussian(sigma float64) (int64, error) {
	if sigma == 0 {
		return 0, nil
	}
	z, err := noise.Gaussian().AddNoiseFloat64(0, 1, sensitivityFor(sigma), unitEpsilon, unitDelta)
	return int64(math.Round(z)), err
}

// sensitivityFor leaves a margin so that rounding cannot bring the library's σ below ours.
func sensitivityFor(sigma float64) float64 { return sigma / unitSigma * (1 + 1e-12) }

// sealedSize returns the length to which a release is padded. The host can ask
// for any number of sealed releases without spending one, so their length must
// not depend on the noise, or on which keys pass. The caller holds s.mu.
func (s *session) sealedSize(n plan.Noise) int {
	const (
		framing  = 256 // of the histogram
		perKey   = 32  // of a bucket, with its device count
		smallest = 64 << 10
	)
	reports := float64(len(s.seen))
	bucketSize := perKey + s.plan.KeyBytes()
	for i, b := range s.plan.Shape.GetBlocks() {
		// The sampler never strays past 20σ.
		largest := reports*float64(b.GetSlotBound()) + 20*n.Blocks[i].Sigma + 1
		if b.GetPresence() {
			largest = 1
		}
		bucketSize += int(b.GetSlots()) * (int(math.Log2(largest)+2)/7 + 1)
	}
	if s.plan.Declared() {
		return framing + int(s.plan.Shape.GetDomainSize())*bucketSize
	}
	// A key that passes takes about Threshold of the reports' entries, so twice
	// their ratio and a margin is beyond the reach of the noise. The number of
	// keys held does show, but only as a power of four.
	passing := 2*reports*float64(s.plan.Shape.GetMaxKeys())/float64(n.Threshold) + 64
	size := uint(max(smallest, framing+int(min(passing, float64(len(s.buckets))))*bucketSize))
	return 1 << ((bits.Len(size-1) + 1) &^ 1)
}
