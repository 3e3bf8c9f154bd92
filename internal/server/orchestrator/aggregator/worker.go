package aggregator

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"connectrpc.com/connect/v2"

	"github.com/pawpaw-fa/pawpaw/internal/recipe/metric"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/store"
	devicev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/device/v1"
	enclavev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/enclave/v1"
)

// Deadlines for an enclave that has stopped answering.
const (
	callTimeout    = time.Minute
	releaseTimeout = 30 * time.Minute
)

// A worker does all that happens to one shard, on one goroutine. That is what
// keeps a report from being accepted while the last release is made. The worker
// of shard 0 also makes the run's keys and its releases.
type worker struct {
	*Aggregator
	id      shardID
	host    *host
	stop    context.CancelFunc
	queue   *queue
	alarm   chan struct{}
	trouble atomic.Pointer[string]

	run   store.Run
	query store.Query
	codec *metric.Codec
	lease store.Lease
	// session is nil unless the enclave holds exactly the shard's acknowledged reports.
	session *session
	// releasing is set while a stored release may be unpublished.
	releasing bool
	// After a failure, the worker rests for longer each time.
	rest    time.Duration
	restEnd time.Time
}

func (w *worker) wake() { signal(w.alarm) }

func (w *worker) ended() bool { return w.run.State != "" && w.run.State != store.Collecting }

func (w *worker) loop(ctx context.Context) {
	defer w.unload(ctx)
	defer w.queue.close()
	advance := func() { w.note(ctx, w.advance(ctx)) }
	w.queue.during(advance)
	for !w.ended() && ctx.Err() == nil {
		select {
		case <-w.queue.filled:
			w.queue.during(func() { w.ingest(ctx, w.queue.take()) })
		case <-w.alarm:
			if time.Now().After(w.restEnd) {
				w.queue.during(advance)
			}
		case <-ctx.Done():
		}
	}
}

// A passing failure leaves the session as it was.
type passing struct{ error }

// note records the outcome of a step. After most failures the session may differ
// from the store, so it is given up.
func (w *worker) note(ctx context.Context, err error) {
	if _, ok := errors.AsType[passing](err); err != nil && !ok {
		w.unload(ctx)
	}
	if w.ended() || ctx.Err() != nil {
		return
	}
	var text string
	if err == nil {
		w.rest = 0
		w.trouble.Store(nil)
	} else {
		w.rest = min(2*w.rest+100*time.Millisecond, 2*time.Second)
		w.restEnd, text = time.Now().Add(w.rest), err.Error()
		if before := w.trouble.Swap(&text); before == nil || *before != text {
			w.Log.Warn("a shard is held up, and will be tried again", "query", w.run.Query, "shard", w.id.index, "error", err)
		}
	}
	if len(w.run.Shards) == 0 {
		return
	}
	ready, stored := w.session != nil, &w.run.Shards[w.id.index]
	// If the store cannot be told, the next tick finds the shard not ready or troubled, and wakes the worker.
	if (stored.Ready != ready || stored.Trouble != text) && w.Store.SetHealth(ctx, w.lease, ready, text) == nil {
		stored.Ready, stored.Trouble = ready, text
	}
}

var receipts = map[enclavev1.Verdict]devicev1.Receipt{
	enclavev1.Verdict_VERDICT_COUNTED:   devicev1.Receipt_RECEIPT_ACCEPTED,
	enclavev1.Verdict_VERDICT_DUPLICATE: devicev1.Receipt_RECEIPT_DUPLICATE,
	enclavev1.Verdict_VERDICT_MALFORMED: devicev1.Receipt_RECEIPT_MALFORMED,
}

func (w *worker) ingest(ctx context.Context, batch []upload) {
	if w.session == nil || w.releasing || w.run.Intent != store.Collect || len(batch) == 0 {
		w.queue.finish(batch)
		return
	}
	err := w.count(ctx, batch)
	w.queue.finish(batch)
	if err == nil && w.snapshotDue() && time.Now().After(w.restEnd) {
		err = w.snapshot(ctx, w.session.cut)
	}
	if err != nil {
		w.note(ctx, err)
	}
}

// count asks the enclave first, so that only new, well-formed reports reach the
// disk, and sets the receipts only once they have.
func (w *worker) count(ctx context.Context, batch []upload) error {
	reports := make([][]byte, len(batch))
	for i, u := range batch {
		reports[i] = u.sealed
	}
	position := w.session.reports
	verdicts, counted, err := w.feed(ctx, reports)
	if err != nil {
		return err
	}
	if len(counted) > 0 {
		if err := w.Store.Append(ctx, w.lease, position, counted); err != nil {
			return fmt.Errorf("writing the journal: %w", err)
		}
	}
	for i, u := range batch {
		u.call.receipts[u.index] = receipts[verdicts[i]]
	}
	return nil
}

// ask makes one call to the enclave.
func ask[Req, Res any](ctx context.Context, timeout time.Duration, method func(context.Context, *Req) (*Res, error), req *Req) (*Res, error) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	res, err := method(ctx, req)
	if err != nil {
		return nil, fmt.Errorf("enclave: %w", err)
	}
	return res, nil
}

// refused reports whether the enclave's answer is final.
func refused(err error) bool {
	return err != nil && connect.CodeOf(err) == connect.CodeFailedPrecondition
}

// unchanged marks the failure of a call that changes no session, if it is only that the keepers are away.
func unchanged(err error) error {
	if connect.CodeOf(err) == connect.CodeUnavailable {
		return passing{err}
	}
	return err
}
