package orchestrator_test

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"connectrpc.com/connect/v2"

	"github.com/pawpaw-fa/pawpaw/analyst"
	"github.com/pawpaw-fa/pawpaw/internal/enclave"
	"github.com/pawpaw-fa/pawpaw/internal/enclave/keeper"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/attest/simulated"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/aggregator"
	"github.com/pawpaw-fa/pawpaw/internal/server/serve"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest/keepertest"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest/servertest"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
	enclavev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/enclave/v1"
)

// often takes a snapshot after every five reports or so.
var often = orchestrator.Tuning{Limits: aggregator.Limits{JournalBytes: 400}}

func TestARestartKeepsEveryAcknowledgedReport(t *testing.T) {
	t.Parallel()
	w := start(t, serve.Options{Tuning: often})
	task, token := w.open(counts), w.Analyst.Token
	oldest := w.report(task, "a")
	w.want(accepted, oldest)
	for range 4 {
		w.answer(task, "a", "b", "b")
		newest := w.report(task, "c")
		w.want(accepted, newest)
		w.Restart()
		w.want(duplicate, oldest)
		w.want(duplicate, newest)
	}
	if journal := w.count("pawpaw_journal"); journal > 5 || w.Analyst.Token != token {
		t.Errorf("the journal has %d rows, and the token is %q", journal, w.Analyst.Token)
	}
	w.wantCounts(w.Finish("query"), "a=5", "b=8", "c=4")
}

func TestDamageIsNamedAndNothingIsAcknowledged(t *testing.T) {
	t.Parallel()
	for damage, want := range map[string]string{
		"UPDATE pawpaw_blobs SET content = substr(content, 1, 200)": "the snapshot is damaged: it does not decrypt",
		"DELETE FROM pawpaw_blobs":                                  "the snapshot is damaged: it is missing",
		"DELETE FROM pawpaw_report_ids":                             "the snapshot is damaged: its list of reports",
		"DELETE FROM pawpaw_journal":                                "the journal is damaged",
		"UPDATE pawpaw_journal SET content = x'ff'":                 "the journal is damaged",
	} {
		w := start(t, serve.Options{Tuning: often})
		task := w.open(counts)
		w.answer(task, "a", "a", "a", "a", "a", "a", "a")
		pawtest.OK(t, w.Close())
		pawtest.Must(w.database().ExecContext(t.Context(), damage))
		w.Restart()
		w.await(want, func(r *analystv1.Run) bool { return strings.Contains(r.GetTrouble(), want) })
		if got := w.upload(w.report(task, "b")); got[0] != tryAgain {
			t.Errorf("after %s, got %v", damage, got)
		}
		// Other queries go on, and this one can still be cancelled.
		w.answer(w.open(counts+"name: z"), "a")
		if _, err := w.Client.Cancel(t.Context(), "query"); !servertest.HeldUp(err) {
			pawtest.OK(t, err)
		}
		w.awaitState(analystv1.State_STATE_CANCELLED)
	}
}

func TestACloseThatIsHeldUpCanBeCancelled(t *testing.T) {
	t.Parallel()
	for _, damage := range []string{"DELETE FROM pawpaw_journal", "DROP TABLE query"} {
		w := start(t, serve.Options{})
		w.answer(w.open(counts+"schedule: {collectFor: 1h}"), "a")
		pawtest.OK(t, w.Close())
		pawtest.Must(w.database().ExecContext(t.Context(), damage))
		w.clock.Advance(hour)
		w.Restart()
		pawtest.Eventually(t, "the close is held up", func() bool {
			return w.count("pawpaw_runs JOIN pawpaw_shards ON run = id WHERE intent = 'close' AND trouble <> ''") == 1
		})
		_, _ = w.Client.Cancel(t.Context(), "query") // on a slow machine the call gives up first, and the request stays
		if w.awaitState(analystv1.State_STATE_CANCELLED); w.count("pawpaw_blobs") > 0 {
			t.Errorf("after %s, ciphertext outlived its run", damage)
		}
	}
}

// crashing is an enclave whose host dies at one step of a release.
type crashing struct {
	*enclave.Enclave
	step    string
	crashed func()
	opened  *sync.Map
}

func around[Res any](c crashing, call string, do func() (*Res, error)) (res *Res, err error) {
	if c.step != "before "+call {
		if res, err = do(); c.step != "after "+call {
			return res, err
		}
	}
	c.crashed()
	return nil, connect.NewError(connect.CodeUnavailable, "crash")
}

