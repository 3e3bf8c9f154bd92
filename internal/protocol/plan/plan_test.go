package plan

import (
	"bytes"
	"crypto/sha256"
	"math"
	"slices"
	"testing"

	"google.golang.org/protobuf/proto"

	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	planv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/plan/v1"
)

// central returns a valid plan that counts devices in ten declared keys.
func central() *planv1.Plan {
	return &planv1.Plan{
		Version: Version,
		Shape:   &planv1.Shape{DomainSize: 10, MaxKeys: 1},
		Privacy: &planv1.Privacy{Model: planv1.Model_MODEL_CENTRAL_DP, Epsilon: 1, Delta: 1e-8, Releases: 1, LastShare: 1},
	}
}

func scalar(norm uint64) *planv1.Block {
	return &planv1.Block{Slots: 1, Norm: norm, SlotBound: norm, Weight: 1}
}

type change = func(*planv1.Plan)

func openKeys(m *planv1.Plan)    { m.Shape.DomainSize, m.Shape.MaxKeyBytes = 0, 16 }
func twoReleases(m *planv1.Plan) { m.Privacy.Releases, m.Privacy.LastShare = 2, 0.5 }

func model(model planv1.Model, epsilon, delta float64) change {
	return func(m *planv1.Plan) {
		m.Privacy.Model, m.Privacy.Epsilon, m.Privacy.Delta, m.Privacy.MinReports = model, epsilon, delta, 100
	}
}

func block(edit func(*planv1.Block)) change {
	return func(m *planv1.Plan) {
		b := scalar(10)
		edit(b)
		m.Shape.Blocks = append(m.Shape.Blocks, b)
	}
}

func changed(changes ...change) *planv1.Plan {
	m := central()
	for _, c := range changes {
		c(m)
	}
	return m
}

var (
	local       = model(planv1.Model_MODEL_LOCAL_DP, 1, 0)
	sampled     = model(planv1.Model_MODEL_SAMPLE_AND_THRESHOLD, 1, 1e-8)
	distributed = model(planv1.Model_MODEL_DISTRIBUTED_DP, 1, 0)
	exact       = model(planv1.Model_MODEL_NO_DP, 0, 0)
	aSum        = block(func(*planv1.Block) {})
	aSketch     = block(func(b *planv1.Block) { b.Slots, b.SlotBound, b.Presence = 4096, 1, true })

	valid = []*planv1.Plan{
		central(), changed(openKeys, twoReleases, aSum, aSketch), changed(local, aSum, twoReleases),
		changed(sampled, openKeys), changed(distributed, aSum), changed(exact, openKeys, aSum),
	}
)

func TestParseKeepsTheBytesThatItHashed(t *testing.T) {
	for _, m := range valid {
		b := pawtest.Must(proto.Marshal(m))
		p, err := Parse(b)
		pawtest.OK(t, err)
		if id, ok := ParseRunID(p.ID[:]); !bytes.Equal(p.Bytes, b) || !ok || id != sha256.Sum256(b) {
			t.Errorf("%v: the id or the bytes changed", m)
		}
	}
}

