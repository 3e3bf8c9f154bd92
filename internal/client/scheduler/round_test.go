package scheduler_test

import (
	"testing"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/client/scheduler"
)

// launch starts a process after a gap.
func (d *device) launch(gap time.Duration) {
	d.now = d.now.Add(gap)
	d.Lives.Launch()
	d.Call(d.policy, d.now)
}

func TestOnlyAnAppThatDiesYoungAndIsLaunchedOftenWaitsLongToSend(t *testing.T) {
	d := newDevice(scheduler.Policy{})
	want := func(what string, closes, wait time.Duration) {
		t.Helper()
		d.OpenRound(d.policy, d.now, scheduler.Terms{Allowance: time.Second, Closes: closes})
		wantBetween(t, "the wait "+what, d.Round.Send.Sub(d.now), wait, wait)
		d.Round = scheduler.Round{}
	}
	const soon, long = 4500 * time.Millisecond, 14 * time.Hour / 3
	d.launch(0)
	d.Lives.Survive()
	d.launch(2 * time.Hour)
	want("after a long life", day, soon)
	d.launch(2 * time.Hour)
	want("after a launch that ran SQL", day, soon)
	d.launch(2 * time.Hour)
	d.launch(2 * time.Hour)
	want("after a short life", day, long)
	want("two hours before a run closes", 2*time.Hour, time.Hour)
	d.launch(12 * time.Hour)
	want("after a night", day, long)
	d.launch(12 * time.Hour)
	want("after a launch that stood alone", day, soon)
	d.launch(10 * time.Minute)
	want("with launches ten minutes apart", day, 40*time.Minute)
}

// SQL can get an app killed and started again.
func TestCallsWhileARoundWaitsTeachNothing(t *testing.T) {
	d := newDevice(scheduler.Policy{})
	d.launch(0)
	d.launch(time.Hour)
	d.OpenRound(d.policy, d.now, scheduler.Terms{Closes: day})
	before := d.Lives
	if d.Call(d.policy, d.now.Add(time.Hour)); d.Lives != before {
		t.Errorf("%+v has become %+v", before, d.Lives)
	}
}

func TestOnlyAnAppThatCallsSeldomAndUnaskedKeepsItsOwnTimetable(t *testing.T) {
	d := newDevice(scheduler.Policy{})
	for c, want := range map[[2]time.Duration]bool{{9 * time.Hour, 2 * time.Hour}: true, {15 * time.Hour, time.Minute}: false, {3 * time.Hour, 2 * time.Hour}: false} {
		if d.OwnTimetable(d.policy, c[0], c[1]) != want {
			t.Errorf("away for %s and late by %s, want %t", c[0], c[1], want)
		}
	}
}

func TestCloses(t *testing.T) {
	monday := start.Truncate(7 * day)
	for name, c := range map[string]struct{ length, end, now, want time.Duration }{
		"daily":                 {day, 0, 22 * time.Hour, 2 * time.Hour},
		"daily, three days on":  {day, 0, 3*day + 22*time.Hour, 2 * time.Hour},
		"weekly":                {7 * day, 0, day, 6 * day},
		"one that is not again": {day, time.Second, time.Hour, 30 * day},
		"no window":             {0, 0, 0, 30 * day},
	} {
		at := func(d time.Duration) int64 { return monday.Add(d).UnixMilli() }
		wantBetween(t, name, scheduler.Closes(at(c.end-c.length), at(c.end), at(c.now)), c.want, c.want)
	}
}

func TestSlotsLeaveTimeForTheNetwork(t *testing.T) {
	for _, c := range []struct {
		trip         time.Duration
		rounds, want int
	}{{50 * time.Millisecond, 1, 1}, {50 * time.Millisecond, 9, 4}, {time.Second, 9, 2}, {3 * time.Second, 9, 1}} {
		left, taken := 10*time.Second, 0
		for more := true; more; more = taken < c.rounds && scheduler.Fits(left, c.trip) {
			left -= c.trip
			left -= scheduler.Slot(left, c.trip, c.rounds-taken) + c.trip
			taken++
		}
		if taken != c.want || left < 0 {
			t.Errorf("with %s for each request, %d rounds left %s; want %d rounds", c.trip, taken, left, c.want)
		}
	}
}

// missed plays an app that dies at once, as RunIfDue does, and returns the days on which it is not counted in a daily query.
func (d *device) missed(launches []time.Time, from, to time.Time) (days []string) {
	var paid time.Time
	counted := map[time.Time]bool{}
	for _, d.now = range launches {
		today, due := d.now.Truncate(day), d.wait() == 0
		if !d.Round.Open() {
			d.Lives.Launch()
		}
		if d.Call(d.policy, d.now); d.Round.Open() {
			if d.now.Before(d.Round.Send) {
				continue
			}
			d.Round = scheduler.Round{}
			d.Lives.Launch()
			counted[paid] = paid.Equal(today)
		}
		if !due {
			continue
		}
		if d.Begin(d.policy, d.now, d.rng); !paid.Equal(today) {
			d.OpenRound(d.policy, d.now, scheduler.Terms{Allowance: time.Second, Closes: today.Add(day).Sub(d.now)})
			paid = today
		}
		d.Finish(d.policy, scheduler.Done, d.rng)
	}
	for ; from.Before(to); from = from.Add(day) {
		if !counted[from] {
			days = append(days, from.Format(time.DateOnly))
		}
	}
	return days
}

func TestAnAppThatDiesYoungIsCountedDailyInEveryTimeZone(t *testing.T) {
	const days, settling = 30, 2
	d, midnight := newDevice(scheduler.Policy{}), start.Truncate(day)
	for _, gap := range []time.Duration{10 * time.Minute, 30 * time.Minute, time.Hour, 2 * time.Hour} {
		for first := time.Duration(0); first < day; first += 10 * time.Minute {
			for _, n := range []time.Duration{8, 12} {
				var launches []time.Time
				for i := range n * days {
					launches = append(launches, midnight.Add(i/n*day+first+i%n*gap))
				}
				d.State = scheduler.State{}
				if missed := d.missed(launches, midnight.Add(settling*day), midnight.Add((days-1)*day)); missed != nil {
					t.Errorf("with %d launches from %s UTC, %s apart, it missed %v", n, first, gap, missed)
				}
			}
		}
	}
}
