package aggregator

import (
	"context"
	"errors"

	enclavev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/enclave/v1"
)

// Forget has the keepers drop some of their records of runs that ended long ago. Any aggregator may, and twice does no harm.
func (a *Aggregator) Forget(ctx context.Context) error {
	if a.enclave.down.Load() {
		return nil
	}
	due, err := a.Store.DueRecords(ctx, a.Now())
	for i, run := range due {
		if _, err = ask(ctx, callTimeout, a.Enclave.Destroy, &enclavev1.DestroyRequest{RunId: run[:], Forget: true}); err != nil {
			due = due[:i]
			break
		}
	}
	if len(due) == 0 {
		return err
	}
	return errors.Join(err, a.Store.RecordsForgotten(ctx, due))
}
