package scheduler_test

import (
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/client/scheduler"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
)

const day = 24 * time.Hour

var start = pawtest.NewClock().Now()

// A device follows its schedule to the letter.
type device struct {
	scheduler.State
	policy scheduler.Policy
	now    time.Time
	rng    *rand.Rand
}

func newDevice(p scheduler.Policy) *device {
	return &device{policy: p.WithDefaults(), now: start, rng: rand.New(rand.NewPCG(1, 2))}
}

func (d *device) wait() time.Duration { return max(0, d.Next(d.policy, d.now, d.rng).Sub(d.now)) }

// begin waits for the next run, and returns the wait and the run's quota.
func (d *device) begin() (time.Duration, scheduler.Usage) {
	wait := d.wait()
	d.now = d.now.Add(wait)
	if d.wait() > 0 {
		panic("the run is not due at the time that Next named")
	}
	d.Begin(d.policy, d.now, d.rng)
	return wait, d.Left(d.policy)
}

func (d *device) run(outcome scheduler.Outcome, used scheduler.Usage) time.Duration {
	wait, _ := d.begin()
	d.Use(d.now, used)
	d.Finish(d.policy, outcome, d.rng)
	return wait
}

func wantBetween(t *testing.T, what string, got, least, most time.Duration) {
	t.Helper()
	if got < least || got > most {
		t.Errorf("%s is %s, want %s to %s", what, got, least, most)
	}
}

// The worst start: every device is installed at the same instant. A slot has about
// 1,111 runs with a deviation of 33, so chance alone comes nowhere near the bound.
func TestAFleetSpreadsItsLoad(t *testing.T) {
	const devices, span, slot = 100_000, 7 * day, 10 * time.Minute
	load, total := make([]int, span/slot), 0
	d := newDevice(scheduler.Policy{})
	for range devices {
		d.State, d.now = scheduler.State{Runs: d.Runs[:0]}, start
		for d.run(scheduler.Done, scheduler.Usage{}); d.now.Sub(start) < span; d.run(scheduler.Done, scheduler.Usage{}) {
			load[d.now.Sub(start)/slot]++
			total++
		}
	}
	ratio := float64(slices.Max(load)) * float64(len(load)) / float64(total)
	if t.Logf("the busiest ten minutes have %.3f times the mean load", ratio); ratio >= 1.3 {
		t.Error("want under 1.3")
	}
}

func TestThePeriod(t *testing.T) {
	d := newDevice(scheduler.Policy{})
	wantBetween(t, "the first wait", d.run(scheduler.Done, scheduler.Usage{}), 0, 16*time.Hour)
	var waits []time.Duration
	for range 200 {
		waits = append(waits, d.run(scheduler.Done, scheduler.Usage{}))
	}
	wantBetween(t, "the shortest wait", slices.Min(waits), 14*time.Hour, 14*time.Hour+10*time.Minute)
	wantBetween(t, "the longest wait", slices.Max(waits), 16*time.Hour-10*time.Minute, 16*time.Hour)
}

func TestRunsPerDay(t *testing.T) {
	for _, outcome := range []scheduler.Outcome{scheduler.Done, scheduler.Failed} {
		d := newDevice(scheduler.Policy{MinPeriod: time.Hour})
		d.run(outcome, scheduler.Usage{})
		for range 10 {
			wantBetween(t, "the span of three runs", d.run(outcome, scheduler.Usage{})+d.wait(), day, day+70*time.Minute)
		}
	}
}

func TestTheStepsOfARunAreOneRun(t *testing.T) {
	d := newDevice(scheduler.Policy{})
	d.run(scheduler.Done, scheduler.Usage{})
	d.begin() // and the process dies
	began := d.now
	for _, outcome := range []scheduler.Outcome{scheduler.Cut, scheduler.More, scheduler.Unreachable, scheduler.More, scheduler.Done} {
		d.run(outcome, scheduler.Usage{CPU: time.Second})
	}
	wantBetween(t, "the run's length", d.now.Sub(began), 0, time.Hour)
	wantBetween(t, "the wait after it", d.wait(), 14*time.Hour, 16*time.Hour)
	wantBetween(t, "the quota left", d.Left(d.policy).CPU, 5*time.Second, 5*time.Second)
}

func TestQuotas(t *testing.T) {
	for _, half := range []scheduler.Usage{{CPU: 5 * time.Second}, {Bytes: 5 << 20}} {
		d := newDevice(scheduler.Policy{MinPeriod: time.Hour, RunsPerDay: 100})
		d.run(scheduler.Done, half)
		wait, left := d.begin()
		if want := (scheduler.Usage{CPU: 10*time.Second - half.CPU, Bytes: 10<<20 - half.Bytes}); left != want {
			t.Errorf("%+v is left, want %+v", left, want)
		}
		d.Use(d.now, half)
		d.Finish(d.policy, scheduler.Done, d.rng)
		wantBetween(t, "the time until the quota returns", wait+d.wait(), day, day)
	}
}

func TestBackOff(t *testing.T) {
	d := newDevice(scheduler.Policy{})
	most, waits := 10*time.Minute, map[time.Duration]bool{}
	for range 100 {
		d.run(scheduler.Unreachable, scheduler.Usage{})
		wantBetween(t, "the wait after a failure", d.wait(), most/2, most)
		most, waits[d.wait()] = min(2*most, 14*time.Hour), true
	}
	if len(waits) < 100 {
		t.Errorf("only %d of 100 waits differ", len(waits))
	}
	d.run(scheduler.Done, scheduler.Usage{})
	d.now = d.now.Add(day)
	d.begin() // and the process dies
	wantBetween(t, "the wait after a success and a crash", d.wait(), 5*time.Minute, 10*time.Minute)
}

func TestWrongClocks(t *testing.T) {
	d := newDevice(scheduler.Policy{MinPeriod: time.Hour})
	d.run(scheduler.Done, scheduler.Usage{})
	d.run(scheduler.Done, scheduler.Usage{})
	before := d.wait()
	d.now = d.now.AddDate(-50, 0, 0)
	wantBetween(t, "the wait after the clock goes back", d.wait(), before, before)

	d.now = d.now.AddDate(100, 0, 0)
	d.run(scheduler.Done, scheduler.Usage{})
	wantBetween(t, "the wait after a leap and one run", d.wait(), time.Hour, 70*time.Minute)
}

func TestAShorterPeriodTakesEffectAtOnce(t *testing.T) {
	d := newDevice(scheduler.Policy{})
	d.run(scheduler.Done, scheduler.Usage{})
	d.policy = scheduler.Policy{MaxPeriod: time.Hour}.WithDefaults()
	wantBetween(t, "the wait", d.wait(), 0, time.Hour)
}
