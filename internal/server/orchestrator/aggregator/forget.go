package aggregator

import (
	"context"
	"errors"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/store"
	enclavev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/enclave/v1"
)

// Forget has an enclave's keepers destroy the keys of runs that were ended while they were away, and drop
// some of their records of runs that ended long ago. Any aggregator of their build may, and twice does no harm.
func (a *Aggregator) Forget(ctx context.Context, enclave int) error {
	h := a.hosts[enclave]
	build := h.build()
	if h.down.Load() || build == "" {
		return nil
	}
	keyed, err := a.Store.KeyedRecords(ctx, build)
	if err != nil {
		return err
	}
	if keyed, err = h.destroy(ctx, build, keyed, false); len(keyed) > 0 || err != nil {
		return errors.Join(err, a.Store.KeysDestroyed(ctx, keyed))
	}
	due, err := a.Store.DueRecords(ctx, build, a.Now())
	if err != nil {
		return err
	}
	due, err = h.destroy(ctx, build, due, true)
	return errors.Join(err, a.Store.RecordsForgotten(ctx, due))
}

// destroy returns the runs that it has done.
func (h *host) destroy(ctx context.Context, build store.Build, runs []plan.RunID, forget bool) ([]plan.RunID, error) {
	for i, run := range runs {
		if _, err := askBuild(ctx, h, build, callTimeout, h.Client.Destroy, &enclavev1.DestroyRequest{RunId: run[:], Forget: forget}); err != nil {
			return runs[:i], err
		}
	}
	return runs, nil
}
