package aggregator

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"connectrpc.com/connect/v2"

	"github.com/pawpaw-fa/pawpaw/internal/metric"
	"github.com/pawpaw-fa/pawpaw/internal/orchestrator/store"
	devicev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/device/v1"
	enclavev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/enclave/v1"
)

const (
	// batchBytes is where a batch stops growing.
	batchBytes = 4 << 20
	// Deadlines for an enclave that has stopped answering.
	callTimeout    = time.Minute
	releaseTimeout = 30 * time.Minute
)

// A worker does all that happens to one run, on one goroutine. That is what
// keeps a report from being accepted while the last release is made.
type worker struct {
	*Aggregator
	uploads chan upload
	alarm   chan struct{}
	done    chan struct{}
	// ready is set while the enclave's session holds exactly the journal, and no release is half made.
	ready   atomic.Bool
	trouble atomic.Pointer[error]

	run     store.Run
	query   store.Query
	codec   *metric.Codec
	session []byte
}

type upload struct {
	sealed  []byte
	receipt chan devicev1.Receipt
}

func newWorker(a *Aggregator, run store.Run) *worker {
	return &worker{Aggregator: a, run: run, uploads: make(chan upload), alarm: make(chan struct{}, 1), done: make(chan struct{})}
}

func (w *worker) wake() {
	select {
	case w.alarm <- struct{}{}:
	default:
	}
}

func (w *worker) loop(ctx context.Context) {
	defer close(w.done)
	w.note(ctx, w.advance(ctx))
	for w.run.State == store.Collecting {
		select {
		case u := <-w.uploads:
			w.ingest(ctx, w.gather(u))
		case <-w.alarm:
			w.note(ctx, w.advance(ctx))
		case <-ctx.Done():
			return
		}
	}
}

// note records the outcome of a step. After a failure the session may hold
// reports that the journal lacks, so it is given up.
func (w *worker) note(ctx context.Context, err error) {
	w.ready.Store(err == nil)
	if err == nil {
		w.trouble.Store(nil)
		return
	}
	w.session = nil
	if before := w.trouble.Swap(&err); ctx.Err() == nil && (before == nil || (*before).Error() != err.Error()) {
		w.log.Warn("a run is held up, and will be tried again", "query", w.run.Query, "error", err)
	}
}

func (w *worker) gather(u upload) []upload {
	batch := []upload{u}
	for size := len(u.sealed); size < batchBytes; size += len(u.sealed) {
		select {
		case u = <-w.uploads:
			batch = append(batch, u)
		default:
			return batch
		}
	}
	return batch
}

var receipts = map[enclavev1.Verdict]devicev1.Receipt{
	enclavev1.Verdict_VERDICT_COUNTED:   devicev1.Receipt_RECEIPT_ACCEPTED,
	enclavev1.Verdict_VERDICT_DUPLICATE: devicev1.Receipt_RECEIPT_DUPLICATE,
	enclavev1.Verdict_VERDICT_MALFORMED: devicev1.Receipt_RECEIPT_MALFORMED,
}

func (w *worker) ingest(ctx context.Context, batch []upload) {
	var verdicts []enclavev1.Verdict
	if w.ready.Load() {
		var err error
		verdicts, err = w.count(ctx, batch)
		w.note(ctx, err)
	}
	for i, u := range batch {
		if verdicts == nil {
			u.receipt <- devicev1.Receipt_RECEIPT_RETRY
		} else {
			u.receipt <- receipts[verdicts[i]]
		}
	}
}

// count asks the enclave first, so that only new, well-formed reports reach the disk.
func (w *worker) count(ctx context.Context, batch []upload) ([]enclavev1.Verdict, error) {
	reports := make([][]byte, len(batch))
	for i, u := range batch {
		reports[i] = u.sealed
	}
	verdicts, counted, err := w.feed(ctx, reports)
	if err == nil && len(counted) > 0 {
		err = w.store.Append(ctx, w.run.ID, counted)
	}
	if err != nil {
		return nil, err
	}
	return verdicts, nil
}

// feed gives reports to the enclave, and returns its verdicts and those that it counted.
func (w *worker) feed(ctx context.Context, reports [][]byte) (verdicts []enclavev1.Verdict, counted [][]byte, err error) {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	res, err := w.enclave.Ingest(ctx, &enclavev1.IngestRequest{Session: w.session, Reports: reports})
	if err != nil {
		return nil, nil, fmt.Errorf("enclave: %w", err)
	}
	if len(res.GetVerdicts()) != len(reports) {
		return nil, nil, errors.New("enclave: the wrong number of verdicts")
	}
	for i, verdict := range res.GetVerdicts() {
		if verdict == enclavev1.Verdict_VERDICT_COUNTED {
			counted = append(counted, reports[i])
		}
	}
	return res.GetVerdicts(), counted, nil
}

// load starts a session and replays the journal into it.
func (w *worker) load(ctx context.Context) error {
	// Keys are made only once. New ones would silently drop every report so far.
	create := w.run.Platform == ""
	call, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	res, err := w.enclave.Load(call, &enclavev1.LoadRequest{Plan: w.codec.Plan.Bytes, Create: create})
	if refused(err) {
		w.log.Error("the keeper has lost a run's keys", "query", w.run.Query, "error", err)
		return w.end(ctx, store.KeysLost)
	} else if err != nil {
		return fmt.Errorf("enclave: %w", err)
	}
	w.session = res.GetSession()
	var replayed uint64
	err = w.store.Replay(ctx, w.run.ID, func(reports [][]byte) error {
		_, counted, err := w.feed(ctx, reports)
		replayed += uint64(len(counted))
		return err
	})
	if err != nil {
		return err
	}
	if replayed != w.run.Reports {
		return fmt.Errorf("the journal is damaged: %d of %d acknowledged reports are left", replayed, w.run.Reports)
	}
	return w.store.SetKeys(ctx, w.run.ID, res.GetKeys())
}

// refused reports whether the enclave's answer is final.
func refused(err error) bool {
	return err != nil && connect.CodeOf(err) == connect.CodeFailedPrecondition
}
