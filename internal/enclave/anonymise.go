package enclave

import (
	"bytes"
	"cmp"
	"maps"
	"math"
	"math/bits"
	"slices"

	dprand "github.com/google/differential-privacy/go/v3/rand"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/histogram"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	planv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/plan/v1"
)

// anonymise returns a histogram that has only its buckets, with fresh noise. The caller holds s.mu.
func (s *session) anonymise(noise *source) (*planv1.Histogram, error) {
	type candidate struct {
		*planv1.Bucket
		level int64
	}
	var passed []candidate
	for _, key := range s.keys() {
		level := noise.level()
		z, err := noise.draw(deviceCount, 1, level)
		if err != nil {
			return nil, err
		}
		if devices := s.buckets[key].devices + z; noise.Threshold == 0 || devices >= noise.Threshold {
			passed = append(passed, candidate{&planv1.Bucket{Key: []byte(key), Devices: devices}, level})
		}
	}
	// If open keys outgrow the release, the largest stay. That reads noisy counts only.
	slices.SortStableFunc(passed, func(a, b candidate) int { return cmp.Compare(b.Devices, a.Devices) })
	room, h := s.room(noise.Noise), &planv1.Histogram{}
	for _, b := range passed {
		var err error
		if b.Sums, err = s.noisySums(s.buckets[string(b.Key)], noise, b.level); err != nil {
			return nil, err
		}
		if room -= bucketFraming + len(b.Key) + len(b.Sums); room < 0 {
			break
		}
		h.Buckets = append(h.Buckets, b.Bucket)
	}
	h.LeftOut = uint64(len(passed) - len(h.Buckets))
	slices.SortFunc(h.Buckets, func(a, b *planv1.Bucket) int { return bytes.Compare(a.Key, b.Key) })
	return h, nil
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

func (s *session) noisySums(b bucket, noise *source, level int64) ([]byte, error) {
	var out []byte
	for i, block := range s.plan.Shape.GetBlocks() {
		for slot := range block.GetSlots() {
			sum := s.sums[address{bucket: b.id, block: uint32(i), slot: slot}]
			if block.GetPresence() {
				out = presenceBit(sum, noise.Blocks[i].Flip).Append(out)
				continue
			}
			z, err := noise.draw(i, block.GetSlotBound(), level)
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

// Upper bounds on what the protocol adds to a histogram, and to a bucket with its device count.
const histogramFraming, bucketFraming = 256, 32

// sealedSize returns the length to which a release is padded. The host can ask
// for any number of sealed releases without spending one, over reports that it
// chose or made. So the length follows from the plan and the number of reports
// alone: even a coarse count of the keys held, brought to the edge of a step by
// fake reports, would tell whether one more report has a new key.
// The caller holds s.mu.
func (s *session) sealedSize(n plan.Noise) int {
	if s.exactOpenKeys() {
		// With no ε to keep, a coarse size is enough, and every key is released.
		size := uint(max(64<<10, histogramFraming+len(s.buckets)*s.largestBucket(n)))
		return 1 << ((bits.Len(size-1) + 1) &^ 1)
	}
	return histogramFraming + s.room(n)
}

func (s *session) exactOpenKeys() bool {
	return !s.plan.Declared() && s.plan.Privacy.GetModel() == planv1.Model_MODEL_NO_DP
}

// room returns the bytes that a release has for its buckets.
func (s *session) room(n plan.Noise) int {
	each := s.largestBucket(n)
	switch {
	case s.exactOpenKeys():
		return math.MaxInt
	case s.plan.Declared():
		return int(s.plan.Shape.GetDomainSize()) * each
	}
	// A key that passes takes about Threshold of the reports' entries, so twice
	// their ratio and a margin is beyond the reach of the noise.
	passing := 2*float64(s.reports)*float64(s.plan.Shape.GetMaxKeys())/float64(max(n.Threshold, 1)) + 64
	return max(each, int(min(passing*float64(each), plan.MaxOpenReleaseBytes)))
}

func (s *session) largestBucket(n plan.Noise) int {
	size := bucketFraming + s.plan.KeyBytes()
	for i, b := range s.plan.Shape.GetBlocks() {
		// No noise passes 64σ and eight bounds with a chance above 1e-30.
		largest := float64(s.reports+8)*float64(b.GetSlotBound()) + 64*n.Blocks[i].Sigma
		if b.GetPresence() {
			largest = 1
		}
		size += int(b.GetSlots()) * (int(math.Log2(largest)+2)/7 + 1)
	}
	return size
}