func (c crashing) Merge(ctx context.Context, req *enclavev1.MergeRequest) (*enclavev1.MergeResponse, error) {
	return around(c, "merge", func() (*enclavev1.MergeResponse, error) { return c.Enclave.Merge(ctx, req) })
}

func (c crashing) SealRelease(ctx context.Context, req *enclavev1.SealReleaseRequest) (*enclavev1.SealReleaseResponse, error) {
	return around(c, "seal", func() (*enclavev1.SealReleaseResponse, error) { return c.Enclave.SealRelease(ctx, req) })
}

func (c crashing) OpenRelease(ctx context.Context, req *enclavev1.OpenReleaseRequest) (*enclavev1.OpenReleaseResponse, error) {
	return around(c, "open", func() (*enclavev1.OpenReleaseResponse, error) {
		res, err := c.Enclave.OpenRelease(ctx, req)
		if err == nil {
			c.opened.Store(string(res.GetHistogram()), true)
		}
		return res, err
	})
}

// crashingKeeper loses its answer to a commit, after it has recorded it.
type crashingKeeper struct {
	keeper.Keeper
	crashed func()
}

func (k crashingKeeper) Do(ctx context.Context, c *enclavev1.Command) (*enclavev1.Record, error) {
	record, err := k.Keeper.Do(ctx, c)
	if c.GetCommit() != nil {
		k.crashed()
		return nil, errors.New("crash")
	}
	return record, err
}

// noisy has so much noise in a release that two draws are never alike.
const noisy = "query: {onDeviceQuery: SELECT length(k) AS n FROM t, dimensionCols: n, domain: {n: {from: 0, to: 99}}}\nprivacy: {centralDP: {epsilon: 1}}\n"

func TestACrashAtEachStepOfAReleaseGivesTheSameBytes(t *testing.T) {
	t.Parallel()
	platform := pawtest.Must(simulated.New())
	for _, step := range []string{"after merge", "before seal", "after seal", "before open", "after commit", "after open"} {
		for _, last := range []bool{false, true} {
			t.Run(fmt.Sprint(step, " ", last), func(t *testing.T) {
				crash, opened := make(chan struct{}), &sync.Map{}
				crashed := sync.OnceFunc(func() { close(crash) })
				var k keeper.Keeper = keeper.NewLocal(keeper.Memory{})
				first := k
				if step == "after commit" {
					first = crashingKeeper{k, crashed}
				}
				link := newSocket(t, crashing{enclave.New(platform, first), step, crashed, opened})
				w := start(t, serve.Options{Enclave: link.address})
				w.answer(w.open(noisy+"schedule: {shards: 2, releases: 2, releaseEvery: 1h, collectFor: 2h}"), "a", "b")
				if last {
					// A tick that was under way as the clock jumped would see the first release due, and not the close.
					pawtest.OK(t, w.Close())
					w.clock.Advance(2 * hour)
					w.Restart()
				} else {
					w.clock.Advance(hour)
				}
				<-crash
				pawtest.OK(t, w.Close())
				link.replace(crashing{enclave.New(platform, k), "", nil, opened})
				w.Restart()
				if got := w.awaitRelease(1).GetReleases()[0]; got.GetReports() != 2 || w.count("query") != 100 {
					t.Errorf("got %v", got)
				}
				var published string
				pawtest.OK(t, w.database().QueryRowContext(t.Context(), "SELECT content FROM pawpaw_blobs WHERE name = 'release 1'").Scan(&published))
				for histogram := range opened.Range {
					if histogram != published {
						t.Error("the enclave opened a draw other than the published one")
					}
				}
			})
		}
	}
}

func (w *world) restore(backup string) {
	pawtest.OK(w.t, w.Close())
	w.clock.Advance(hour / 60)
	pawtest.Must(w.site().Restore(w.t.Context(), backup, w.clock.Now()))
	w.Restart()
}

