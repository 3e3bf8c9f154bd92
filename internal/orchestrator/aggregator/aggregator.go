// Package aggregator drives the enclave for each open run: it feeds it reports,
// journals them, and publishes its releases.
package aggregator

import (
	"context"
	"log/slog"
	"sync"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/orchestrator/store"
	"github.com/pawpaw-fa/pawpaw/internal/plan"
	devicev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/device/v1"
	enclavev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/enclave/v1"
)

// Aggregator has one worker for each collecting run. It is safe for concurrent use.
type Aggregator struct {
	store   *store.Store
	enclave enclavev1.EnclaveServiceClient
	now     func() time.Time
	log     *slog.Logger

	ctx     context.Context // ends at Close
	cancel  context.CancelFunc
	running sync.WaitGroup

	mu      sync.Mutex
	workers map[plan.RunID]*worker
}

// New returns an aggregator. It takes up runs at each Tick.
func New(s *store.Store, enclave enclavev1.EnclaveServiceClient, now func() time.Time, log *slog.Logger) *Aggregator {
	ctx, cancel := context.WithCancel(context.Background())
	return &Aggregator{store: s, enclave: enclave, now: now, log: log, ctx: ctx, cancel: cancel, workers: map[plan.RunID]*worker{}}
}

// Close stops the workers. No other method may be called during or after it.
func (a *Aggregator) Close() {
	a.cancel()
	a.running.Wait()
}

// Tick wakes the worker of each run that has something due. It does not wait for them.
func (a *Aggregator) Tick(ctx context.Context) error {
	runs, err := a.store.CollectingRuns(ctx)
	if err != nil {
		return err
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	for _, run := range runs {
		w, ok := a.workers[run.ID]
		if !ok {
			w = newWorker(a, run)
			a.workers[run.ID] = w
			a.running.Go(func() {
				w.loop(a.ctx)
				a.mu.Lock()
				defer a.mu.Unlock()
				delete(a.workers, run.ID)
			})
		}
		if !w.ready.Load() || run.Intent != store.Collect || releaseDue(run, a.now()) {
			w.wake()
		}
	}
	return nil
}

func releaseDue(run store.Run, now time.Time) bool {
	return !run.NextRelease.IsZero() && !now.Before(run.NextRelease)
}

// Submit returns a receipt for one report. ACCEPTED and DUPLICATE both mean that it is durable.
func (a *Aggregator) Submit(ctx context.Context, id plan.RunID, sealed []byte) devicev1.Receipt {
	w := a.worker(id)
	if w == nil {
		return devicev1.Receipt_RECEIPT_RETRY
	}
	u := upload{sealed: sealed, receipt: make(chan devicev1.Receipt, 1)}
	select {
	case w.uploads <- u:
		return <-u.receipt
	case <-w.done:
	case <-ctx.Done():
	}
	return devicev1.Receipt_RECEIPT_RETRY
}

// Trouble returns why a run's worker last failed, or nil if it has since succeeded.
func (a *Aggregator) Trouble(id plan.RunID) error {
	if w := a.worker(id); w != nil {
		if err := w.trouble.Load(); err != nil {
			return *err
		}
	}
	return nil
}

func (a *Aggregator) worker(id plan.RunID) *worker {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.workers[id]
}
