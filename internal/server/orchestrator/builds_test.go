package orchestrator_test

import (
	"encoding/hex"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/pawpaw-fa/pawpaw/analyst"
	"github.com/pawpaw-fa/pawpaw/internal/client/respond"
	"github.com/pawpaw-fa/pawpaw/internal/present/render"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest/pgtest"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest/servertest"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
	devicev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/device/v1"
	enclavev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/enclave/v1"
)

const everyDay = counts + "schedule: {window: 24h, repeat: true, shards: 2}"

// An upgrade is a world whose apps accept two builds of the enclave. It starts with the first.
type upgrade struct {
	*world
	sgx    *servertest.SGX
	v1, v2 *servertest.Build
	// enclaves are those attached. In a cluster, each has one of nodes.
	enclaves []*servertest.Enclave
	nodes    map[*servertest.Enclave]*servertest.Server
}

func startUpgrade(t *testing.T, database string) *upgrade {
	clock := pawtest.NewClock()
	sgx := servertest.NewSGX(t, clock.Now)
	u := &upgrade{sgx: sgx, v1: sgx.Build("v1"), v2: sgx.Build("v2"), nodes: map[*servertest.Enclave]*servertest.Server{}}
	first, o := u.v1.Start(), sgx.Options()
	if o.Trust, o.Database, o.Tuning = new(sgx.Policy(u.v1, u.v2)), database, often; database == "" {
		o.Enclave, u.enclaves = first.Address, []*servertest.Enclave{first}
		u.world = startAt(t, clock, o)
		return u
	}
	// No lease runs out by itself, however slow the machine.
	o.Roles, o.Tuning.Lease = []string{orchestrator.Forwarder, orchestrator.Coordinator}, hour
	u.world = startAt(t, clock, o)
	u.attach(first)
	return u
}

func inEachLayout(t *testing.T, test func(*testing.T, *upgrade)) {
	t.Parallel()
	t.Run("one machine", func(t *testing.T) {
		t.Parallel()
		test(t, startUpgrade(t, ""))
	})
	t.Run("cluster", func(t *testing.T) {
		pawtest.Slow(t)
		t.Parallel()
		test(t, startUpgrade(t, pgtest.Empty(t, pgtest.Server(t))))
	})
}

// attach leaves the server with just these enclaves. A cluster's aggregators stop before any starts.
func (u *upgrade) attach(enclaves ...*servertest.Enclave) {
	if u.enclaves = enclaves; u.Options.Database == "" {
		u.Attach(enclaves...)
		return
	}
	for e, node := range u.nodes {
		if !slices.Contains(enclaves, e) {
			pawtest.OK(u.t, node.Close())
			delete(u.nodes, e)
		}
	}
	for _, e := range enclaves {
		if u.nodes[e] == nil {
			o := u.sgx.Options(e)
			o.Database, o.Roles, o.Tuning, o.Trust = u.Options.Database, []string{orchestrator.Aggregator}, u.Options.Tuning, u.Options.Trust
			u.nodes[e] = servertest.Start(u.t, "", o)
		}
	}
}

// use waits out a probe that a stall of the machine has made fail. Switching twice is switching once.
func (u *upgrade) use(b *servertest.Build) {
	u.t.Helper()
	var err error
	pawtest.Eventually(u.t, "the build works", func() bool {
		_, err = u.Client.UseBuild(u.t.Context(), b.Measurement[:8], false)
		return err == nil || !strings.Contains(err.Error(), "no working aggregator")
	})
	pawtest.OK(u.t, err)
}

// send uploads a report until it is counted. An upload that was told to retry may have been.
func (u *upgrade) send(report *devicev1.Report) {
	u.t.Helper()
	var got devicev1.Receipt
	pawtest.Eventually(u.t, "the receipt is final", func() bool { got = u.upload(report)[0]; return got != tryAgain })
	if got != accepted && got != duplicate {
		u.t.Fatalf("got %v", got)
	}
}

func (u *upgrade) answer(task *respond.Task, keys ...string) {
	u.t.Helper()
	for _, key := range keys {
		u.send(u.report(task, key))
	}
}

