package device_test

import (
	"bytes"
	"context"
	"errors"
	"net/http/httptest"
	"testing"
	"time"

	"github.com/pawpaw-fa/pawpaw/device"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
)

// scheduled gives the SQL little time, because a scheduled run waits for all of it.
func (w *world) scheduled() device.Config {
	config := w.config()
	config.Guardrails.SQLTime = 40 * time.Millisecond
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
	w.ask("q", sumSeconds, exact)
	config := w.scheduled()
	o := pawtest.Must(w.runNext(open(t, config)))
	wantStatus(t, o, device.Answered)
	w.wantWait(o, 14*time.Hour, 16*time.Hour)
	w.clock.Set(o.Next.Add(-time.Second))
	if again := pawtest.Must(open(t, config).RunIfDue(t.Context())); again.Ran || !again.Next.Equal(o.Next) || len(w.sent("ListRuns")) != 1 {
		t.Errorf("a second before the run is due, got %+v", again)
	}
}

func TestAScheduledUploadWaitsOutTheSQLsAllowance(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	w.ask("q", endless, exact)
	config := w.scheduled()
	config.Guardrails.SQLTime = 200 * time.Millisecond
	// With no rows this SQL ends at once. A loaded machine can only lengthen the wait.
	wantStatus(t, pawtest.Must(w.runNext(open(t, config))), device.Answered)
	if gap := w.sent("Upload")[0].at.Sub(w.sent("IssueTokens")[0].at); gap < 250*time.Millisecond {
		t.Errorf("the upload came after %s, which shows that the SQL was quick", gap)
	}
}

func TestTheCPUQuotaIsChargedTheWholeAllowance(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	w.ask("q", sumSeconds, exact)
	var o device.Outcome
	// On a loaded machine, selection alone may use the quota up.
	pawtest.Eventually(t, "a device answers within its quota", func() bool {
		config := w.config()
		config.Schedule.CPUPerDay = 400 * time.Millisecond
		o, _ = w.runNext(open(t, config))
		return len(w.uploads()) > 0
	})
	w.wantWait(o, day, day)
}

func TestTheByteQuota(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	w.Submit("{name: q, query: {onDeviceQuery: SELECT city FROM visits, dimensionCols: [city], maxKeysPerDevice: 1000}, privacy: {noDP: {}}}")
	config := w.scheduled()
	config.Schedule.BytesPerDay = 5000
	p := open(t, config)
	wantEntries(t, pawtest.Must(w.runNext(p)).Entries, "q refused: quota")

	// A large response costs its bytes even if it is of no use.
	w.on("ListRuns", func(res *httptest.ResponseRecorder) { res.Body = bytes.NewBuffer(make([]byte, 100_000)) })
	o, err := w.runNext(p)
	pawtest.WantError(t, err, "listing")
	w.wantWait(o, day, day)
}

func TestFailuresBackOffAndResume(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	w.ask("q", sumSeconds, exact)
	p := open(t, w.scheduled())
	w.on("ListRuns", lose)
	for _, most := range []time.Duration{10 * time.Minute, 20 * time.Minute, 40 * time.Minute} {
		o, err := w.runNext(p)
		pawtest.WantError(t, err, "listing")
		w.wantWait(o, most/2, most)
	}
	w.on("ListRuns", nil)
	w.on("Upload", lose)
	o, _ := w.runNext(p)
	wantStatus(t, o, device.Pending)
	w.wantWait(o, 40*time.Minute, 80*time.Minute)
	// That and the next are the day's two runs.
	o, _ = w.runNext(p)
	w.wantWait(o, day-81*time.Minute, day)
	w.on("Upload", nil)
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
		before := len(w.sent(""))
		o := pawtest.Must(p.RunIfDue(t.Context()))
		if w.wantWait(o, 5*time.Minute, 10*time.Minute); o.Ran || len(w.sent("")) != before {
			t.Errorf("the device ran under %+v", c)
		}
		config.Schedule.Tolerate = c
		pawtest.Must(w.runNext(open(t, config)))
	}
}

func TestAChangeOfConditionsStopsTheUploads(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	w.ask("q", sumSeconds, exact)
	config, wifi := w.scheduled(), false
	config.Schedule.Conditions = func() device.Conditions { return device.Conditions{Metered: !wifi && len(w.sent("IssueTokens")) > 0} }
	p := open(t, config)
	o, err := w.runNext(p)
	pawtest.WantError(t, err, "conditions changed")
	wantStatus(t, o, device.Pending)
	wifi = true
	wantStatus(t, pawtest.Must(w.runNext(p)), device.Answered)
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
	if !errors.Is(err, context.Canceled) || len(w.sent("ListRuns")) != 3 {
		t.Errorf("got %v after %d check-ins, want 3", err, len(w.sent("ListRuns")))
	}
}
