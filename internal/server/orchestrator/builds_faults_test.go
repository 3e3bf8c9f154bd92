package orchestrator_test

import (
	"context"
	"database/sql"
	"path/filepath"
	"strings"
	"testing"

	"github.com/pawpaw-fa/pawpaw/internal/client/respond"
	"github.com/pawpaw-fa/pawpaw/internal/enclave"
	"github.com/pawpaw-fa/pawpaw/internal/enclave/keeper"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/attest/simulated"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest/pgtest"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest/servertest"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
	enclavev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/enclave/v1"
	"github.com/pawpaw-fa/pawpaw/trust"
)

func (u *upgrade) awaitKept(b *servertest.Build, task *respond.Task, want string) {
	u.t.Helper()
	pawtest.Eventually(u.t, "the keeper has "+want, func() bool { return u.kept(b, task) == want })
}

func TestAnotherBuildAtTheSameSocketEndsNoRun(t *testing.T) {
	t.Parallel()
	u := startUpgrade(t, "")
	task := u.ask("query", counts+"schedule: {collectFor: 1h}")
	u.answer(task, "a")
	// The server learns of it from the calls of the release, or from a probe, whichever is first.
	u.enclaves[0].Run(u.v2)
	u.clock.Advance(hour)
	pawtest.OK(t, u.Tick(t.Context()))
	u.awaitBuilds("v2 current; no open runs", "v1 finishing, but away; 1 open run, until 2026-03-04T13:00:00Z")
	u.wantOn(u.v1, task)
	u.attach(u.enclaves[0], u.v1.Start())
	u.wantCounts(u.awaitRelease(1), "a=1")
}

func TestTheRunsOfABuildThatIsAwayCanBeCancelledOrGivenUp(t *testing.T) {
	pawtest.Slow(t)
	inEachLayout(t, func(t *testing.T, u *upgrade) {
		first, once, old, fresh := u.ask("query", everyDay), u.ask("once", counts+"schedule: {collectFor: 1h}"), u.enclaves[0], u.v2.Start()
		u.answer(first, "a")
		u.answer(once, "x")
		u.attach(old, fresh)
		pawtest.Eventually(t, "a build that works is not dropped", func() bool {
			_, err := u.Client.DropBuild(t.Context(), u.v1.Measurement)
			pawtest.WantError(t, err, "enclave build") // it is also the current one
			return strings.Contains(err.Error(), "has a working aggregator")
		})
		u.use(u.v2)
		u.attach(fresh)
		_, err := u.Client.UseBuild(t.Context(), u.v1.Measurement, true)
		pawtest.WantError(t, err, "has no working aggregator")

		// By now the close of "once" is due, and waits.
		second := u.nextWindow()
		if _, err := u.Client.Cancel(t.Context(), "once"); !servertest.HeldUp(err) {
			pawtest.OK(t, err)
		}
		u.awaitEnd("once", 0, analystv1.State_STATE_CANCELLED)
		if dropped := pawtest.Must(u.Client.DropBuild(t.Context(), u.v1.Measurement)); dropped.GetRuns() != 1 || dropped.GetReports() != 1 {
			t.Errorf("got %v", dropped)
		}
		u.awaitEnd("query", 0, analystv1.State_STATE_KEYS_LOST)
		u.want(closed, u.report(first, "a"))
		u.answer(second, "b")
		u.wantCounts(u.Finish("query"), "b=1")

		// Each keeper is told of its own runs, when it can be.
		u.wantOn(u.v1, first, once)
		u.attach(fresh, old)
		u.awaitKept(u.v1, first, "a record")
		u.awaitKept(u.v1, once, "a record")
		u.attach(fresh)
		u.awaitSettled()
		u.pass(9 * day)
		u.awaitKept(u.v2, second, "nothing")
		u.attach(fresh, old)
		u.awaitKept(u.v1, first, "nothing")
	})
}

// awaitSettled waits until the runs that have ended are in their queries' totals.
func (u *upgrade) awaitSettled() {
	db := u.connect()
	pawtest.Eventually(u.t, "the runs are settled", func() bool {
		var n int
		pawtest.OK(u.t, db.QueryRowContext(u.t.Context(), "SELECT count(*) FROM pawpaw_runs WHERE settled = 0").Scan(&n))
		return n == 0
	})
}

func (u *upgrade) connect() *sql.DB {
	if u.Options.Database == "" {
		return u.database()
	}
	db := pawtest.Must(sql.Open("pgx", u.Options.Database))
	u.t.Cleanup(func() { pawtest.OK(u.t, db.Close()) })
	return db
}

func TestRunsWithNoRecordedBuildGoToTheOneThatHasTheirKeys(t *testing.T) {
	inEachLayout(t, func(t *testing.T, u *upgrade) {
		first, old := u.ask("query", everyDay), u.enclaves[0]
		u.answer(first, "a")
		if u.Options.Database != "" {
			u.attach()
		}
		pawtest.OK(t, u.Close())
		pawtest.Must(u.connect().ExecContext(t.Context(), "UPDATE pawpaw_runs SET build = ''; UPDATE pawpaw_current_build SET build = ''"))
		if u.Options.Database == "" {
			u.attach(u.v2.Start(), old)
		} else {
			u.attach(old, u.v2.Start())
			u.Restart()
		}
		u.answer(first, "a")
		u.awaitBuilds("v1 current; 1 open run, until 2026-03-05T12:00:00Z", "v2 idle; no open runs")
		u.wantCounts(u.Finish("query"), "a=2")
	})
}

