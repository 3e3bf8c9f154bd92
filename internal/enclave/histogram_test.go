package enclave

import (
	"encoding/binary"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"

	"google.golang.org/protobuf/proto"

	"github.com/pawpaw-fa/pawpaw/internal/enclave/keeper"
	sum "github.com/pawpaw-fa/pawpaw/internal/protocol/histogram"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/plaintext"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	planv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/plan/v1"
)

func randomShape(rng *rand.Rand) *planv1.Shape {
	shape := &planv1.Shape{MaxKeys: 1 + rng.Uint32N(4), MaxKeyBytes: []uint32{1, 7, 8, 9, 40, 130}[rng.IntN(6)]}
	if rng.IntN(3) == 0 {
		shape.MaxKeyBytes, shape.DomainSize = 0, 1+rng.Uint32N(300)
	}
	for range rng.IntN(4) {
		b := &planv1.Block{Slots: []uint32{1, 1, 3, 200}[rng.IntN(4)], Norm: 1 << rng.IntN(47), Weight: 1, Presence: rng.IntN(5) == 0}
		if b.SlotBound = 1 + rng.Uint64N(b.Norm); b.Slots > 3 {
			b.MaxNonzero = 1 + rng.Uint32N(5)
		}
		shape.Blocks = append(shape.Blocks, b)
	}
	return shape
}

// randomEntries keep to a plan's bounds, and often reach them.
func randomEntries(p *plan.Plan, rng *rand.Rand) (entries []plaintext.Entry) {
	keys := map[string]bool{}
	for range rng.Uint32N(p.Shape.GetMaxKeys() + 1) {
		key := make([]byte, []int{0, min(2, p.KeyBytes()), p.KeyBytes()}[rng.IntN(3)])
		if len(key) > 0 {
			key[[]int{0, len(key) - 1}[rng.IntN(2)]] = byte(rng.IntN(3) * 127)
		}
		if p.Declared() {
			key = []byte(plan.DeclaredKey(rng.IntN(int(p.Shape.GetDomainSize()))))
		}
		keys[string(key)] = true
	}
	for _, key := range slices.Sorted(maps.Keys(keys)) {
		e := plaintext.Entry{Key: key}
		for _, b := range p.Shape.GetBlocks() {
			var cells []plaintext.Cell
			left := b.GetNorm()
			for _, slot := range slices.Sorted(slices.Values(rng.Perm(int(b.GetSlots()))[:rng.Uint64N(plan.MostCells(b)+1)])) {
				if most := min(left, b.GetSlotBound()); most > 0 {
					size := []uint64{1, most, 1 + rng.Uint64N(most)}[rng.IntN(3)]
					c := plaintext.Cell{Slot: uint32(slot), Value: int64(size)}
					if !b.GetPresence() && rng.IntN(2) == 0 {
						c.Value = -c.Value
					}
					cells, left = append(cells, c), left-size
				}
			}
			e.Blocks = append(e.Blocks, cells)
		}
		entries = append(entries, e)
	}
	return entries
}

// plainSum is the exact release of some payloads, by the plain parser and a map.
func plainSum(p *plan.Plan, payloads [][]byte) (buckets []*planv1.Bucket) {
	devices, sums := map[string]int64{}, map[string]map[[2]int]sum.Sum{}
	for i := range int(p.Shape.GetDomainSize()) {
		devices[plan.DeclaredKey(i)] = 0
	}
	for _, payload := range payloads {
		entries, _ := plaintext.Unmarshal(p, payload) // out of bounds counts as empty
		for _, e := range entries {
			if devices[e.Key]++; sums[e.Key] == nil {
				sums[e.Key] = map[[2]int]sum.Sum{}
			}
			for block, cells := range e.Blocks {
				for _, c := range cells {
					sums[e.Key][[2]int{block, int(c.Slot)}] = sums[e.Key][[2]int{block, int(c.Slot)}].Add(c.Value)
				}
			}
		}
	}
	for _, key := range slices.Sorted(maps.Keys(devices)) {
		bucket := &planv1.Bucket{Key: []byte(key), Devices: devices[key]}
		for i, b := range p.Shape.GetBlocks() {
			for slot := range int(b.GetSlots()) {
				s := sums[key][[2]int{i, slot}]
				if b.GetPresence() && s.Positive() {
					s = sum.Sum{}.Add(1)
				}
				bucket.Sums = s.Append(bucket.Sums)
			}
		}
		buckets = append(buckets, bucket)
	}
	return buckets
}

