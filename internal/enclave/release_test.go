package enclave_test

import (
	"bytes"
	"context"
	"os"
	"path/filepath"
	"testing"

	"github.com/pawpaw-fa/pawpaw/internal/enclave"
	"github.com/pawpaw-fa/pawpaw/internal/enclave/keeper"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	enclavev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/enclave/v1"
	planv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/plan/v1"
)

func noisy() *planv1.Shape { return &planv1.Shape{DomainSize: 50, MaxKeys: 1} }

func TestOnlyOneDrawOfEachReleaseOpens(t *testing.T) {
	h := load(t, newEnclave(newKeeper()), newPlan(noisy(), central(2)))
	for range 2 {
		chosen, other := pawtest.Must(h.seal(false)), pawtest.Must(h.seal(false))
		for _, at := range []int{0, 1, 36, 37, 38, len(chosen) - 1} {
			if _, err := h.open(flipped(chosen, at)); err == nil {
				t.Fatalf("a release with byte %d changed opened", at)
			}
		}
		first := pawtest.Must(h.open(chosen))
		_, err := h.open(other)
		pawtest.WantError(t, err, "another release")
		if !bytes.Equal(first, pawtest.Must(h.open(chosen))) {
			t.Error("a retry gave other bytes")
		}
	}
	_, err := h.seal(false)
	pawtest.WantError(t, err, "session has ended")
	_, err = h.e.Load(t.Context(), &enclavev1.LoadRequest{Plan: h.plan.Bytes, Create: true})
	pawtest.WantError(t, err, "destroyed")
}

func TestDestroyLeavesNoRelease(t *testing.T) {
	h := load(t, newEnclave(newKeeper()), newPlan(noisy(), central(1)))
	sealed := pawtest.Must(h.seal(true))
	pawtest.Must(h.e.Destroy(t.Context(), &enclavev1.DestroyRequest{RunId: h.plan.ID[:]}))
	_, err := h.open(sealed)
	pawtest.WantError(t, err, "destroyed")
}

// switchboard is a host that sends each command to the keeper of its choice.
type switchboard struct {
	keeper.Keeper
	route func(*enclavev1.Command) keeper.Keeper
}

func (s *switchboard) Do(ctx context.Context, c *enclavev1.Command) (*enclavev1.Record, error) {
	return s.route(c).Do(ctx, c)
}

func TestASecondKeeperGivesNoExtraRelease(t *testing.T) {
	p, first, second := newPlan(noisy(), central(1)), newKeeper(), newKeeper()
	load(t, newEnclave(second), p)
	board := &switchboard{route: func(*enclavev1.Command) keeper.Keeper { return first }}
	h := load(t, newEnclave(board), p)
	sealed := pawtest.Must(h.seal(true))

	// The histogram must not be sealed under the second keeper's secret and count.
	board.route = func(*enclavev1.Command) keeper.Keeper { return second }
	_, err := h.seal(true)
	pawtest.WantError(t, err, "no keys")

	// Nor may a release be opened with the first one's secret, and charged to the second.
	board.route = func(c *enclavev1.Command) keeper.Keeper {
		if c.GetCommit() != nil {
			return second
		}
		return first
	}
	_, err = h.open(sealed)
	pawtest.WantError(t, err, "no keys")
}

func TestTheKeeperOnDiskOutlivesTheEnclave(t *testing.T) {
	dir, p := t.TempDir(), newPlan(noisy(), central(1))
	e, lock, err := enclave.OpenSimulated(dir)
	pawtest.OK(t, err)
	_, _, err = enclave.OpenSimulated(dir)
	pawtest.WantError(t, err, "another enclave")
	h := load(t, e, p)
	sealed := pawtest.Must(h.seal(true))
	first := pawtest.Must(h.open(sealed))
	pawtest.OK(t, lock.Close())

	h.e, lock, err = enclave.OpenSimulated(dir)
	pawtest.OK(t, err)
	defer func() { pawtest.OK(t, lock.Close()) }()
	if !bytes.Equal(first, pawtest.Must(h.open(sealed))) {
		t.Error("the release changed across a restart")
	}

	// A damaged record must not pass for a run that never was, and be made anew.
	file := filepath.Join(dir, "keeper", p.ID.String()+".sealed")
	pawtest.OK(t, os.WriteFile(file, flipped(pawtest.Must(os.ReadFile(file)), 20), 0o600))
	_, err = h.e.Load(t.Context(), &enclavev1.LoadRequest{Plan: p.Bytes, Create: true})
	pawtest.WantError(t, err, "damaged")
}

// The host has kept all that it ever saw of the run, and a clone that still has its sums.
func TestAForgottenRunGivesNoExtraRelease(t *testing.T) {
	disk := pawtest.Must(keeper.OpenDisk(t.TempDir(), make([]byte, 32)))
	for _, storage := range []keeper.Storage{keeper.Memory{}, disk} {
		k, p := keeper.NewLocal(storage), newPlan(sums(), exact(1))
		h, clone := load(t, newEnclave(k), p), load(t, newEnclave(k), p)
		report := h.report("a", 1)
		h.want(counted, report)
		clone.want(counted, report)
		snapshot, released, spare := h.snapshot(), pawtest.Must(h.seal(true)), pawtest.Must(clone.seal(true))
		pawtest.Must(h.open(released))
		for range 2 {
			pawtest.Must(h.e.Destroy(t.Context(), &enclavev1.DestroyRequest{RunId: p.ID[:], Forget: true}))
		}
		_, err := storage.Load(p.ID)
		pawtest.WantError(t, err, "no keys")

		again := load(t, h.e, p)
		again.want(malformed, report)
		for what, try := range map[string]func() error{
			"the clone sealed":     func() error { _, err := clone.seal(true); return err },
			"a spare was opened":   func() error { _, err := again.open(spare); return err },
			"the release reopened": func() error { _, err := again.open(released); return err },
			"the sums came back":   func() error { return again.restore(h.ids, snapshot) },
		} {
			if try() == nil {
				t.Error(what)
			}
		}
		if totals := load(t, h.e, p).totals(); len(totals) > 0 {
			t.Errorf("the new run released %v", totals)
		}
	}
}
