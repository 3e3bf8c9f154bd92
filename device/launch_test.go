//go:build linux

package device_test

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/prometheus/procfs"
	"golang.org/x/sys/unix"

	"github.com/pawpaw-fa/pawpaw/device"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
)

// launch takes the steps that are due, says so, and waits to be killed.
func launch(ctx context.Context, d *device.Device) error {
	if _, err := d.RunIfDue(ctx); err != nil {
		return err
	}
	fmt.Println()
	<-ctx.Done()
	return nil
}

// live starts an app, and kills it once it has nothing left to do or dies says so. It returns whether it was cut short.
func live(t testing.TB, config device.Config, dies func(age time.Duration, stat procfs.ProcStat) bool) (cut bool) {
	p, born, idle := start(t, "launch", config), time.Now(), make(chan struct{})
	go func() {
		defer close(idle)
		_, _ = p.out.ReadByte() // finish reports a process that has failed
	}()
	for alive := true; alive; {
		select {
		case <-idle:
			alive = false
		case <-time.After(time.Millisecond):
		}
		// However seldom this loop gets to run, dies sees what the app has grown to by the end.
		stat, err := pawtest.Must(procfs.NewProc(p.Process.Pid)).Stat()
		cut = err == nil && dies(time.Since(born), stat) && alive
		alive = alive && !cut
	}
	pawtest.OK(t, p.Process.Kill())
	<-idle
	p.finish(t)
	return cut
}

// shortLives launches an app with default settings every two hours for two days, and returns when its five reports had arrived.
func shortLives(t testing.TB, dies func(time.Duration, procfs.ProcStat) bool) (took time.Duration) {
	w := newWorld(t)
	config, began := w.defaults(), w.clock.Now()
	p := open(t, config)
	pawtest.OK(t, errors.Join(p.Append(t.Context(), "visits", slices.Repeat([]device.Row{{"seconds": device.Int(1)}}, 1000)...), p.Close()))
	for i := range 5 {
		w.Ask(fmt.Sprint("q", i), sumSeconds, exact)
	}
	for ; w.clock.Now().Sub(began) < 2*day && w.Status("q4").GetRuns()[0].GetReports() == 0; w.clock.Advance(2 * time.Hour) {
		live(t, config, dies)
		took = w.clock.Now().Sub(began)
	}
	for i := range 5 {
		w.WantSum(fmt.Sprint("q", i), 1, 1000)
	}
	return took
}

// Here a life is 200 ms of CPU time, so that a loaded machine does not shorten it.
func TestAnAppThatLivesBrieflyAnswers(t *testing.T) {
	if t.Parallel(); testing.Short() {
		t.Skip("with the race detector, starting takes all of a life")
	}
	shortLives(t, func(_ time.Duration, stat procfs.ProcStat) bool { return stat.CPUTime() >= 0.2 })
}

// BenchmarkShortLives kills each process 200 ms after its start.
func BenchmarkShortLives(b *testing.B) {
	var longest time.Duration
	for b.Loop() {
		longest = max(longest, shortLives(b, func(age time.Duration, _ procfs.ProcStat) bool { return age >= 200*time.Millisecond }))
	}
	b.ReportMetric(longest.Hours(), "hours-at-most")
}

// The first query's SQL ends at once on a device with no note. On one with a note, it gets the app killed at every try.
func TestAKillMakesNoUploadOrChargeDependOnTheRows(t *testing.T) {
	t.Parallel()
	const hog = "SELECT count(DISTINCT randomblob(50000)) AS n FROM notes, generate_series(1, 1e9)"
	for name, c := range map[string]struct {
		// before and gap are the times between launches, before the queries come and after.
		before, gap   time.Duration
		first, second string
	}{
		// It gets hours to send, and the second query's SQL has its turn at the second launch.
		"an app that is launched often": {2 * time.Hour, 3 * time.Hour, "", ""},
		// The second query is over another day, and so is paid for in a later round.
		"an app that books its job before it calls": {day, 2 * time.Minute, daily, "schedule: {window: 1h}"},
	} {
		var seen [2][]string
		for notes := range seen {
			w := newWorld(t)
			config := w.config()
			record := func(table string, rows ...device.Row) {
				p := open(t, config)
				pawtest.OK(t, errors.Join(p.Append(t.Context(), table, rows...), p.Close()))
			}
			var least int
			for _, gap := range []time.Duration{c.before, day} {
				record("notes", slices.Repeat([]device.Row{{}}, notes)...)
				live(t, config, func(_ time.Duration, stat procfs.ProcStat) bool {
					least = max(least, stat.ResidentMemory())
					return false
				})
				w.clock.Advance(gap)
			}
			record("visits", device.Row{"seconds": device.Int(7)})
			w.clock.Advance(time.Minute)
			w.Ask("first", hog, epsilon1, c.first)
			w.Ask("second", sumSeconds, exact, c.second)
			kills, earlier := 0, len(w.Sent(""))
			for range 3 {
				if live(t, config, func(_ time.Duration, stat procfs.ProcStat) bool { return stat.ResidentMemory() > 2*least+64<<20 }) {
					kills++
				}
				p := open(t, config)
				seen[notes] = append(seen[notes], fmt.Sprint(pawtest.Must(p.BudgetLeft(t.Context()))))
				pawtest.OK(t, p.Close())
				w.clock.Advance(c.gap)
			}
			for _, r := range w.Sent("")[earlier:] {
				seen[notes] = append(seen[notes], fmt.Sprint(r.Method, len(r.Body), r.At))
			}
			if (kills > 0) != (notes > 0) {
				t.Errorf("%s: with %d notes it was killed %d times", name, notes, kills)
			}
			w.WantSum("second", 1, 7)
		}
		if !slices.Equal(seen[0], seen[1]) {
			t.Errorf("%s: without the note:\n%q\nwith it:\n%q", name, seen[0], seen[1])
		}
	}
}

// locks returns the files under a directory that any process has locked.
func locks(dir string) (locked []string) {
	table := string(pawtest.Must(os.ReadFile("/proc/locks")))
	for _, e := range pawtest.Must(os.ReadDir(dir)) {
		if info, err := e.Info(); err == nil {
			stat := info.Sys().(*syscall.Stat_t)
			if strings.Contains(table, fmt.Sprintf(" %02x:%02x:%d ", unix.Major(stat.Dev), unix.Minor(stat.Dev), stat.Ino)) {
				locked = append(locked, e.Name())
			}
		}
	}
	return locked
}

// iOS ends an app that it suspends with a lock on a file in a shared container.
func TestAnIdleDeviceHoldsNoLock(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	w.Ask("q", sumSeconds, exact)
	config := w.config()
	p := open(t, config)
	pawtest.Eventually(t, "a device in use holds a lock", func() bool { p.visit(0); return locks(config.Dir) != nil })
	pawtest.Eventually(t, "it holds none", func() bool { return locks(config.Dir) == nil })
	p.visit(2).checkIn("q answered")
	if held := locks(config.Dir); held != nil {
		t.Errorf("after a check-in the device holds %q", held)
	}
	w.WantSum("q", 1, 2)
}