func exactPlan(shape *planv1.Shape) *plan.Plan {
	return pawtest.Must(plan.New(&planv1.Plan{Version: plan.Version, Shape: shape, Privacy: &planv1.Privacy{Model: planv1.Model_MODEL_NO_DP, Releases: 1, LastShare: 1}}))
}

// checkSum compares both ways of summing with the plain one. The reports go to two shards, which fold now and then.
func checkSum(t *testing.T, p *plan.Plan, payloads [][]byte) {
	t.Helper()
	want, k := plainSum(p, payloads), keeper.NewLocal(keeper.Memory{})
	for _, exposed := range []bool{false, true} {
		whole, shards := newSession(p, nil, exposed), [2]*session{newSession(p, nil, exposed), newSession(p, nil, exposed)}
		for i, payload := range payloads {
			if (Rehearsal{shards[i%2]}).Add(payload); i%7 == 6 {
				pawtest.Must(shards[i%2].settle(t.Context(), k))
			}
		}
		for _, s := range shards {
			pawtest.Must(s.settle(t.Context(), k))
			pawtest.OK(t, whole.absorb(snapshotHeader{Version: snapshotVersion, Reports: s.reports}, s.sum.appendSnapshot(nil)))
			pawtest.Must(whole.settle(t.Context(), k))
		}
		// Blank rows take places too, and those must not be read.
		if got := (Rehearsal{whole}).Releases(p.Noise(true))(); !proto.Equal(&planv1.Histogram{Buckets: got.GetBuckets(), LeftOut: got.GetLeftOut()}, &planv1.Histogram{Buckets: want}) {
			t.Fatalf("with the shape %v, exposed %t, and the payloads %x:\ngot  %v\nwant %v", p.Shape, exposed, payloads, got, want)
		}
	}
}

func TestTheObliviousSumAgreesWithAPlainOne(t *testing.T) {
	t.Parallel()
	rng := rand.New(rand.NewPCG(5, 6))
	var refused, taken int
	for range 150 {
		p := exactPlan(randomShape(rng))
		payloads := make([][]byte, rng.IntN(40))
		for i := range payloads {
			payloads[i] = pawtest.Must(plaintext.Marshal(p, randomEntries(p, rng)))
			if at := rng.IntN(min(len(payloads[i]), 1<<rng.IntN(9))); i%2 == 1 {
				payloads[i][at] = []byte{payloads[i][at] + 1, payloads[i][at] - 1, payloads[i][at] ^ 0x80, byte(rng.IntN(256))}[rng.IntN(4)]
			}
			if _, err := plaintext.Unmarshal(p, payloads[i]); err != nil {
				refused++
			} else {
				taken++
			}
		}
		checkSum(t, p, payloads)
	}
	if refused < 300 || taken < 1000 {
		t.Errorf("%d payloads broke their bounds, and %d kept them", refused, taken)
	}
}

func TestSlotsAreSpreadInSeveralParts(t *testing.T) {
	t.Parallel()
	rng := rand.New(rand.NewPCG(7, 8))
	p := exactPlan(&planv1.Shape{DomainSize: 5, MaxKeys: 3, Blocks: []*planv1.Block{{Slots: 30_000, Norm: 4, SlotBound: 2, Weight: 1}}})
	var payloads [][]byte
	for range 10 {
		payloads = append(payloads, pawtest.Must(plaintext.Marshal(p, randomEntries(p, rng))))
	}
	checkSum(t, p, payloads)
}

func FuzzParse(f *testing.F) {
	for seed := range uint64(8) {
		rng := rand.New(rand.NewPCG(seed, 0))
		p := exactPlan(randomShape(rng))
		f.Add(seed, pawtest.Must(plaintext.Marshal(p, randomEntries(p, rng))))
	}
	f.Add(uint64(0), binary.AppendUvarint(nil, 1<<63))
	f.Fuzz(func(t *testing.T, seed uint64, start []byte) {
		p := exactPlan(randomShape(rand.New(rand.NewPCG(seed, 0))))
		payload := make([]byte, p.PayloadSize())
		copy(payload, start)
		checkSum(t, p, [][]byte{payload})
	})
}
