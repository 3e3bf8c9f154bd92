package orchestrator_test

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/pawpaw-fa/pawpaw/analyst"
	"github.com/pawpaw-fa/pawpaw/internal/enclave"
	"github.com/pawpaw-fa/pawpaw/internal/enclave/keeper"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/attest/simulated"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/health"
	"github.com/pawpaw-fa/pawpaw/internal/server/serve"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest/pgtest"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest/servertest"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
)

// roomy keeps the disk of the machine that runs a test out of it.
func roomy(string) health.Space { return health.Space{Free: 1 << 40, Size: 1 << 40} }

// awaitProblem waits for one of a kind whose message has some words, or with no words, until there is none of that kind.
func (w *world) awaitProblem(kind, words string) {
	w.t.Helper()
	var got []*analystv1.Problem
	if !pawtest.Soon(func() bool {
		got = pawtest.Must(w.Client.System(w.t.Context())).GetProblems()
		return slices.ContainsFunc(got, func(p *analystv1.Problem) bool { return p.GetKind() == kind && strings.Contains(p.GetMessage(), words) }) == (words != "")
	}) {
		w.t.Fatalf("waiting for %s %q, got %v", kind, words, got)
	}
}

func (w *world) awaitPage(path string, status int, parts ...string) {
	w.t.Helper()
	var got int
	var body string
	if !pawtest.Soon(func() bool {
		got, body = w.fetch(path)
		return got == status && !slices.ContainsFunc(parts, func(part string) bool { return !strings.Contains(body, part) })
	}) {
		w.t.Fatalf("%s gave %d, want %d with %q:\n%s", path, got, status, parts, body)
	}
}

func TestLostKeysShowWhileTheQueryGoesOn(t *testing.T) {
	inEachDatabase(t, serve.Options{MeasureDisk: roomy}, func(t *testing.T, w *world) {
		w.answer(w.open(counts+daily), "a", "b")
		pawtest.OK(t, w.Close())
		pawtest.OK(t, os.RemoveAll(filepath.Join(w.Options.Dir, serve.EnclaveDir, "keeper")))
		w.Restart()
		w.awaitProblem("keysLost", "1 run, with 2 reports; the newest window is 2026-03-03")
		w.awaitPage("/metrics", http.StatusOK, "pawpaw_runs_keys_lost 1\n", `pawpaw_windows_keys_lost{query="query"} 1`)
		w.awaitPage("/readyz", http.StatusOK)
		q := pawtest.Must(w.Client.ListPage(t.Context(), analyst.Page{})).GetQueries()[0]
		if q.GetState() != analystv1.State_STATE_COLLECTING || q.GetTotals().GetKeysLost() != 1 || !slices.Contains(kinds(q.GetWarnings()), "keysLost") {
			t.Errorf("got %v", q)
		}
		_, err := w.Client.Result(t.Context(), "query", analyst.ResultOptions{})
		pawtest.WantError(t, err, "window 2026-03-03 lost its keys", "hint: the query goes on")

		// A week later it is no longer news, and the result still says what it lacks.
		w.clock.Advance(8 * day)
		w.tokens = nil
		w.awaitProblem("keysLost", "")
		w.windows(1, day)
		if r := pawtest.Must(w.Client.Result(t.Context(), "query", analyst.ResultOptions{})); !strings.Contains(r.String(), "2026-03-03 (2 reports)") {
			t.Errorf("got %v", r)
		}
	})
}

