package enclave

import (
	"context"
	"crypto/rand"
	"fmt"
	"math"
	"testing"

	"github.com/pawpaw-fa/pawpaw/internal/enclave/keeper"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/plaintext"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	enclavev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/enclave/v1"
	planv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/plan/v1"
)

var testSecret = make([]byte, 32)

func keeperOf(p *plan.Plan, m planv1.Mechanism) keeper.Keeper {
	return keeper.NewLocal(keeper.Memory{p.ID: {Secret: testSecret, Limit: 1, Mechanism: m}})
}

// filled returns a session of some reports, each with one of some keys.
func filled(p *plan.Plan, reports, keys int) *session {
	s := newSession(p, testSecret, false)
	for i := range reports {
		Rehearsal{s}.Add(pawtest.Must(plaintext.Marshal(p, []plaintext.Entry{{Key: fmt.Sprint(i % keys), Blocks: make([][]plaintext.Cell, len(p.Shape.GetBlocks()))}})))
	}
	return s
}

func TestTheRoomForOpenKeysGrowsOnceAndForGood(t *testing.T) {
	t.Parallel()
	p := benchPlan(&planv1.Shape{MaxKeyBytes: 8, MaxKeys: 1})
	_, first, _ := p.Growth()[0].Step(0)
	reports, k := int(first)+100, keeperOf(p, p.Mechanism())
	settled := func(s *session, grown bool, rows int) {
		t.Helper()
		if got := pawtest.Must(s.settle(t.Context(), k)); got != grown || s.sum.keys.Len() != rows || s.sum.keys.most != rows {
			t.Errorf("grown is %t with %d rows, want %t with %d", got, s.sum.keys.Len(), grown, rows)
		}
	}
	// The threshold's noise follows from the secret, so one key is the same 16 scales or so below it in every run.
	// The fresh noise makes that up with a chance of about 1e-7.
	settled(filled(p, reports, 1), false, int(first))
	varied := filled(p, reports, reports)
	if settled(varied, true, reports); varied.sum.keys.fold() != uint64(reports) {
		t.Error("keys were lost")
	}
	// The host cannot go back to the edge of that step and try another report.
	settled(filled(p, reports, 1), true, reports)
}

func TestManyKeysDoNotWidenTheRoomOfTheirCells(t *testing.T) {
	p := benchPlan(&planv1.Shape{MaxKeyBytes: 8, MaxKeys: 1, Blocks: []*planv1.Block{{Slots: 300, Norm: 300, SlotBound: 1, Weight: 1}}})
	s, k := newSession(p, testSecret, false), keeperOf(p, p.Mechanism())
	s.sum.keys.most, s.sum.cells.most = 1e8, 300e6
	_, first, _ := p.Growth()[1].Step(0)
	keys, _, err := s.grow(t.Context(), k, 0, &s.sum.keys, 200_000)
	pawtest.OK(t, err)
	if cells, _, err := s.grow(t.Context(), k, 1, &s.sum.cells, 1000); err != nil || keys < 200_000 || cells != 300*int(first) {
		t.Errorf("the rooms are %d and %d: %v", keys, cells, err)
	}
}

func TestAStepOfTheRoomHasItsNoise(t *testing.T) {
	t.Parallel()
	p := benchPlan(&planv1.Shape{MaxKeyBytes: 8, MaxKeys: 2, Blocks: []*planv1.Block{{Slots: 9, Norm: 3, SlotBound: 1, Weight: 1}}})
	const tries = 1500
	// With x scales to go, a Laplace and an exponential draw make up the distance with chance e^−x·(3/4 + x/2), or 1 − e^x/4 past it.
	for scales, chance := range map[float64]float64{2: math.Exp(-2) * 1.75, 0: 0.75, -1: 1 - math.Exp(-1)/4} {
		for _, table := range []int{0, 1} {
			threshold, first, decay := p.Growth()[table].Step(0)
			need, steps := threshold-int64(scales/decay), 0
			for range tries {
				s := newSession(p, []byte(rand.Text()), false)
				rows := []*sums{&s.sum.keys, &s.sum.cells}[table]
				rows.most = int(first+1) * rows.perReport
				_, step, err := s.grow(t.Context(), keeper.NewLocal(keeper.Memory{p.ID: {Secret: s.secret}}), table, rows, need*int64(rows.perReport))
				pawtest.OK(t, err)
				steps += int(step)
			}
			checkCount(t, "a step", [2]int64{int64(scales), int64(table)}, steps, tries, chance)
		}
	}
}

// oldKeeper takes a command that it does not know for a read.
type oldKeeper struct{ keeper.Keeper }

func (k oldKeeper) Do(ctx context.Context, c *enclavev1.Command) (*enclavev1.Record, error) {
	return k.Keeper.Do(ctx, &enclavev1.Command{RunId: c.GetRunId()})
}

func TestAnOldKeeperLosesNoKey(t *testing.T) {
	p := benchPlan(&planv1.Shape{MaxKeyBytes: 8, MaxKeys: 1})
	s := newSession(p, testSecret, false)
	s.sum.keys.most = 1e6
	_, _, err := s.grow(t.Context(), oldKeeper{keeperOf(p, p.Mechanism())}, 0, &s.sum.keys, 1e6)
	pawtest.WantError(t, err, "older than this enclave", "must be upgraded")
}