func TestParseRefuses(t *testing.T) {
	unknown := []byte{0xf8, 0x01, 0x01} // field 31
	const dp = planv1.Model_MODEL_CENTRAL_DP
	for reason, plans := range map[string][]*planv1.Plan{
		"version 2":      {changed(func(m *planv1.Plan) { m.Version = 2 })},
		"over the limit": {changed(func(m *planv1.Plan) { m.Recipe = make([]byte, MaxBytes) })},
		"does not know": {
			changed(func(m *planv1.Plan) { m.ProtoReflect().SetUnknown(unknown) }),
			changed(func(m *planv1.Plan) { m.Privacy.ProtoReflect().SetUnknown(unknown) }),
			changed(block(func(b *planv1.Block) { b.ProtoReflect().SetUnknown(unknown) })),
			changed(model(0, 1, 1e-8)), changed(model(99, 1, 1e-8)),
		},
		"either declared or open": {
			changed(func(m *planv1.Plan) { m.Shape = nil }),
			changed(func(m *planv1.Plan) { m.Shape.MaxKeyBytes = 1 }),
		},
		"keys or blocks are out of range": {
			changed(func(m *planv1.Plan) { m.Shape.MaxKeys = 0 }),
			changed(func(m *planv1.Plan) { m.Shape.MaxKeys = MaxKeys + 1 }),
			changed(openKeys, func(m *planv1.Plan) { m.Shape.MaxKeyBytes = MaxKeyBytes + 1 }),
			changed(slices.Repeat([]change{aSum}, MaxBlocks+1)...),
		},
		"a block of the plan is out of range": {
			changed(block(func(b *planv1.Block) { b.Slots = 0 })),
			changed(block(func(b *planv1.Block) { b.Norm = 0 })),
			changed(block(func(b *planv1.Block) { b.SlotBound = b.Norm + 1 })),
			changed(block(func(b *planv1.Block) { b.Weight = -1 })),
			changed(block(func(b *planv1.Block) { b.Weight = math.NaN() })),
			changed(block(func(b *planv1.Block) { b.Weight = math.Inf(1) })),
		},
		"releases are out of range": {
			changed(func(m *planv1.Plan) { m.Privacy = nil }),
			changed(func(m *planv1.Plan) { m.Privacy.LastShare = 2 }),
			changed(func(m *planv1.Plan) { m.Privacy.Releases = 2 }),
			changed(twoReleases, func(m *planv1.Plan) { m.Privacy.LastShare = math.NaN() }),
			changed(twoReleases, func(m *planv1.Plan) { m.Privacy.Releases = MaxReleases + 1 }),
		},
		"not valid under centralDP": {
			changed(model(dp, 0, 1e-8)), changed(model(dp, -1, 1e-8)), changed(model(dp, math.NaN(), 1e-8)), changed(model(dp, math.Inf(1), 1e-8)),
			changed(model(dp, 1, 0)), changed(model(dp, 1, 1)), changed(model(dp, 1, math.NaN())),
		},
		"not valid under noDP":    {changed(model(planv1.Model_MODEL_NO_DP, 1, 0))},
		"not valid under localDP": {changed(local, openKeys), changed(model(planv1.Model_MODEL_LOCAL_DP, math.NaN(), 0))},
		"not valid under sampleAndThreshold": {
			changed(sampled, aSum), changed(sampled, twoReleases), changed(sampled, func(m *planv1.Plan) { m.Shape.MaxKeys = 2 }),
		},
		"not valid under distributedDP": {
			changed(distributed, openKeys), changed(distributed, twoReleases), changed(distributed, func(m *planv1.Plan) { m.Privacy.MinReports = 0 }),
		},
		ErrOverflow.Error(): {
			changed(block(func(b *planv1.Block) { b.Norm = math.MaxUint64 })),
			changed(block(func(b *planv1.Block) { b.Norm = MaxNorm })),
			// Only the earlier release is too noisy.
			changed(block(func(b *planv1.Block) { b.Norm = MaxNorm / 4 }), twoReleases, func(m *planv1.Plan) { m.Privacy.LastShare = MaxLastShare }),
		},
		ErrTooManyCells.Error(): {
			changed(func(m *planv1.Plan) { m.Shape.DomainSize = math.MaxUint32 }),
			changed(openKeys, block(func(b *planv1.Block) { b.Slots = math.MaxUint32 })),
		},
		ErrReportTooLarge.Error(): {changed(openKeys, func(m *planv1.Plan) { m.Shape.MaxKeys, m.Shape.MaxKeyBytes = MaxKeys, MaxKeyBytes })},
	} {
		t.Run(reason, func(t *testing.T) {
			for _, m := range plans {
				_, err := New(m)
				pawtest.WantError(t, err, reason)
			}
		})
	}
}

func TestDeclaredKeysSortAsTheirIndices(t *testing.T) {
	if KeyIndex(DeclaredKey(70_000)) != 70_000 || KeyIndex("abc") != -1 || DeclaredKey(255) >= DeclaredKey(256) {
		t.Error("declared keys do not keep their index and order")
	}
}

// Whatever parses must encode back to the same meaning, fit the limits, and keep its promise.
func FuzzParse(f *testing.F) {
	for _, m := range valid {
		f.Add(pawtest.Must(proto.Marshal(m)))
	}
	f.Fuzz(func(t *testing.T, b []byte) {
		p, err := Parse(b)
		if err != nil {
			return
		}
		again, err := New(&planv1.Plan{Version: Version, Recipe: p.Recipe, Shape: p.Shape, Privacy: p.Privacy})
		pawtest.OK(t, err)
		if !proto.Equal(again.Shape, p.Shape) || !proto.Equal(again.Privacy, p.Privacy) {
			t.Fatal("the plan changed when it was written again")
		}
		if size := p.PayloadSize(); size < 1 || size > MaxPayloadBytes {
			t.Fatalf("a payload has %d bytes", size)
		}
		if !p.Declared() && min(p.Noise(true).Threshold, p.Noise(false).Threshold) < 1 {
			t.Fatal("open keys have no threshold")
		}
		if p.Privacy.GetModel() == planv1.Model_MODEL_CENTRAL_DP {
			checkSpending(t, p, p.Mechanism(), p.Privacy.GetReleases())
		}
	})
}
