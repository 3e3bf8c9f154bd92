package main

import (
	"bytes"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/server/serve"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest/servertest"
)

func TestATableHasTheNewestWindowsAndAProgramGetsThemAll(t *testing.T) {
	pawtest.Slow(t)
	clock := pawtest.NewClock()
	s := servertest.Start(t, "CREATE TABLE t (k TEXT);", serve.Options{Now: clock.Now, Listen: pawtest.FreeAddress()})
	s.Submit("query: {onDeviceQuery: SELECT k FROM t, dimensionCols: k, domain: {k: [a]}}\n" +
		"privacy: {centralDP: {epsilon: 0.01}}\nschedule: {window: 1h, repeat: true, collectFor: 32h}")
	clock.Advance(31 * time.Hour)
	s.AwaitRuns(32)
	clock.Advance(time.Hour)
	s.AwaitRuns(32)
	run := func(fails bool, args string) (stdout, stderr string) {
		t.Helper()
		var out, errs bytes.Buffer
		root := newRoot()
		root.SetOut(&out)
		root.SetErr(&errs)
		root.SetArgs(append(strings.Fields(args), "--config", filepath.Join(s.Options.Dir, serve.AnalystFile)))
		if err := root.ExecuteContext(t.Context()); (err != nil) != fails {
			t.Fatalf("%s: %v", args, err)
		}
		return out.String(), errs.String()
	}
	want := func(args, word string, n int, more bool) {
		t.Helper()
		if out, errs := run(false, args); strings.Count(out, word) != n || strings.Contains(errs, "older windows are not shown") != more {
			t.Errorf("%s: want %d of %q, got\n%s%s", args, n, word, out, errs)
		}
	}
	want("query close query", " closed ", shownWindows, true)
	want("query status query", " closed ", shownWindows, true)
	want("query status query --before 2026-03-04T14:00:00Z", " closed ", 3, false)
	want("query status query --format csv", ",closed,", 33, false)
	want("query result query", "2026-03-", shownWindows, true)
	want("query result query --windows all", "2026-03-", 33, false)
	want("query result query --sort devices", "2026-03-", 33, false)
	want("query result query --format csv", "2026-03-", 33, false)
	want("query result query --format csv --windows 2", "2026-03-", 2, true)

	s.Submit("name: lost\nquery: {onDeviceQuery: SELECT k FROM t}\nprivacy: {noDP: {}}\nschedule: {window: 1d, repeat: true}")
	pawtest.OK(t, s.Close())
	pawtest.OK(t, os.RemoveAll(filepath.Join(s.Options.Dir, serve.EnclaveDir, "keeper")))
	s.Restart()
	pawtest.Eventually(t, "the keys are found to be lost", func() bool { return s.Status("lost").GetTotals().GetKeysLost() == 1 })
	want("query status lost", "keys lost", 1, false)
	want("query list", "keys lost: 1 of 1 windows", 1, false)
	want("status", "problem: query lost: keys lost", 1, false)
	want("status --format csv", "lost,problem,keysLost,", 1, false)
	run(true, "status --check")
}
