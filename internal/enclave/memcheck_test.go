//go:build valgrind

package enclave_test

// .ci/oblivious runs these tests under memcheck, to which the enclave marks each plaintext and each seed of noise as undefined.
// Memcheck then reports every branch and address that depends on one. It must report none in the first test, and some in each other.

import (
	"cmp"
	"context"
	"testing"
	"unsafe"

	"github.com/pawpaw-fa/pawpaw/internal/enclave"
	"github.com/pawpaw-fa/pawpaw/internal/enclave/keeper"
	"github.com/pawpaw-fa/pawpaw/internal/enclave/oblivious"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/plaintext"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/report"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	enclavev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/enclave/v1"
	planv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/plan/v1"
)

// publisher is a keeper, which makes it public whether a room grows. The plan has paid for that.
type publisher struct {
	keeper.Keeper
	asked int
}

func (k *publisher) Do(ctx context.Context, c *enclavev1.Command) (*enclavev1.Record, error) {
	if grow := cmp.Or(c.GetWiden(), c.GetWidenCells()); grow != nil {
		k.asked++
		oblivious.Reveal(unsafe.Slice((*byte)(unsafe.Pointer(grow.Wanted)), 1))
	}
	return k.Keeper.Do(ctx, c)
}

func revealed(ciphertext []byte) []byte {
	oblivious.Reveal(ciphertext)
	return ciphertext
}

// everyBlock has a block of each kind that a metric makes: a total, a level of a tree, a ladder and a sketch.
func everyBlock() []*planv1.Block {
	return []*planv1.Block{
		{Slots: 1, Norm: 1000, SlotBound: 1000, Weight: 1}, {Slots: 16, Norm: 3, SlotBound: 3, Weight: 1},
		{Slots: 9, Norm: 1 << 19, SlotBound: 1 << 19, Weight: 1, MaxNonzero: 2}, {Slots: 40, Norm: 1, SlotBound: 1, Weight: 1, Presence: true},
	}
}

// feed gives a host an empty report, one that is full, and one that breaks its bounds.
func feed(h *host) {
	var entries []plaintext.Entry
	for i := range int(h.plan.Shape.GetMaxKeys()) {
		e := plaintext.Entry{Key: plan.DeclaredKey(i)}
		for range h.plan.Shape.GetBlocks() {
			e.Blocks = append(e.Blocks, []plaintext.Cell{{Value: 1}})
		}
		entries = append(entries, e)
	}
	broken := make([]byte, h.plan.PayloadSize())
	broken[0] = 100
	h.want(counted, h.sealed(), h.sealed(entries...), pawtest.Must(h.sealer.Seal(broken)))
}

func TestNoSecretDecidesABranchOrAnAddress(t *testing.T) {
	gaussian, kAnon := central(2), central(1)
	gaussian.Mechanism, kAnon.KAnonThreshold = plan.Gaussian, 2
	open, declared := &planv1.Shape{MaxKeyBytes: 20, MaxKeys: 2, Blocks: everyBlock()}, &planv1.Shape{DomainSize: 5, MaxKeys: 2, Blocks: everyBlock()}
	one := &planv1.Shape{MaxKeyBytes: 4, MaxKeys: 1}
	mechanisms := map[planv1.Mechanism]bool{}
	for _, p := range []*plan.Plan{
		newPlan(open, central(1)), newPlan(open, gaussian), newPlan(declared, gaussian), newPlan(declared, kAnon), newPlan(one, central(1)),
		newPlan(&planv1.Shape{DomainSize: 2, MaxKeys: 1, Blocks: everyBlock()[:2]}, central(1)),
		newPlan(one, &planv1.Privacy{Model: planv1.Model_MODEL_SAMPLE_AND_THRESHOLD, Epsilon: 1, Delta: 1e-8, Releases: 1, LastShare: 1}),
		newPlan(declared, &planv1.Privacy{Model: planv1.Model_MODEL_DISTRIBUTED_DP, Epsilon: 1, MinReports: 1, Releases: 1, LastShare: 1}),
	} {
		mechanisms[p.Mechanism()] = true
		e := newEnclave(newKeeper())
		first := load(t, e, p)
		for range 14 { // so that open keys have more rows than the release has places
			feed(first)
		}
		snapshot := revealed(first.snapshot())
		next := load(t, e, p)
		pawtest.OK(t, next.restore(first.ids, snapshot))
		feed(next)
		pawtest.Must(next.seal(false))

		merging := loadPart(t, e, p, &enclavev1.LoadRequest{Shards: 2, Merging: true})
		for shard := range uint32(2) {
			part := loadPart(t, e, p, &enclavev1.LoadRequest{Shard: shard, Shards: 2})
			for len(part.ids) < 2*report.IDSize {
				part.ingest(part.sealed())
			}
			pawtest.OK(t, merging.merge(revealed(part.snapshot())))
		}
		if got := pawtest.Must(merging.open(revealed(pawtest.Must(merging.seal(true))))); len(got) == 0 {
			t.Error("the release is empty")
		}
	}
	if len(mechanisms) != len(planv1.Mechanism_name) {
		t.Errorf("the plans have only the mechanisms %v", mechanisms)
	}

	k := &publisher{Keeper: newKeeper()}
	h := load(t, newEnclave(k), newPlan(&planv1.Shape{MaxKeyBytes: 4, MaxKeys: 1, Blocks: everyBlock()[3:]}, central(1)))
	feed(h)
	h.e.Pretend(h.session)
	if h.snapshot(); k.asked != 2 {
		t.Error("the room was not tried")
	}
}

func fed(t *testing.T, e *enclave.Enclave) *host {
	h := load(t, e, newPlan(sums(), central(1)))
	feed(h)
	return h
}

func TestPlantedBranchOnAReport(t *testing.T) {
	if h := fed(t, newEnclave(newKeeper())); h.e.Rows(h.session)[2] != 0 {
		t.Error("the first report was empty")
	}
}

func TestPlantedAddressFromAReport(t *testing.T) {
	h := fed(t, newEnclave(newKeeper()))
	table := new([2]uint64)
	if table[h.e.Rows(h.session)[2]&1]++; oblivious.Public(table[0]) != 1 {
		t.Error("the first report was empty")
	}
}

func TestPlantedBranchOnARestoredSnapshot(t *testing.T) {
	first := fed(t, newEnclave(newKeeper()))
	snapshot := revealed(first.snapshot())
	h := load(t, first.e, first.plan)
	if pawtest.OK(t, h.restore(first.ids, snapshot)); h.e.Rows(h.session)[2] != 1 {
		t.Error("each key has one device")
	}
}

func TestPlantedBranchOnStaircaseNoise(t *testing.T) {
	if enclave.Draw(newPlan(sums(), central(1)).Noise(true)) > 1000 {
		t.Error("the noise is too large")
	}
}

func TestPlantedBranchOnGaussianNoise(t *testing.T) {
	if enclave.Draw(plan.Noise{DeviceSigma: 5}) > 1000 {
		t.Error("the noise is too large")
	}
}

func TestPlantedShortCutsOfADryRun(t *testing.T) { fed(t, pawtest.Must(enclave.NewEphemeral())) }
