package aggregator

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/pawpaw-fa/pawpaw/internal/recipe/result"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/store"
	enclavev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/enclave/v1"
	planv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/plan/v1"
)

// release stores the sealed result before it is opened, so that a crash cannot spend it for nothing.
func (w *worker) release(ctx context.Context, last bool) error {
	whole := w.session.name
	if len(w.run.Shards) > 1 {
		merging, err := ask(ctx, callTimeout, w.host.Client.Load, &enclavev1.LoadRequest{Plan: w.codec.Plan.Bytes, Shards: uint32(len(w.run.Shards)), Merging: true})
		if err != nil {
			return unchanged(err)
		}
		whole = merging.GetSession()
		defer w.endSession(ctx, whole)
		if err := w.merge(ctx, whole); err != nil {
			return err
		}
	}
	res, err := ask(ctx, releaseTimeout, w.host.Client.SealRelease, &enclavev1.SealReleaseRequest{Session: whole, Last: last})
	if err != nil {
		return unchanged(err)
	}
	w.releasing = true
	if err := w.Store.SetSealed(ctx, w.lease, res.GetSealed()); err != nil {
		return fmt.Errorf("storing a release: %w", err)
	}
	return w.publish(ctx, res.GetSealed())
}

func (w *worker) merge(ctx context.Context, into []byte) error {
	for _, shard := range w.run.Shards {
		sealed, err := w.storedSnapshot(ctx, shard)
		if err == nil {
			_, err = ask(ctx, releaseTimeout, w.host.Client.Merge, &enclavev1.MergeRequest{Session: into, Snapshot: sealed})
		}
		if err != nil {
			return passing{fmt.Errorf("merging shard %d: %w", shard.Index, err)}
		}
	}
	return nil
}

// resume finishes a release that was interrupted. The keeper may have recorded
// it, in which case no other can take its place.
func (w *worker) resume(ctx context.Context) error {
	sealed, err := w.Store.Sealed(ctx, w.id.run)
	if err == nil && len(sealed) > 0 {
		if err = w.publish(ctx, sealed); refused(err) {
			w.Log.Error("a stored release cannot be opened, and is discarded", "query", w.run.Query, "error", err)
			err = w.Store.SetSealed(ctx, w.lease, nil)
		}
	}
	w.releasing = err != nil
	return err
}

func (w *worker) publish(ctx context.Context, sealed []byte) error {
	res, err := ask(ctx, releaseTimeout, w.host.Client.OpenRelease, &enclavev1.OpenReleaseRequest{Sealed: sealed})
	if refused(err) {
		// Any other build would refuse it too.
		err = cmp.Or(w.host.mustBe(ctx, w.run.Build), err)
	}
	if err != nil {
		return unchanged(err)
	}
	var histogram planv1.Histogram
	if err := proto.Unmarshal(res.GetHistogram(), &histogram); err != nil {
		return fmt.Errorf("reading a release: %w", err)
	}
	decoded, err := result.Read(w.codec, &histogram, w.query.Schedule.Repeat, w.query.Schedule.TimeZone)
	if err != nil {
		return err
	}
	about := decoded.GetReleases()[0]
	release := store.Release{
		Number: about.GetNumber(), Last: about.GetLast(), Mechanism: histogram.GetMechanism(), Histogram: res.GetHistogram(),
		Published: w.Now(), Next: w.nextRelease(about.GetNumber()), Table: w.query.Table,
	}
	for _, row := range decoded.GetRows() {
		release.Rows = append(release.Rows, append([]value.Value{value.Int(int64(release.Number))}, result.Values(row)...))
	}
	if err := w.Store.Publish(ctx, w.lease, release); err != nil {
		return err
	}
	w.releasing = false
	w.Metrics.Releases.Inc()
	w.Log.Info("published a release", "query", w.run.Query, "number", release.Number, "last", release.Last, "reports", about.GetReports())
	return w.refresh(ctx)
}

// nextRelease returns the next time on the schedule. Times that were missed are
// not made up, and the last release waits for the close.
func (w *worker) nextRelease(made uint32) time.Time {
	every := w.query.Schedule.ReleaseEvery
	if made+1 >= w.codec.Plan.Privacy.GetReleases() || w.run.NextRelease.IsZero() {
		return time.Time{}
	}
	return w.run.NextRelease.Add(max(0, w.Now().Sub(w.run.NextRelease)).Truncate(every) + every)
}
