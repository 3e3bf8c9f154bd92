package report_test

import (
	"bytes"
	"reflect"
	"slices"
	"testing"

	"google.golang.org/protobuf/proto"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/plaintext"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/report"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	planv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/plan/v1"
)

var (
	seed    = bytes.Repeat([]byte{7}, 32)
	entries = []plaintext.Entry{
		{Key: "a", Blocks: [][]plaintext.Cell{{{Slot: 0, Value: -3}, {Slot: 2, Value: 7}}}},
		{Key: "bc", Blocks: [][]plaintext.Cell{{}}},
	}
)

func newPlan(recipe string) *plan.Plan {
	return pawtest.Must(plan.New(&planv1.Plan{
		Version: plan.Version, Recipe: []byte(recipe),
		Shape:   &planv1.Shape{MaxKeyBytes: 4, MaxKeys: 2, Blocks: []*planv1.Block{{Slots: 3, Norm: 10, SlotBound: 7, Weight: 1}}},
		Privacy: &planv1.Privacy{Model: planv1.Model_MODEL_NO_DP, Releases: 1, LastShare: 1},
	}))
}

func seal(p *plan.Plan, o *report.Opener, suite report.Suite, entries []plaintext.Entry) []byte {
	return pawtest.Must(pawtest.Must(report.NewSealer(p, suite, o.PublicKey(suite))).Seal(pawtest.Must(plaintext.Marshal(p, entries))))
}

func TestEachSuiteHasOneSizeAndOpens(t *testing.T) {
	p := newPlan("")
	opener := pawtest.Must(report.NewOpener(p, seed))
	for suite, overhead := range map[report.Suite]int{report.SuiteX25519: 50, report.SuiteHybrid: 1138} {
		full, empty := seal(p, opener, suite, entries), seal(p, opener, suite, nil)
		if want := p.PayloadSize() + overhead; len(full) != want || len(empty) != want || report.Size(p, suite) != want {
			t.Errorf("suite %d: got %d, %d and %d bytes, want %d", suite, len(full), len(empty), report.Size(p, suite), want)
		}
		id, payload, err := opener.Open(full)
		pawtest.OK(t, err)
		if got := pawtest.Must(plaintext.Unmarshal(p, payload)); !reflect.DeepEqual(got, entries) {
			t.Errorf("suite %d: got %v", suite, got)
		}
		if id != report.IDOf(full) || id == report.IDOf(empty) || report.SuiteOf(full) != suite {
			t.Errorf("suite %d: the id or the suite is misread", suite)
		}
	}
}

// A report that opened after a change could be counted twice.
func TestAChangedReportDoesNotOpen(t *testing.T) {
	p, other := newPlan(""), newPlan("other")
	opener := pawtest.Must(report.NewOpener(p, seed))
	for _, suite := range report.Suites {
		good := seal(p, opener, suite, entries)
		bad := [][]byte{nil, good[:1], good[:len(good)-1], append(slices.Clone(good), 0), seal(other, opener, suite, entries)}
		for i := range good {
			bad = append(bad, slices.Clone(good))
			bad[len(bad)-1][i] ^= 0x80 // X25519 itself ignores this bit of a key's last byte
		}
		for i, sealed := range bad {
			if _, _, err := opener.Open(sealed); err == nil {
				t.Errorf("suite %d: change %d opens", suite, i)
			}
		}
	}
}

func TestAPresenceBlockTakesNoNegativeValue(t *testing.T) {
	m := &planv1.Plan{
		Version: plan.Version, Shape: &planv1.Shape{MaxKeyBytes: 4, MaxKeys: 1, Blocks: []*planv1.Block{{Slots: 3, Norm: 2, SlotBound: 1, Weight: 1}}},
		Privacy: &planv1.Privacy{Model: planv1.Model_MODEL_NO_DP, Releases: 1, LastShare: 1},
	}
	signed := pawtest.Must(plan.New(proto.CloneOf(m)))
	m.Shape.Blocks[0].Presence = true
	presence := pawtest.Must(plan.New(m))
	for _, value := range []int64{1, -1} {
		payload := pawtest.Must(plaintext.Marshal(signed, []plaintext.Entry{{Key: "a", Blocks: [][]plaintext.Cell{{{Slot: 0, Value: 1}, {Slot: 2, Value: value}}}}}))
		if _, err := plaintext.Unmarshal(presence, payload); (err != nil) != (value < 0) {
			t.Errorf("%d: got %v", value, err)
		}
	}
}

func FuzzOpen(f *testing.F) {
	p := newPlan("")
	opener := pawtest.Must(report.NewOpener(p, seed))
	for _, suite := range report.Suites {
		f.Add(seal(p, opener, suite, entries))
	}
	f.Add([]byte{1})
	want := pawtest.Must(plaintext.Marshal(p, entries))
	f.Fuzz(func(t *testing.T, sealed []byte) {
		id := report.IDOf(sealed)
		if opened, payload, err := opener.Open(sealed); err == nil && (opened != id || !bytes.Equal(payload, want)) {
			t.Errorf("a forged report opens as %x", payload)
		}
	})
}

func FuzzPayload(f *testing.F) {
	p := newPlan("")
	f.Add(pawtest.Must(plaintext.Marshal(p, entries)))
	f.Add([]byte{2, 1, 'a', 1, 0, 14, 1, 'a', 1, 0, 14})
	f.Fuzz(func(t *testing.T, payload []byte) {
		got, err := plaintext.Unmarshal(p, payload)
		if err != nil {
			return
		}
		for _, e := range got {
			var norm int64
			for _, c := range e.Blocks[0] {
				norm += max(c.Value, -c.Value)
			}
			if norm < 0 || norm > 10 || len(got) > 2 {
				t.Fatalf("%v is out of bounds", got)
			}
		}
		if again := pawtest.Must(plaintext.Unmarshal(p, pawtest.Must(plaintext.Marshal(p, got)))); !reflect.DeepEqual(again, got) {
			t.Errorf("%v encodes back as %v", got, again)
		}
	})
}
