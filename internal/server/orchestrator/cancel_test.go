package orchestrator_test

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/pawpaw-fa/pawpaw/internal/enclave"
	"github.com/pawpaw-fa/pawpaw/internal/enclave/keeper"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/attest/simulated"
	"github.com/pawpaw-fa/pawpaw/internal/server/serve"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
	enclavev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/enclave/v1"
)

// stuckKeeper calls before ahead of each change to a run that it knows, and makes none if that fails.
type stuckKeeper struct {
	keeper.Keeper
	before func() error
}

func (k stuckKeeper) Do(ctx context.Context, c *enclavev1.Command) (*enclavev1.Record, error) {
	if c.GetChange() != nil && c.GetCreate() == nil {
		if err := k.before(); err != nil {
			return nil, err
		}
	}
	return k.Keeper.Do(ctx, c)
}

// The keeper either fails until the query has been cancelled, as with a full disk, or is in the middle of the release.
func TestNothingIsPublishedAfterACancel(t *testing.T) {
	t.Parallel()
	for name, slow := range map[string]bool{"failing": false, "slow": true} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			var cancelled atomic.Bool
			asked, mended := make(chan struct{}), make(chan struct{})
			ask := sync.OnceFunc(func() { close(asked) })
			k := stuckKeeper{keeper.NewLocal(keeper.Memory{}), func() error {
				if ask(); slow {
					<-mended
				} else if !cancelled.Load() {
					return errors.New("no space left on device")
				}
				return nil
			}}
			w := start(t, serve.Options{Enclave: newSocket(t, enclave.New(pawtest.Must(simulated.New()), k)).address})
			w.answer(w.open(counts+"schedule: {releases: 2, releaseEvery: 1h}"), "a")
			w.clock.Advance(hour)
			<-asked
			var call sync.WaitGroup
			defer call.Wait()
			call.Go(func() { _, _ = w.Client.Cancel(t.Context(), "query") }) // the call may give up first, and the request stays
			pawtest.Eventually(t, "the cancel is stored", func() bool { return w.count("pawpaw_runs WHERE intent = 'cancel'") == 1 })
			cancelled.Store(true)
			close(mended)
			w.awaitState(analystv1.State_STATE_CANCELLED)
			if n := w.count("pawpaw_releases") + w.count("query") + w.count("pawpaw_blobs"); n > 0 {
				t.Errorf("%d releases, rows and blobs outlived the cancel", n)
			}
		})
	}
}
