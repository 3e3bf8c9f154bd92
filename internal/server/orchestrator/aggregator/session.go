package aggregator

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/report"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/store"
	enclavev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/enclave/v1"
)

// A session is a shard in the enclave's memory.
type session struct {
	name    []byte
	era     uint64
	reports uint64
	// journalIDs and journalBytes are of the reports since the last snapshot.
	journalIDs                  []byte
	journalBytes, snapshotBytes int64
	cut                         store.Cut
	// rowBytes is what each of those reports adds to an oblivious sum, or to a snapshot of open keys.
	rowBytes int64
}

// load starts a session, and brings it up to the store: the snapshot, then the journal.
func (w *worker) load(ctx context.Context) error {
	era := w.host.era.Load()
	res, err := askBuild(ctx, w.host, w.run.Build, callTimeout, w.host.Client.Load, &enclavev1.LoadRequest{
		Plan: w.codec.Plan.Bytes, Shard: w.id.index, Shards: uint32(len(w.run.Shards)),
		// Keys are made only once. New ones would silently drop every report so far.
		Create: w.run.Platform == "",
	})
	if refused(err) && w.id.index == 0 && w.run.Intent == store.Close && !w.enough() {
		return w.end(ctx, store.TooFewReports) // a crash came between destroying the keys and saying so
	} else if refused(err) && w.id.index == 0 {
		w.Log.Error("the keepers no longer have a run's keys", "query", w.run.Query, "error", err)
		return w.end(ctx, store.KeysLost)
	} else if err != nil {
		return err
	}
	w.session = &session{name: res.GetSession(), era: era}
	stored, err := w.Store.OpenJournal(ctx, w.lease)
	if err != nil {
		return err
	}
	w.session.reports, w.session.cut = stored.Covered, stored.Cut
	if l := w.codec.Plan.Layout(); w.codec.Plan.Oblivious() || !w.codec.Plan.Declared() {
		w.session.rowBytes = l.Bytes(l.Keys, l.Cells)
	}
	if stored.Covered > 0 {
		if err := w.restore(ctx, stored); err != nil {
			return err
		}
	}
	err = w.Store.Replay(ctx, w.lease, func(reports [][]byte) error {
		_, _, err := w.feed(ctx, reports)
		return err
	})
	if err != nil {
		return err
	}
	if w.session.reports != stored.Reports {
		return fmt.Errorf("the journal is damaged: %d of %d acknowledged reports are left", w.session.reports, stored.Reports)
	}
	w.Metrics.Restores.Inc()
	if err := w.refresh(ctx); err != nil || w.id.index > 0 {
		return err
	}
	return w.Store.SetKeys(ctx, w.lease, res.GetKeys())
}

func (w *worker) restore(ctx context.Context, stored store.Shard) error {
	err := w.Store.ReportIDs(ctx, w.lease, func(ids []byte) error {
		_, err := ask(ctx, callTimeout, w.host.Client.Restore, &enclavev1.RestoreRequest{Session: w.session.name, Ids: ids})
		return err
	})
	if err != nil {
		return err
	}
	sealed, err := w.storedSnapshot(ctx, stored)
	if err != nil {
		return err
	}
	w.session.snapshotBytes = int64(len(sealed))
	_, err = ask(ctx, releaseTimeout, w.host.Client.Restore, &enclavev1.RestoreRequest{Session: w.session.name, Snapshot: sealed})
	return err
}

func (w *worker) storedSnapshot(ctx context.Context, shard store.Shard) ([]byte, error) {
	sealed, err := w.Store.Snapshot(ctx, w.id.run, shard)
	if err == nil && len(sealed) == 0 {
		err = errors.New("the snapshot is damaged: it is missing from the database")
	}
	return sealed, err
}

func (w *worker) unload(ctx context.Context) {
	if w.session != nil {
		w.endSession(ctx, w.session.name)
		w.session = nil
	}
}

// endSession frees the enclave's memory, if the enclave answers. The next Load of the shard would too.
func (w *worker) endSession(ctx context.Context, name []byte) {
	_, _ = ask(context.WithoutCancel(ctx), time.Second, w.host.Client.Unload, &enclavev1.UnloadRequest{Session: name})
}

// feed gives reports to the enclave, and returns its verdicts and those that it counted.
func (w *worker) feed(ctx context.Context, reports [][]byte) (verdicts []enclavev1.Verdict, counted [][]byte, err error) {
	s := w.session
	res, err := ask(ctx, callTimeout, w.host.Client.Ingest, &enclavev1.IngestRequest{Session: s.name, Reports: reports})
	if err != nil {
		return nil, nil, err
	}
	if len(res.GetVerdicts()) != len(reports) {
		return nil, nil, errors.New("enclave: the wrong number of verdicts")
	}
	for i, verdict := range res.GetVerdicts() {
		if verdict == enclavev1.Verdict_VERDICT_COUNTED {
			id := report.IDOf(reports[i])
			counted, s.journalIDs = append(counted, reports[i]), append(s.journalIDs, id[:]...)
			s.reports, s.journalBytes = s.reports+1, s.journalBytes+int64(len(reports[i]))
		}
	}
	return res.GetVerdicts(), counted, nil
}

// snapshotDue waits longer as snapshots grow, so that they write at most about four times what the journal does.
// But an oblivious sum holds each report's rows until a snapshot folds them, and those can be far larger than the report.
func (w *worker) snapshotDue() bool {
	const mostUnfolded = 32 << 20
	s := w.session
	unfolded := int64(len(s.journalIDs)/report.IDSize) * s.rowBytes
	return (s.journalBytes >= max(w.JournalBytes, s.snapshotBytes/4) || unfolded >= max(mostUnfolded, s.snapshotBytes/2)) && !w.host.down.Load()
}

func (w *worker) snapshot(ctx context.Context, cut store.Cut) error {
	s := w.session
	res, err := ask(ctx, releaseTimeout, w.host.Client.Snapshot, &enclavev1.SnapshotRequest{Session: s.name})
	if err != nil {
		return unchanged(err)
	}
	// The next snapshot can be half as large again, and must fit in a message.
	if int64(res.GetGrownTo()/4) >= min(w.HistogramBytes, 300<<20) && w.run.Intent == store.Collect {
		w.Log.Warn("a run has reached the cap on open keys, and closes early", "query", w.run.Query)
		if err := w.Store.CapRun(ctx, w.id.run); err != nil {
			return err
		}
		w.run.Intent = store.Close
	}
	if len(res.GetSealed()) == 0 {
		return passing{errors.New("the open keys are too many for a snapshot")}
	}
	if err := w.Store.SaveSnapshot(ctx, w.lease, store.Snapshot{Sealed: res.GetSealed(), Reports: s.reports, NewIDs: s.journalIDs, Cut: cut}); err != nil {
		return fmt.Errorf("storing a snapshot: %w", err)
	}
	s.journalIDs, s.journalBytes, s.snapshotBytes, s.cut = nil, 0, int64(len(res.GetSealed())), cut
	w.Metrics.Snapshots.Inc()
	return nil
}
