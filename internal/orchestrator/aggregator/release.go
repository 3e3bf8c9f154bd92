package aggregator

import (
	"context"
	"fmt"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/metric"
	"github.com/pawpaw-fa/pawpaw/internal/orchestrator/store"
	"github.com/pawpaw-fa/pawpaw/internal/result"
	"github.com/pawpaw-fa/pawpaw/internal/value"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
	enclavev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/enclave/v1"
)

// advance brings the run to where the store says that it should be. It can be
// interrupted at any point and called again.
func (w *worker) advance(ctx context.Context) error {
	if err := w.refresh(ctx); err != nil || w.run.State != store.Collecting {
		return err
	}
	if !w.ready.Load() {
		if err := w.resume(ctx); err != nil || w.run.State != store.Collecting {
			return err
		}
	}
	enough := w.run.Reports >= uint64(w.codec.Plan.Privacy.GetMinReports())
	switch {
	case w.run.Intent == store.Cancel:
		return w.abandon(ctx, store.Cancelled)
	case w.run.Intent == store.Close && !enough:
		return w.abandon(ctx, store.TooFewReports)
	}
	if w.session == nil {
		if err := w.load(ctx); err != nil || w.run.State != store.Collecting {
			return err
		}
	}
	if last := w.run.Intent == store.Close; last || enough && releaseDue(w.run, w.now()) {
		return w.release(ctx, last)
	}
	return nil
}

func (w *worker) refresh(ctx context.Context) error {
	run, err := w.store.Run(ctx, w.run.ID)
	if err != nil {
		return err
	}
	if w.run = run; w.codec != nil {
		return nil
	}
	if w.query, err = w.store.Query(ctx, run.Query); err != nil {
		return err
	}
	offer, err := w.store.Offer(ctx, run.ID)
	if err != nil {
		return err
	}
	w.codec, err = metric.Open(offer.GetPlan())
	return err
}

// resume finishes a release that was interrupted. The keeper may have recorded
// it, in which case no other can take its place.
func (w *worker) resume(ctx context.Context) error {
	sealed, err := w.store.Sealed(ctx, w.run.ID)
	if err != nil || len(sealed) == 0 {
		return err
	}
	if err = w.publish(ctx, sealed); refused(err) {
		w.log.Error("a stored release cannot be opened, and is discarded", "query", w.run.Query, "error", err)
		return w.store.SetSealed(ctx, w.run.ID, nil)
	}
	return err
}

// release stores the sealed result before it is opened, so that a crash cannot spend it for nothing.
func (w *worker) release(ctx context.Context, last bool) error {
	call, cancel := context.WithTimeout(ctx, releaseTimeout)
	defer cancel()
	res, err := w.enclave.SealRelease(call, &enclavev1.SealReleaseRequest{Session: w.session, Last: last})
	if err != nil {
		return fmt.Errorf("enclave: %w", err)
	}
	if err := w.store.SetSealed(ctx, w.run.ID, res.GetSealed()); err != nil {
		return err
	}
	return w.publish(ctx, res.GetSealed())
}

func (w *worker) publish(ctx context.Context, sealed []byte) error {
	call, cancel := context.WithTimeout(ctx, releaseTimeout)
	defer cancel()
	res, err := w.enclave.OpenRelease(call, &enclavev1.OpenReleaseRequest{Sealed: sealed})
	if err != nil {
		return fmt.Errorf("enclave: %w", err)
	}
	var decoded analystv1.Result
	if err := result.Append(&decoded, w.codec, res.GetHistogram(), metric.View{}, w.query.Schedule.Repeat); err != nil {
		return err
	}
	about := decoded.GetReleases()[0]
	release := store.Release{
		Run: w.run.ID, Number: about.GetNumber(), Last: about.GetLast(), Histogram: res.GetHistogram(),
		Published: w.now(), Next: w.nextRelease(about.GetNumber()), Table: w.query.Table,
	}
	for _, row := range decoded.GetRows() {
		release.Rows = append(release.Rows, append([]value.Value{value.Int(int64(release.Number))}, result.Values(row)...))
	}
	if err := w.store.Publish(ctx, release); err != nil {
		return err
	}
	w.log.Info("published a release", "query", w.run.Query, "number", release.Number, "last", release.Last, "reports", about.GetReports())
	return w.refresh(ctx)
}

// nextRelease returns the next time on the schedule. Times that were missed are
// not made up, and the last release waits for the close.
func (w *worker) nextRelease(made uint32) time.Time {
	every := w.query.Schedule.ReleaseEvery
	if made+1 >= w.codec.Plan.Privacy.GetReleases() || w.run.NextRelease.IsZero() {
		return time.Time{}
	}
	return w.run.NextRelease.Add(max(0, w.now().Sub(w.run.NextRelease)).Truncate(every) + every)
}

// abandon destroys the keys before it ends the run, so that a crash cannot leave them behind.
func (w *worker) abandon(ctx context.Context, state store.State) error {
	call, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	if _, err := w.enclave.Destroy(call, &enclavev1.DestroyRequest{RunId: w.run.ID[:]}); err != nil {
		return fmt.Errorf("enclave: %w", err)
	}
	return w.end(ctx, state)
}

func (w *worker) end(ctx context.Context, state store.State) error {
	if err := w.store.EndRun(ctx, w.run.ID, state); err != nil {
		return err
	}
	w.log.Info("a run ended with no last release", "query", w.run.Query, "state", state)
	w.run.State = state
	return nil
}
