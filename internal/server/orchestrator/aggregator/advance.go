package aggregator

import (
	"context"
	"slices"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/recipe/metric"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/store"
	enclavev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/enclave/v1"
)

// advance brings the shard to where the store says that it should be. It can be
// interrupted at any point and called again, on any node.
func (w *worker) advance(ctx context.Context) error {
	if err := w.catchUp(ctx); err != nil || w.ended() {
		return err
	}
	if err := w.bind(ctx); err != nil || w.run.Build == "" {
		return err
	}
	if w.releasing && w.run.Intent != store.Cancel {
		if err := w.resume(ctx); err != nil || w.ended() {
			return err
		}
	}
	switch leads := w.id.index == 0; {
	case w.run.Intent == store.Cancel && leads:
		return w.abandon(ctx, store.Cancelled)
	case w.run.Intent == store.Cancel, w.run.Platform == "" && !leads:
		return nil
	}
	if w.session == nil {
		if err := w.load(ctx); err != nil || w.ended() {
			return err
		}
	}
	switch {
	case w.run.Intent == store.Close:
		return w.cut(ctx, store.LastCut)
	case releaseDue(w.run, w.Now()) && w.enough() && !w.host.down.Load():
		return w.cut(ctx, store.Cut(w.run.NextRelease.UnixMilli()))
	case w.snapshotDue():
		return w.snapshot(ctx, w.session.cut)
	}
	return nil
}

// catchUp reads the run, under a new lease if the worker has no session that it can go on with.
func (w *worker) catchUp(ctx context.Context) error {
	if err := w.refresh(ctx); err != nil {
		return passing{err}
	}
	// A shard that has been taken away and given back is no longer marked ready.
	if w.session != nil && (w.session.era != w.host.era.Load() || !w.run.Shards[w.id.index].Ready) {
		w.unload(ctx)
	}
	if w.ended() {
		return nil
	} else if w.session != nil {
		return w.noteReports(ctx)
	}
	lease, err := w.Store.Claim(ctx, w.id.run, w.id.index, w.host.Node)
	if err != nil {
		return err
	}
	w.lease, w.releasing = lease, w.id.index == 0
	return w.refresh(ctx)
}

// noteReports makes the shard's count exact before anything is decided by it. That of a journal database lags.
func (w *worker) noteReports(ctx context.Context) error {
	if stored := w.run.Shards[w.id.index]; stored.Journal == 0 || stored.Reports >= w.session.reports {
		return nil
	}
	if err := w.Store.NoteReports(ctx, w.lease, w.session.reports); err != nil {
		return err
	}
	return w.refresh(ctx)
}

func (w *worker) refresh(ctx context.Context) error {
	run, err := w.Store.Run(ctx, w.id.run)
	if err != nil {
		return err
	}
	if w.run = run; w.codec != nil {
		return nil
	}
	if w.query, err = w.Store.Query(ctx, run.Query); err != nil {
		return err
	}
	offer, err := w.Store.Offer(ctx, run.ID)
	if err != nil {
		return err
	}
	w.codec, err = metric.Open(offer.GetPlan())
	return err
}

func releaseDue(run store.Run, now time.Time) bool {
	return !run.NextRelease.IsZero() && !now.Before(run.NextRelease)
}

func (w *worker) enough() bool { return w.run.Reports >= uint64(w.codec.Plan.Privacy.GetMinReports()) }

// cut does this shard's part of a release. With several shards, each stores a
// snapshot, and the first waits for them all.
func (w *worker) cut(ctx context.Context, cut store.Cut) error {
	sharded := len(w.run.Shards) > 1
	if sharded && w.session.cut < cut {
		if err := w.snapshot(ctx, cut); err != nil {
			return err
		}
		if err := w.refresh(ctx); err != nil {
			return err
		}
	}
	switch {
	case w.id.index > 0, sharded && slices.ContainsFunc(w.run.Shards, func(s store.Shard) bool { return s.Cut < cut }):
		return nil
	case !w.enough():
		return w.abandon(ctx, store.TooFewReports)
	}
	return w.release(ctx, cut == store.LastCut)
}

// abandon destroys the keys before it ends the run, so that a crash cannot leave them behind.
func (w *worker) abandon(ctx context.Context, state store.State) error {
	if _, err := askBuild(ctx, w.host, w.run.Build, callTimeout, w.host.Client.Destroy, &enclavev1.DestroyRequest{RunId: w.id.run[:]}); err != nil {
		return unchanged(err)
	}
	return w.end(ctx, state)
}

func (w *worker) end(ctx context.Context, state store.State) error {
	if err := w.Store.EndRun(ctx, w.lease, state); err != nil {
		return err
	}
	w.Log.Info("a run ended with no last release", "query", w.run.Query, "state", state)
	w.run.State = state
	return nil
}
