package enclave

import (
	"bytes"
	"encoding/binary"
	"math"
	"math/bits"
	"slices"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	planv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/plan/v1"
)

// A form lays out the body of a sealed release, in words unless it says bytes:
//
//	the reports, the keys that passed, the words of a key's text, the bytes of a key's sums
//	in each place: the device count, the key's text, and its sums as varints of fixed widths
//
// The host can ask for any number of sealed releases without spending one, over reports that it chose
// or made. So the form follows from the plan, the number of reports and the room alone.
type form struct {
	reports          uint64
	places, sumBytes int
	// widths are by block.
	widths []int
	size   int
}

const formHeaderSize = 4 * 8

func (h *histogram) form(reports uint64, n plan.Noise) form {
	f := form{reports: reports, places: int(h.plan.Shape.GetDomainSize())}
	for i, b := range h.plan.Shape.GetBlocks() {
		// No noise passes 64σ and eight bounds with a chance above 1e-30.
		largest := float64(reports+8)*float64(b.GetSlotBound()) + 64*n.Blocks[i].Sigma
		if b.GetPresence() {
			largest = 1
		}
		f.widths = append(f.widths, int(math.Log2(largest)+2)/7+1)
		f.sumBytes += int(b.GetSlots()) * f.widths[i]
	}
	each := 8 + 8*h.Text + f.sumBytes
	switch {
	case h.plan.Declared():
	case h.plan.Privacy.GetModel() == planv1.Model_MODEL_NO_DP:
		// With no ε to keep, a coarse size is enough, and every key is released.
		f.places = h.keys.Len()
		f.size = 1 << bits.Len(uint(max(64<<10, formHeaderSize+f.places*each)-1))
	default:
		// A key that passes takes about Threshold of the reports' entries, so twice
		// their ratio and a margin is beyond the reach of the noise.
		passing := 2*int(reports)*h.Keys/int(max(n.Threshold, 1)) + 64
		f.places = min(h.keys.most, passing, max(1, plan.MaxOpenReleaseBytes/(8+f.sumBytes)))
	}
	f.size = max(f.size, formHeaderSize+f.places*each)
	return f
}

// readRelease adds a body's reports and buckets to a histogram. The keeper has recorded the release, so they are public.
func readRelease(body []byte, h *planv1.Histogram) {
	word := func(b []byte, i int) int { return int(binary.LittleEndian.Uint64(b[8*i:])) }
	h.Reports, h.LeftOut = uint64(word(body, 0)), uint64(word(body, 1))
	sumsAt := 8 + 8*word(body, 2)
	for place := range slices.Chunk(body[formHeaderSize:], sumsAt+word(body, 3)) {
		if h.LeftOut == 0 {
			break
		}
		b := &planv1.Bucket{Devices: int64(word(place, 0)), Key: bytes.Clone(place[16:][:word(place, 1)])}
		start := 0
		for _, c := range place[sumsAt:] {
			// A varint that was filled up ends in groups of zeros.
			for b.Sums = append(b.Sums, c); len(b.Sums) > start+1 && b.Sums[len(b.Sums)-1] == 0; {
				b.Sums = b.Sums[:len(b.Sums)-1]
				b.Sums[len(b.Sums)-1] &= 0x7f
			}
			if c < 0x80 {
				start = len(b.Sums)
			}
		}
		h.Buckets, h.LeftOut = append(h.Buckets, b), h.LeftOut-1
	}
	slices.SortFunc(h.Buckets, func(a, b *planv1.Bucket) int { return bytes.Compare(a.Key, b.Key) })
}