func TestAnOldDatabaseGetsNoExtraReleaseFromAKeeperGroup(t *testing.T) {
	t.Parallel()
	keepers, opened, backup := keepertest.Start(t, 3), &sync.Map{}, filepath.Join(t.TempDir(), "backup")
	w := start(t, serve.Options{Enclave: newSocket(t, crashing{enclave.New(keepers.Platform, keepers.Client()), "", nil, opened}).address})
	w.answer(w.open(noisy+"schedule: {releases: 2, releaseEvery: 1h}"), "a")
	pawtest.Must(w.site().Backup(t.Context(), backup))
	w.clock.Advance(hour)
	w.awaitRelease(1)

	// This database has seen no release, but the keepers have: the next is the second and last.
	w.restore(backup)
	w.awaitRelease(2)
	w.restore(backup)
	w.awaitState(analystv1.State_STATE_KEYS_LOST)
	draws := 0
	for range opened.Range {
		draws++
	}
	if draws != 2 {
		t.Errorf("a plan of 2 releases gave %d", draws)
	}
}

func TestLosingTheKeepersMajorityEndsOpenQueriesAndKeepsResults(t *testing.T) {
	t.Parallel()
	keepers := keepertest.Start(t, 3)
	w := start(t, serve.Options{Enclave: newSocket(t, enclave.New(keepers.Platform, keepers.Client())).address})
	task := w.open(counts + "schedule: {releases: 2, releaseEvery: 1h, shards: 2}")
	w.answer(task, "a")
	w.clock.Advance(hour)
	w.awaitRelease(1)

	keepers.Stop(0, 2)
	w.await("the status names the keepers", func(r *analystv1.Run) bool { return strings.Contains(r.GetTrouble(), "no keeper leads a majority") })
	keepers.Start(0, 2)
	w.awaitState(analystv1.State_STATE_KEYS_LOST)
	w.want(closed, w.report(task, "b"))
	w.wantCounts(w.result(0), "a=1")
	w.answer(w.open(counts+"name: next"), "c")
	w.wantCounts(w.Finish("next"), "c=1")
}

func TestABackupOnANewMachineHasTheResultsAndNoKeys(t *testing.T) {
	t.Parallel()
	w, backup := start(t, serve.Options{}), filepath.Join(t.TempDir(), "backup")
	w.answer(w.open(counts+"name: done"), "a")
	w.Finish("done")
	w.answer(w.open(counts), "b")
	pawtest.Must(w.site().Backup(t.Context(), backup))
	_, err := w.site().Backup(t.Context(), backup)
	pawtest.WantError(t, err, "not empty")
	_, err = w.site().Restore(t.Context(), backup, w.clock.Now())
	pawtest.WantError(t, err, "another server is using")

	// In its own directory the keeper is still there, so the open query goes on.
	w.restore(backup)
	w.wantCounts(w.Finish("query"), "b=1")

	device := w.Device
	w.Options.Dir = t.TempDir()
	w.restore(backup)
	w.awaitState(analystv1.State_STATE_KEYS_LOST)
	w.wantCounts(pawtest.Must(w.Client.Result(t.Context(), "done", analyst.ResultOptions{})), "a=1")
	if w.Device.Credential != device.Credential || w.Device.IssuerKey != device.IssuerKey || w.Device.Trust.Simulated.Key != device.Trust.Simulated.Key {
		t.Error("the apps that have shipped would no longer work")
	}

	pawtest.OK(t, errors.Join(w.Close(), os.WriteFile(filepath.Join(backup, serve.DatabaseFile), []byte("not a database"), 0o600)))
	_, err = w.site().Restore(t.Context(), backup, w.clock.Now())
	pawtest.WantError(t, err, "not a server's database")
	if w.Restart(); w.count("done") != 1 {
		t.Error("a bad backup harmed the database")
	}
}

// swollen is an enclave whose open keys have outgrown any cap.
type swollen struct{ *enclave.Enclave }

func (s swollen) Snapshot(ctx context.Context, req *enclavev1.SnapshotRequest) (*enclavev1.SnapshotResponse, error) {
	res, err := s.Enclave.Snapshot(ctx, req)
	return &enclavev1.SnapshotResponse{Sealed: res.GetSealed(), GrownTo: 4 * uint64(aggregator.DefaultLimits.HistogramBytes)}, err
}

func TestAtTheCapOnOpenKeysARunClosesWithWhatItHas(t *testing.T) {
	t.Parallel()
	w := start(t, serve.Options{Enclave: newSocket(t, swollen{pawtest.Must(enclave.NewEphemeral())}).address, Tuning: often})
	task := w.open(counts)
	w.answer(task, "a", "b", "c", "d", "e")
	w.want(closed, w.report(task, "f"))
	if w.wantCounts(w.awaitRelease(1), "a=1", "b=1", "c=1", "d=1", "e=1"); !w.run().GetFull() {
		t.Errorf("got %v", w.run())
	}
}
