package js

import (
	"bytes"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/pawpaw-fa/pawpaw/device"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
)

// roundWait is for one query: twice its 2 seconds, and 2.5 more.
const roundWait = 6500 * time.Millisecond

func TestDeviceUploadsNoSoonerWhenItsSQLIsQuick(t *testing.T) {
	t.Parallel()
	for name, sql := range map[string]string{"quick": sumSeconds, "endless": endless} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			w := newWorld(t)
			a := w.node().open(onSchedule, "schedule: { ready: () => globalThis.ready }").visit(1)
			a.do("globalThis.ready = false")
			a.makeDue().want("device.runIfDue().then((o) => o.ran)", "false")
			w.ask("q", sql, exact)
			a.do("globalThis.ready = true")
			a.entries("device.runIfDue().then((o) => o.entries)", map[string]string{"quick": "q answered", "endless": "q answered: the report is empty"}[name])
			if waited := w.Sent("Upload")[0].At.Sub(w.Sent("IssueTokens")[0].At); waited < roundWait {
				t.Errorf("the upload came after %s", waited)
			}
			a.want("device.runIfDue().then((o) => [o.ran, Math.abs(o.next - Date.now() - ahead - 15 * 3600e3) < 3700e3])", "[false,true]")
		})
	}
}

func TestDeviceThatIsHeldBackLateDoesNotSpin(t *testing.T) {
	t.Parallel()
	a := newWorld(t).node().open().makeDue().open("schedule: { ready: async () => false }")
	a.want(`device.runIfDue().then((o) => [o.error.message.includes("no longer ready"), o.next - Date.now() - ahead > 60000])`, "[true,true]")
}

func TestDeviceTakesARoundForEachDay(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	a := w.node().open(onSchedule).visit(1).makeDue().visit(2)
	w.skip(time.Hour)
	w.ask("first", sumSeconds, exact, yesterday)
	w.ask("second", sumSeconds, exact, "schedule: {window: 2h}")
	a.entries("device.runIfDue().then((o) => o.entries)", "first answered", "second answered")
	if n := len(w.Uploads()); n != 2 {
		t.Errorf("there were %d uploads", n)
	}
	w.WantSum("first", 1, 1)
	w.WantSum("second", 1, 2)
}

func TestDeviceThatDiesAfterPayingLosesNothing(t *testing.T) {
	t.Parallel()
	onEach(t, func(t *testing.T, launch func(*world) *app) {
		w := newWorld(t)
		a := launch(w).open(onSchedule).visit(9).makeDue()
		w.ask("q", sumSeconds, exact)
		a.do("void device.run()")
		// This looks as often as it can, so that the SQL has seldom run.
		a.do(`(async () => { while ((await device.history()).length == 0); })()`)
		a.end()

		w.skip(time.Hour)
		a = launch(w).open(onSchedule)
		a.do("void device.run()")
		a.await(hasStatus(device.Answered))
		w.WantSum("q", 1, 9)
	})
}

func TestDeviceFinishesARoundThatTheOtherCallPaidFor(t *testing.T) {
	t.Parallel()
	for first, second := range map[string]string{"checkIn": "runIfDue", "runIfDue": "checkIn"} {
		t.Run(first, func(t *testing.T) {
			t.Parallel()
			w := newWorld(t)
			a := w.node().open(onSchedule).visit(9).makeDue()
			w.ask("q", sumSeconds, exact)
			a.do("void device." + first + "()")
			a.do(`(async () => { while ((await device.history()).length == 0); })()`)
			a.end()
			a = w.node().open(onSchedule)
			a.do("device." + second + "()")
			a.entries("device.history()", "q answered")
			w.WantSum("q", 1, 9)
		})
	}
}

func TestDeviceIsOneInManyTabsOrProcesses(t *testing.T) {
	t.Parallel()
	onEach(t, func(t *testing.T, launch func(*world) *app) {
		w := newWorld(t)
		apps := []*app{launch(w), launch(w), launch(w)}
		for _, a := range apps {
			// All of them create the store, and then append while the others tidy it.
			a.do(fmt.Sprintf(`void (globalThis.work = pawpaw.open(%s).then(async (d) => {
				globalThis.device = d;
				for (let i = 0; i < 30; i++) await Promise.all([...Array(10)].map(() => d.append("visits", { seconds: 1, email: "x".repeat(1000) })));
			}))`, a.config(onSchedule)))
		}
		for _, a := range apps {
			a.do("work")
		}
		apps[0].makeDue()
		w.ask("q", sumSeconds, exact)
		for _, a := range apps {
			a.do("void device.run()")
		}
		for _, a := range apps {
			a.await(hasStatus(device.Answered))
			// On a loaded machine, tidying may give way to the others.
			a.want(`(globalThis.told ?? []).filter((kind) => kind != "busy")`, "[]")
		}
		w.WantSum("q", 1, 900)
		if issues, uploads := len(w.Sent("IssueTokens")), len(w.Uploads()); issues != 1 || uploads != 1 {
			t.Errorf("they asked for tokens %d times, and uploaded %d times", issues, uploads)
		}
	})
}

func TestDeviceUnderNodeOutlivesKills(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	const kills = 8
	for i := range kills {
		a := w.node().open().visit(1)
		w.ask(fmt.Sprint("q", i), sumSeconds, exact)
		// Counting from the list or the upload, the kills fall within a check-in however slow the machine is.
		method := []string{"ListRuns", "Upload"}[i%4/3]
		before := len(w.Sent(method))
		a.do("void device.checkIn().catch(() => {})")
		pawtest.Eventually(t, method, func() bool { return len(w.Sent(method)) > before })
		time.Sleep(time.Duration((i+1)%4*(i+1)*40) * time.Millisecond) // any moment will do
		a.end()
	}
	a := w.node().open()
	a.do("device.checkIn()")
	a.want(hasStatus(device.Answered), "true")
	for i := range kills {
		w.Finish(fmt.Sprint("q", i))
		if got := w.Status(fmt.Sprint("q", i)).GetRuns()[0].GetReports(); got != 1 {
			t.Errorf("q%d has %d reports", i, got)
		}
	}
	w.ask("all", sumSeconds, exact)
	a.checkIn("all answered")
	w.WantSum("all", 1, kills)
	pawtest.OK(t, filepath.WalkDir(w.store, func(path string, d fs.DirEntry, err error) error {
		if content, _ := os.ReadFile(path); err == nil && !d.IsDir() && bytes.Contains(content, []byte("visits")) {
			t.Errorf("%s is not encrypted", path)
		}
		return err
	}))
}

func TestDeviceAfterARepairAnswersNothingTwice(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	w.ask("q", sumSeconds, exact)
	a := w.node().open("key: new Uint8Array(32)").visit(1)
	a.checkIn("q answered")
	a.do("device.close()")
	a.wantFailure("pawpaw.open("+a.config()+")", "wrong key: ")
	a.do("pawpaw.repair(" + a.config() + ")")
	a.open().checkIn("q refused: before the store was repaired")
	a.wantEpsilonLeft("0")
	w.skip(day)
	a.visit(2)
	w.skip(day)
	w.ask("since", sumSeconds, epsilon1, yesterday)
	a.checkIn("since answered")
}
