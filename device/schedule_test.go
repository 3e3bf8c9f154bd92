package device_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/pawpaw-fa/pawpaw/device"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest/servertest"
)

// scheduled has the default schedule, but time limits that a loaded machine does not reach.
func (w *world) scheduled() device.Config {
	config := w.config()
	config.Schedule.CPUPerDay = time.Hour
	return config
}

// runNext moves the clock to the device's next run, and makes it.
func (w *world) runNext(p phone) (device.Outcome, error) {
	w.t.Helper()
	for range 3 {
		o, err := p.RunIfDue(w.t.Context())
		if o.Ran || err != nil {
			return o, err
		}
		w.clock.Set(o.Next.Add(time.Millisecond))
	}
	w.t.Fatal("the device did not run at the time that it named")
	return device.Outcome{}, nil
}

func (w *world) wantWait(o device.Outcome, least, most time.Duration) {
	w.t.Helper()
	if wait := o.Next.Sub(w.clock.Now()); wait < least || wait > most {
		w.t.Errorf("the next run is in %s, want %s to %s", wait, least, most)
	}
}

func wantStatus(t *testing.T, o device.Outcome, want device.Status) {
	t.Helper()
	if len(o.Entries) != 1 || o.Entries[0].Status != want {
		t.Fatalf("got the entries %+v, want one that is %s", o.Entries, want)
	}
}

func TestTheScheduleOutlivesTheProcess(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	w.Ask("q", sumSeconds, exact)
	config := w.scheduled()
	wantStatus(t, pawtest.Must(w.runNext(open(t, config))), device.Pending)
	o := pawtest.Must(w.runNext(open(t, config)))
	wantStatus(t, o, device.Answered)
	w.wantWait(o, 14*time.Hour-5*time.Minute, 16*time.Hour)
	w.clock.Set(o.Next.Add(-time.Second))
	if again := pawtest.Must(open(t, config).RunIfDue(t.Context())); again.Ran || !again.Next.Equal(o.Next) || len(w.Sent("ListRuns")) != 1 {
		t.Errorf("a second before the run is due, got %+v", again)
	}
}

func TestAnUploadComesAtATimeThatTheSQLHasNoSayIn(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	w.Ask("q", endless, exact)
	for rows := range 2 {
		config := w.scheduled()
		config.Guardrails.SQLTime = 300 * time.Millisecond
		p, before := open(t, config), len(w.Uploads())
		if rows > 0 {
			p.visit(1)
		}
		o := pawtest.Must(w.runNext(p))
		if rows > 0 {
			servertest.WantEntries(t, o.Entries, "q pending: ran out of time")
		}
		w.wantWait(o, 3100*time.Millisecond, 3100*time.Millisecond)
		w.clock.Set(o.Next.Add(-time.Millisecond))
		if early := pawtest.Must(p.RunIfDue(t.Context())); early.Ran || !early.Next.Equal(o.Next) || len(w.Uploads()) != before {
			t.Errorf("just before the upload's time, got %+v", early)
		}
		w.clock.Set(o.Next)
		wantStatus(t, pawtest.Must(p.RunIfDue(t.Context())), device.Answered)
	}
}

// A running clock would tell one query how long the SQL before it took over other rows.
func TestNowIsTheMomentOfPaying(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	config := w.config()
	// This clock moves a second at each reading.
	var readings atomic.Int64
	config.Now = func() time.Time { return w.clock.Now().Add(time.Duration(readings.Add(1)) * time.Second) }
	for _, name := range []string{"a", "b"} {
		w.Ask(name, fmt.Sprintf("SELECT unixepoch('now') - %d AS n FROM visits", w.clock.Now().Unix()), exact)
	}
	open(t, config).visit(1).checkIn("a answered", "b answered")
	a := w.Finish("a")
	w.WantSum("b", 1, a.GetRows()[0].GetEstimates()[slices.Index(a.GetEstimates(), "sum_n")].GetValue())
}