func TestAKeeperWithAFullDiskShows(t *testing.T) {
	t.Parallel()
	var full atomic.Bool
	k := stuckKeeper{keeper.NewLocal(keeper.Memory{}), func() error {
		if full.Load() {
			return fmt.Errorf("write keeper/run.sealed: %w", syscall.ENOSPC)
		}
		return nil
	}}
	w := start(t, serve.Options{MeasureDisk: roomy, Enclave: newSocket(t, enclave.New(pawtest.Must(simulated.New()), k)).address})
	w.answer(w.open(counts+"schedule: {collectFor: 1h}"), "a")
	full.Store(true)
	w.clock.Advance(hour)
	w.awaitProblem("heldUp", syscall.ENOSPC.Error())
	w.awaitProblem(health.DiskFull, "the keeper cannot write")
	w.awaitPage("/readyz", http.StatusServiceUnavailable, "the keeper's disk is full")
	w.awaitPage("/metrics", http.StatusOK, "pawpaw_runs_held_up 1\n", `pawpaw_problem{kind="diskFull"} 1`)
	_, err := w.Client.Result(t.Context(), "query", analyst.ResultOptions{})
	pawtest.WantError(t, err, "is held up", "mend the cause")

	full.Store(false)
	w.awaitState(analystv1.State_STATE_CLOSED)
	w.awaitPage("/readyz", http.StatusOK)
	w.awaitPage("/metrics", http.StatusOK, "pawpaw_runs_held_up 0\n", `pawpaw_problem{kind="diskFull"} 0`)
}

func TestADiskShowsBeforeAnyWriteFails(t *testing.T) {
	t.Parallel()
	var free atomic.Uint64
	free.Store(1 << 20)
	w := start(t, serve.Options{MeasureDisk: func(dir string) health.Space {
		if filepath.Base(dir) == "keeper" {
			return roomy(dir)
		}
		return health.Space{Free: free.Load(), Size: 1 << 30}
	}})
	w.awaitProblem(health.DiskLow, "the database's disk is nearly full")
	w.awaitPage("/readyz", http.StatusOK)
	free.Store(0)
	w.awaitProblem(health.DiskFull, "has 0 B free, of 1.0 GiB")
	w.awaitPage("/readyz", http.StatusServiceUnavailable, "the database's disk is full")
	w.awaitPage("/metrics", http.StatusOK, `pawpaw_disk_free_bytes{of="database"} 0`, `pawpaw_problem{kind="diskLow"} 0`)
	if s := health.SpaceAt(w.Options.Dir); runtime.GOOS == "linux" && (s.Size == 0 || s.Free > s.Size) {
		t.Errorf("the real disk has %+v", s)
	}
}

// The trigger gives the error that PostgreSQL does when it cannot extend a file.
func TestEveryNodeShowsAnothersProblem(t *testing.T) {
	pawtest.Slow(t)
	t.Parallel()
	w := start(t, serve.Options{MeasureDisk: roomy, Database: pgtest.Empty(t, pgtest.Server(t))})
	other := *w
	other.Server = servertest.Start(t, "", serve.Options{Database: w.Options.Database, Roles: []string{orchestrator.Forwarder}, Now: w.clock.Now})
	w.Submit(counts + "name: idle")
	report := w.report(w.open(counts), "a")
	pgtest.Exec(t, w.Options.Database, `CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN RAISE disk_full; END $$;
		CREATE TRIGGER no_room BEFORE INSERT ON pawpaw_journal FOR EACH ROW EXECUTE FUNCTION refuse()`)
	batch := w.batch(report)
	// A node forgets a refusal after a while, so the device keeps trying. It resends the same bytes, which is safe.
	pawtest.Eventually(t, "both nodes show the full disk", func() bool {
		if res, _ := w.devices().Upload(t.Context(), batch); slices.Contains(res.GetReceipts(), accepted) {
			t.Fatal("a report was acknowledged")
		}
		status, _ := w.fetch("/readyz")
		held := w.Status("idle").GetTotals().GetTrouble() == "the database's disk is full"
		return held && status == http.StatusServiceUnavailable && slices.ContainsFunc(pawtest.Must(other.Client.System(t.Context())).GetProblems(), func(p *analystv1.Problem) bool {
			return p.GetKind() == health.DiskFull && p.GetNode() == w.Node
		})
	})
	pawtest.OK(t, w.Close())
	other.awaitProblem("role", "no aggregator is running")
	other.awaitProblem("heldUp", "no coordinator is running")
	other.awaitProblem(health.DiskFull, "")
}