func TestARestoredDatabaseDoesNotStartARunAgainOnTheOtherBuild(t *testing.T) {
	t.Parallel()
	u, backup := startUpgrade(t, ""), filepath.Join(t.TempDir(), "backup")
	u.ask("query", counts+"schedule: {window: 24h, repeat: true, collectFor: 3d}")
	u.attach(u.enclaves[0], u.v2.Start())
	pawtest.Must(u.site().Backup(t.Context(), backup))
	u.use(u.v2)
	second := u.nextWindow()
	u.answer(second, "b")
	u.wantCounts(u.Finish("query"), "b=1")

	// The backup has the old build as the current one, and has not heard of the window that the new one released.
	pawtest.OK(t, u.Close())
	u.clock.Advance(-12 * hour)
	u.restore(backup)
	u.awaitBuilds("v1 current; no open runs", "v2 idle; no open runs")
	u.clock.Advance(12 * hour)
	u.awaitEnd("query", 1, analystv1.State_STATE_KEYS_LOST)
	if kept := u.kept(u.v1, second); kept != "nothing" {
		t.Errorf("of the new build's run, the old one has %s", kept)
	}
}

func TestARunThatAClockStartedEarlyKeepsItsBuild(t *testing.T) {
	pawtest.Slow(t)
	t.Parallel()
	u := startUpgrade(t, "")
	u.ask("query", counts+"schedule: {window: 24h, repeat: true, collectFor: 3d}")
	noon := u.clock.Now()
	early := u.nextWindow()
	pawtest.OK(t, u.Close())
	u.clock.Set(noon)
	u.attach(u.enclaves[0], u.v2.Start())
	u.use(u.v2)
	u.awaitBuilds("v2 current; no open runs", "v1 finishing; 2 open runs, until 2026-03-08T00:00:00Z")
	u.answer(u.nextWindow(), "a")
	u.wantOn(u.v1, early)
	u.wantOn(u.v2, u.nextWindow())
	u.wantCounts(u.Finish("query"), "a=1")
}

// grouped is a keeper that says that it is one of a group.
type grouped struct {
	keeper.Keeper
	id, address string
}

func (g grouped) Survey(context.Context) (*enclavev1.KeeperGroup, error) {
	return &enclavev1.KeeperGroup{Id: g.id, Members: []*enclavev1.KeeperMember{{Address: g.address}}}, nil
}

func TestOneBuildCannotHaveTwoGroupsOfKeepers(t *testing.T) {
	pawtest.Slow(t)
	t.Parallel()
	u := startUpgrade(t, pgtest.Empty(t, pgtest.Server(t)))
	u.v2.Keeper = grouped{u.v2.Keeper, "first", "10.0.0.1:7422"}
	u.attach(u.v2.Start())
	pawtest.Eventually(t, "the status has the keepers", func() bool { return len(pawtest.Must(u.Client.System(t.Context())).GetKeepers()) == 1 })
	u.v2.Keeper = grouped{u.v2.Keeper, "second", "10.0.0.2:7422"}
	o := u.sgx.Options(u.v2.Start())
	o.Database = u.Options.Database
	_, err := servertest.Try(t, o)
	pawtest.WantError(t, err, "cannot share keys", "--keepers")
}

func TestAQueryThatBeganOnTheSimulatedPlatformStaysLabelled(t *testing.T) {
	t.Parallel()
	clock, platform := pawtest.NewClock(), pawtest.Must(simulated.New())
	sgx := servertest.NewSGX(t, clock.Now)
	u := &upgrade{sgx: sgx, v2: sgx.Build("v2")}
	o := sgx.Options()
	o.Trust = &trust.Policy{Simulated: simulated.Policy(platform.Describe()).Simulated, SGX: sgx.Policy(u.v2).SGX}
	o.Enclave, o.MoreEnclaves = newSocket(t, enclave.New(platform, keeper.NewLocal(keeper.Memory{}))).address, []string{u.v2.Start().Address}
	u.world = startAt(t, clock, o)
	u.Options.Enclave, u.Options.MoreEnclaves = o.MoreEnclaves[0], []string{o.Enclave}
	if u.Restart(); u.Platform != simulated.Name {
		t.Errorf("with the simulated enclave second, the server says that it is %q", u.Platform)
	}
	u.answer(u.ask("query", everyDay), "a")
	u.use(u.v2)
	second := u.nextWindow()
	if u.answer(second, "b"); u.kept(u.v2, second) != "keys" {
		t.Error("the second window is not on the new build")
	}
	r := u.Finish("query")
	if u.wantCounts(r, "a=1", "b=1"); r.GetPlatform() != simulated.Name || u.Status("query").GetPlatform() != simulated.Name {
		t.Errorf("the result says %q, and the status %q", r.GetPlatform(), u.Status("query").GetPlatform())
	}
}