func TestSlowSQLEmptiesNoOtherReport(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	for i := range 4 {
		w.Ask(fmt.Sprint("slow", i), endless, exact)
		w.Ask(fmt.Sprint("quick", i), sumSeconds, exact)
	}
	config := w.scheduled()
	config.Guardrails.SQLTime = 400 * time.Millisecond
	p := open(t, config).visit(6)
	pawtest.Must(w.runNext(p))
	pawtest.Must(w.runNext(p))
	for i := range 4 {
		w.WantSum(fmt.Sprint("slow", i), 1, nothing)
		w.WantSum(fmt.Sprint("quick", i), 1, 6)
	}
}

// Were they in one round, SQL over one day could stall until the app died, and so write in the other day's report.
func TestQueriesOverDifferentDaysTakeSeparateRounds(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	p := open(t, w.scheduled())
	// The run is due by noon tomorrow, which is far from the daily window's close. A window
	// that ended on a whole second would pass for a repeating one, and be the most urgent.
	pawtest.Must(p.RunIfDue(t.Context()))
	w.clock.Advance(day + time.Millisecond)
	w.Ask("all", sumSeconds, exact)
	w.Ask("now", sumSeconds, exact, "schedule: {window: 1s}")
	w.Ask("yesterday", sumSeconds, exact, daily)
	servertest.WantEntries(t, pawtest.Must(w.runNext(p)).Entries, "yesterday pending", "all pending")
	servertest.WantEntries(t, pawtest.Must(w.runNext(p)).Entries, "yesterday answered", "all answered", "now pending")
	o := pawtest.Must(w.runNext(p))
	servertest.WantEntries(t, o.Entries, "now answered")
	w.wantWait(o, 13*time.Hour, 16*time.Hour)
}

func TestARoundOutlivesAClockThatGoesBack(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	w.Ask("q", sumSeconds, exact)
	config, behind := w.scheduled(), time.Duration(0)
	config.Now = func() time.Time { return w.clock.Now().Add(-behind) }
	p := open(t, config).visit(3)
	wait := pawtest.Must(w.runNext(p)).Next.Sub(w.clock.Now())
	behind = 400 * day
	pawtest.Must(p.RunIfDue(t.Context()))
	w.clock.Advance(wait + time.Millisecond)
	wantStatus(t, pawtest.Must(p.RunIfDue(t.Context())), device.Answered)
	w.WantSum("q", 1, 3)
}

func TestTheCPUQuotaIsChargedTheWholeAllowance(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	config := w.config()
	config.Schedule.CPUPerDay, config.Schedule.MaxPeriod, config.Schedule.RunsPerDay = 40*time.Second, time.Hour, 100
	p := open(t, config)
	// The SQL takes no time, and each run is allowed half of the quota.
	var o device.Outcome
	for _, name := range []string{"a", "b"} {
		w.Ask(name, sumSeconds, exact)
		wantStatus(t, pawtest.Must(w.runNext(p)), device.Pending)
		o = pawtest.Must(w.runNext(p))
	}
	w.wantWait(o, 22*time.Hour, day)
}

func TestTheByteQuota(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	w.Submit("{name: q, query: {onDeviceQuery: SELECT city FROM visits, dimensionCols: [city], maxKeysPerDevice: 1000}, privacy: {noDP: {}}}")
	config := w.scheduled()
	config.Schedule.BytesPerDay = 5000
	p := open(t, config)
	servertest.WantEntries(t, pawtest.Must(w.runNext(p)).Entries, "q refused: quota")

	// A large response costs its bytes even if it is of no use.
	w.On("ListRuns", func(res *httptest.ResponseRecorder) { res.Body = bytes.NewBuffer(make([]byte, 100_000)) })
	o, err := w.runNext(p)
	pawtest.WantError(t, err, "listing")
	w.wantWait(o, day, day)
}