// awaitBuilds takes what the status says of each, such as "v1 idle; no open runs".
func (u *upgrade) awaitBuilds(want ...string) {
	u.t.Helper()
	names := map[string]string{u.v1.Measurement: "v1 ", u.v2.Measurement: "v2 "}
	var got []string
	if !pawtest.Soon(func() bool {
		got = nil
		for _, b := range pawtest.Must(u.Client.System(u.t.Context())).GetBuilds() {
			got = append(got, names[hex.EncodeToString(b.GetMeasurement())]+render.Build(b))
		}
		return slices.Equal(got, want)
	}) {
		u.t.Fatalf("the builds are %q, want %q", got, want)
	}
}

// ask submits a query, and returns its run once that is on offer.
func (u *upgrade) ask(name, file string) *respond.Task {
	u.t.Helper()
	if _, err := u.Client.Submit(u.t.Context(), "query.yaml", []byte("name: "+name+"\n"+file)); !servertest.HeldUp(err) {
		pawtest.OK(u.t, err)
	}
	return u.awaitRun(name, time.Time{})
}

// awaitRun waits for the offer of a query's window that ends at some time, or if that is zero, of any.
func (u *upgrade) awaitRun(name string, end time.Time) (found *respond.Task) {
	u.t.Helper()
	pawtest.Eventually(u.t, "the run is offered", func() bool {
		for _, task := range u.offered() {
			if task.Recipe.GetName() == name && (end.IsZero() || task.Recipe.GetWindow().GetEnd() == end.UnixMilli()) {
				found = task
			}
		}
		return found != nil
	})
	return found
}

// nextWindow moves the clock to midnight, and returns the run of "query" that starts then.
func (u *upgrade) nextWindow() *respond.Task {
	u.t.Helper()
	u.clock.Set(u.clock.Now().Truncate(day).Add(day))
	u.tokens = nil
	return u.awaitRun("query", u.clock.Now())
}

// kept says what a build's keeper has of a run: "keys", "a record" or "nothing".
func (u *upgrade) kept(b *servertest.Build, task *respond.Task) string {
	switch record, err := b.Keeper.Do(u.t.Context(), &enclavev1.Command{RunId: task.Plan.ID[:]}); {
	case len(record.GetSecret()) > 0:
		return "keys"
	case err != nil && strings.Contains(err.Error(), "no keys"):
		return "nothing"
	}
	return "a record"
}

// wantOn checks that one build has the keys of some runs, and that the other has never had them.
func (u *upgrade) wantOn(b *servertest.Build, tasks ...*respond.Task) {
	u.t.Helper()
	other := map[*servertest.Build]*servertest.Build{u.v1: u.v2, u.v2: u.v1}[b]
	for _, task := range tasks {
		if has, otherHas := u.kept(b, task), u.kept(other, task); has != "keys" || otherHas != "nothing" {
			u.t.Errorf("of a run of %s, its build has %s and the other %s", task.Recipe.GetName(), has, otherHas)
		}
	}
}

func (u *upgrade) awaitEnd(name string, run int, state analystv1.State) {
	u.t.Helper()
	pawtest.Eventually(u.t, fmt.Sprint("run ", run, " of ", name, " is ", state), func() bool {
		runs := u.Status(name).GetRuns()
		return run < len(runs) && runs[run].GetState() == state
	})
}

