package enclave_test

import (
	"fmt"
	"maps"
	"slices"
	"testing"

	"google.golang.org/protobuf/proto"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/plaintext"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/report"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	enclavev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/enclave/v1"
	planv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/plan/v1"
)

func TestARestoredSessionGoesOnWhereItWas(t *testing.T) {
	k, p := newKeeper(), newPlan(sums(), exact(1))
	h := load(t, newEnclave(k), p)
	early := h.report("x", -3)
	h.want(counted, early, h.report("", 4), h.report("x", 1))
	next := load(t, newEnclave(k), p)
	pawtest.OK(t, next.restore(h.ids[:report.IDSize], nil))
	pawtest.OK(t, next.restore(h.ids[report.IDSize:], h.snapshot()))
	next.want(duplicate, early)
	next.want(counted, h.report("x", 10))
	if got := next.totals(); !maps.Equal(got, map[string][2]int64{"x": {3, 8}, "": {1, 4}}) {
		t.Errorf("got %v", got)
	}
}

func TestASnapshotOpensOnlyWholeAndWithItsOwnIDs(t *testing.T) {
	e, p := newEnclave(newKeeper()), newPlan(sums(), exact(1))
	h, stranger := load(t, e, p), load(t, e, newPlan(sums(), exact(1)))
	h.want(counted, h.report("x", 1), h.report("y", 2))
	ids, good := h.ids, h.snapshot()
	cases := [][2][]byte{
		{ids[:report.IDSize], good}, {nil, good}, {ids[1:], good}, {flipped(ids, 0), good}, {slices.Concat(ids, ids), good},
		{ids, good[:len(good)-1]}, {ids, good[:10]}, {nil, stranger.snapshot()},
	}
	for at := range good {
		cases = append(cases, [2][]byte{ids, flipped(good, at)})
	}
	for _, c := range cases {
		next := load(t, e, p)
		pawtest.WantError(t, next.restore(c[0], c[1]), "the snapshot is damaged")
		// What is half restored can be neither fed nor released.
		_, ingestErr := e.Ingest(t.Context(), &enclavev1.IngestRequest{Session: next.session})
		if _, sealErr := next.seal(true); ingestErr == nil || sealErr == nil {
			t.Fatalf("got %v and %v", ingestErr, sealErr)
		}
	}
	next := load(t, e, p)
	pawtest.OK(t, next.restore(ids, good))
	pawtest.WantError(t, next.restore(nil, good), "cannot take this call")
}

func TestShardsCountEachReportOnceAndMergeBeforeTheRelease(t *testing.T) {
	const shards, n = 3, 90
	k, p := newKeeper(), newPlan(sums(), exact(1))
	var parts []*host
	for shard := range uint32(shards) {
		parts = append(parts, loadPart(t, newEnclave(k), p, &enclavev1.LoadRequest{Shard: shard, Shards: shards}))
	}
	whole := load(t, newEnclave(k), p)
	for i := range n {
		// A hostile host offers every report to every shard.
		sealed := whole.report(fmt.Sprint(i%2), 2)
		for _, part := range append(parts, whole) {
			part.ingest(sealed)
		}
	}
	_, err := parts[0].seal(true)
	pawtest.WantError(t, err, "cannot take this call")
	pawtest.WantError(t, parts[0].merge(parts[1].snapshot()), "cannot take this call")
	other := loadPart(t, newEnclave(k), p, &enclavev1.LoadRequest{Shard: 1, Shards: shards})
	pawtest.WantError(t, other.restore(parts[0].ids, parts[0].snapshot()), "another shard's")

	merging := loadPart(t, parts[0].e, p, &enclavev1.LoadRequest{Shards: shards, Merging: true})
	pawtest.WantError(t, merging.merge(whole.snapshot()), "another number of shards")
	for _, part := range parts {
		_, err := merging.seal(true)
		pawtest.WantError(t, err, "cannot take this call")
		pawtest.OK(t, merging.merge(part.snapshot()))
		pawtest.WantError(t, merging.merge(part.snapshot()), "cannot take this call")
	}
	if got := merging.totals(); !maps.Equal(got, map[string][2]int64{"0": {n / 2, n}, "1": {n / 2, n}}) {
		t.Errorf("got %v", got)
	}
}

func TestASnapshotsSizeSaysNothingOfWhatReportsHold(t *testing.T) {
	declared := sums()
	declared.MaxKeyBytes, declared.DomainSize = 0, 20
	for _, shape := range []*planv1.Shape{sums(), declared} {
		k, p := newKeeper(), newPlan(shape, central(1))
		alike, varied := load(t, newEnclave(k), p), load(t, newEnclave(k), p)
		var sizes []int
		for i := range 60 {
			alike.want(counted, alike.report(plan.DeclaredKey(0), 1))
			varied.want(counted, varied.report(plan.DeclaredKey(i%20), -10))
			if sizes = append(sizes, len(alike.snapshot())); sizes[i] != len(varied.snapshot()) {
				t.Fatalf("after %d reports the sizes differ", i+1)
			}
		}
		if p.Declared() && sizes[59] != sizes[20] {
			t.Errorf("the snapshot of a full domain grew with the reports: %v", sizes)
		}
	}
}

func TestASnapshotOfTheFirstVersionIsRestored(t *testing.T) {
	shape := sums()
	shape.Blocks = append(shape.Blocks, &planv1.Block{Slots: 3, Norm: 2, SlotBound: 2, Weight: 1})
	e, p := newEnclave(newKeeper()), newPlan(shape, exact(1))
	h := load(t, e, p)
	h.want(counted, h.sealed(), h.sealed(), h.sealed())
	first := e.Reseal(h.session, h.snapshot(), 1, []byte{
		2, 2, 1, 1, 'y', 1, 3, 1, 'x', // key 2 is y, with one device, and key 1 is x, with three
		1, 0, 0, 5, 2, 1, 2, 4, 1, 1, 0, 2, // x has the total -3, y has 2 in its last slot, and x has 1 in its first
	})
	next := load(t, e, p)
	pawtest.OK(t, next.restore(h.ids, first))
	next.want(counted, next.sealed(plaintext.Entry{Key: "y", Blocks: [][]plaintext.Cell{{{Value: 1}}, {{Slot: 2, Value: 1}}}}))
	ids, second := next.ids, next.snapshot()
	last := load(t, e, p)
	pawtest.OK(t, last.restore(ids, second))
	want := []*planv1.Bucket{{Key: []byte("x"), Devices: 3, Sums: []byte{5, 2, 0, 0}}, {Key: []byte("y"), Devices: 2, Sums: []byte{2, 0, 0, 6}}}
	if got := last.release(true).GetBuckets(); !slices.EqualFunc(got, want, func(a, b *planv1.Bucket) bool { return proto.Equal(a, b) }) {
		t.Errorf("got %v", got)
	}
}