func TestFailuresBackOffAndResume(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	w.Ask("q", sumSeconds, exact)
	p := open(t, w.scheduled())
	w.On("ListRuns", servertest.Lose)
	for _, most := range []time.Duration{10 * time.Minute, 20 * time.Minute, 40 * time.Minute} {
		o, err := w.runNext(p)
		pawtest.WantError(t, err, "listing")
		w.wantWait(o, most/2, most)
	}
	w.On("ListRuns", nil)
	w.On("Upload", servertest.Lose)
	pawtest.Must(w.runNext(p))
	for _, most := range []time.Duration{10 * time.Minute, 20 * time.Minute, 40 * time.Minute} {
		o, err := w.runNext(p)
		pawtest.WantError(t, err, "uploading")
		wantStatus(t, o, device.Pending)
		w.wantWait(o, most/2-time.Millisecond, most)
	}
	w.On("Upload", nil)
	wantStatus(t, pawtest.Must(w.runNext(p)), device.Answered)
}

func TestConditionsHoldARunBack(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	for _, c := range []device.Conditions{{InUse: true}, {LowBattery: true}, {Metered: true}} {
		config := w.scheduled()
		config.Schedule.Conditions = func() device.Conditions { return c }
		p := open(t, config)
		pawtest.Must(p.RunIfDue(t.Context()))
		w.clock.Advance(day)
		before := len(w.Sent(""))
		o := pawtest.Must(p.RunIfDue(t.Context()))
		if w.wantWait(o, 5*time.Minute, 10*time.Minute); o.Ran || len(w.Sent("")) != before {
			t.Errorf("the device ran under %+v", c)
		}
		config.Schedule.Tolerate = c
		pawtest.Must(w.runNext(open(t, config)))
	}
}

func TestAChangeOfConditionsStopsTheUploads(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	w.Ask("q", sumSeconds, exact)
	config, wifi := w.scheduled(), false
	config.Schedule.Conditions = func() device.Conditions { return device.Conditions{Metered: !wifi && len(w.Sent("IssueTokens")) > 0} }
	p := open(t, config)
	o := pawtest.Must(w.runNext(p))
	wantStatus(t, o, device.Pending)
	w.clock.Set(o.Next.Add(time.Second))
	if w.wantWait(pawtest.Must(p.RunIfDue(t.Context())), 5*time.Minute, 10*time.Minute); len(w.Uploads()) > 0 {
		t.Error("the device uploaded on a metered network")
	}
	wifi = true
	wantStatus(t, pawtest.Must(w.runNext(p)), device.Answered)
}

func TestAnOptOutThatWasCutShortIsFinished(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	w.Ask("q", sumSeconds, exact)
	config := w.scheduled()
	p := open(t, config)
	wantStatus(t, pawtest.Must(w.runNext(p)), device.Pending)
	pawtest.OK(t, os.WriteFile(filepath.Join(config.Dir, "opted-out"), nil, 0o600))
	w.clock.Advance(day)
	w.wantWait(pawtest.Must(p.RunIfDue(t.Context())), 5*time.Minute, 10*time.Minute)
	servertest.WantEntries(t, pawtest.Must(p.History(t.Context())), "q not counted: opted out")
}

func TestRunKeepsGoingUntilItsContextEnds(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	config := w.scheduled()
	config.Now, config.Schedule.MinPeriod, config.Schedule.RunsPerDay = nil, 10*time.Millisecond, 100
	ctx, cancel := context.WithCancel(t.Context())
	runs := 0
	err := open(t, config).Run(ctx, func(_ device.Outcome, err error) {
		if pawtest.OK(t, err); runs == 2 {
			cancel()
		}
		runs++
	})
	if !errors.Is(err, context.Canceled) || len(w.Sent("ListRuns")) != 3 {
		t.Errorf("got %v after %d check-ins, want 3", err, len(w.Sent("ListRuns")))
	}
}