func TestOpenRunsFinishOnTheOldBuildAndNewWindowsGoToTheNew(t *testing.T) {
	inEachLayout(t, func(t *testing.T, u *upgrade) {
		first, once := u.ask("query", everyDay), u.ask("once", counts+"schedule: {collectFor: 30h, shards: 3}")
		early := u.report(once, "x")
		u.send(early)
		u.answer(first, "a", "a", "a", "a", "a", "a")

		// Starting a build moves nothing.
		old, fresh := u.enclaves[0], u.v2.Start()
		if u.Options.Database == "" {
			u.attach(fresh, old)
		} else {
			u.attach(fresh, old, u.v1.Start())
		}
		beside := u.ask("beside", counts+"schedule: {collectFor: 1h}")
		u.wantOn(u.v1, first, once, beside)
		u.awaitBuilds("v1 current; 3 open runs, until 2026-03-05T18:00:00Z", "v2 idle; no open runs")

		u.use(u.v2)
		if entry := pawtest.Must(u.Client.Audit(t.Context(), 0))[0]; entry.GetAction() != "use build" || entry.GetSubject() != u.v2.Measurement {
			t.Errorf("the audit log ends with %v", entry)
		}
		second := u.nextWindow()
		u.wantOn(u.v2, second)
		u.answer(first, "a")
		u.answer(second, "b", "b")
		u.awaitBuilds("v2 current; 1 open run, until 2026-03-06T00:00:00Z", "v1 finishing; 2 open runs, until 2026-03-05T18:00:00Z")
		list := u.Offered()
		if len(list.GetEvidence()) < 2 || len(list.GetRuns()) != 3 {
			t.Errorf("the list has %d quotes for %d runs", len(list.GetEvidence()), len(list.GetRuns()))
		}

		if u.Options.Database != "" {
			u.attach(fresh, u.enclaves[2])
			u.want(duplicate, early) // its shards have failed over within their build
		}

		// The old build's runs wait for it, even past their close, and the new build's go on.
		u.attach(fresh)
		u.awaitProblem("build", u.v1.Measurement[:16]+" has no working aggregator, and 2 runs wait")
		late := u.report(once, "y")
		if got := u.upload(late); got[0] != tryAgain {
			t.Errorf("with its build away, a report got %v", got[0])
		}
		u.answer(u.ask("later", counts+"schedule: {collectFor: 1h}"), "z")
		u.answer(second, "b")
		u.clock.Advance(13 * hour)
		u.awaitEnd("later", 0, analystv1.State_STATE_CLOSED)
		if r := u.run(); r.GetState() != analystv1.State_STATE_COLLECTING || !strings.Contains(r.GetTrouble(), u.v1.Measurement[:16]) {
			t.Errorf("with its build away, the run is %v", r)
		}

		old.Run(u.v1)
		u.attach(old, fresh)
		u.Restart()
		u.want(duplicate, early)
		u.send(late)
		u.clock.Advance(5 * hour)
		u.awaitBuilds("v2 current; 1 open run, until 2026-03-06T00:00:00Z", "v1 idle; no open runs")
		u.wantCounts(pawtest.Must(u.Client.Result(t.Context(), "once", analyst.ResultOptions{})), "x=1", "y=1")

		u.use(u.v1)
		third := u.nextWindow()
		u.wantOn(u.v1, third)
		u.answer(third, "c")
		u.wantCounts(u.Finish("query"), "a=7", "b=3", "c=1")
	})
}

func TestABuildThatReplacesTheOnlyOneTakesNewRunsAndLosesNone(t *testing.T) {
	inEachLayout(t, func(_ *testing.T, u *upgrade) {
		first, old := u.ask("query", everyDay), u.enclaves[0]
		u.answer(first, "a")
		u.attach(u.v2.Start())
		second := u.nextWindow()
		u.wantOn(u.v2, second)
		u.answer(second, "b")
		u.awaitBuilds("v2 current; 1 open run, until 2026-03-06T00:00:00Z", "v1 finishing, but away; 1 open run, until 2026-03-05T12:00:00Z")
		u.attach(u.enclaves[0], old)
		u.wantCounts(u.Finish("query"), "a=1", "b=1")
	})
}

func TestABuildThatWaitsBesideTheCurrentOneDoesNotTakeOverWhenThatIsAway(t *testing.T) {
	pawtest.Slow(t)
	t.Parallel()
	u := startUpgrade(t, pgtest.Empty(t, pgtest.Server(t)))
	u.ask("query", everyDay)
	old, fresh := u.enclaves[0], u.v2.Start()
	u.attach(old, fresh)
	u.attach()
	u.attach(fresh)
	u.clock.Advance(12 * hour)
	u.awaitBuilds("v1 current, but away; 2 open runs, until 2026-03-06T00:00:00Z", "v2 idle; no open runs")
	u.awaitProblem("build", "new runs go to it")
	// The window that waited has no keys yet, so it can still go to either.
	u.use(u.v2)
	u.wantOn(u.v2, u.awaitRun("query", u.clock.Now()))

	o := u.sgx.Options(u.v1.Start())
	o.Database = u.Options.Database
	o.Dir = t.TempDir()
	pgtest.Exec(t, o.Database, "UPDATE pawpaw_nodes SET knows_builds = FALSE")
	_, err := servertest.Try(t, o)
	pawtest.WantError(t, err, "too old to keep two builds", "upgrade every")
}
