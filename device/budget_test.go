package device_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/pawpaw-fa/pawpaw/device"
	"github.com/pawpaw-fa/pawpaw/internal/server/serve"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest/servertest"
	devicev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/device/v1"
)

const daily = "schedule: {window: 24h, repeat: true}"

// defaults is a device whose app sets nothing.
func (w *world) defaults() device.Config {
	config := w.config()
	config.Guardrails, config.Schedule = device.Guardrails{}, device.Schedule{}
	return config
}

func TestDailyQueriesDoNotStarve(t *testing.T) {
	t.Parallel()
	const queries = 5
	days := 60
	if testing.Short() {
		days = 10
	}
	w := newWorld(t)
	start := w.clock.Now().Truncate(day)
	w.clock.Set(start)
	for i := range queries {
		w.Ask(fmt.Sprint("q", i), sumSeconds, epsilon1, daily)
	}
	// Each calls when it is told to. A wrong clock must not make one window cost two days.
	var phones []phone
	skews := []time.Duration{0, -3*day + 7*time.Hour + 13*time.Minute}
	for _, skew := range skews {
		config := w.defaults()
		config.Now = func() time.Time { return w.clock.Now().Add(skew) }
		phones = append(phones, open(t, config))
	}
	next := slices.Repeat([]time.Time{start}, len(phones))
	for end := start.Add(time.Duration(days) * day); ; {
		now := slices.MinFunc(next, time.Time.Compare)
		if !now.Before(end) {
			break
		}
		i := slices.Index(next, now)
		if now.Truncate(day).After(w.clock.Now()) {
			w.moveTo(now)
			w.AwaitRuns(queries)
		}
		w.clock.Set(now)
		o := pawtest.Must(phones[i].visit(1).RunIfDue(t.Context()))
		for _, e := range o.Entries {
			if e.Status != device.Pending && e.Status != device.Answered || e.EpsilonLeft < 10-queries {
				t.Fatalf("on %s device %d has the entry %+v", now, i, e)
			}
		}
		next[i] = o.Next.Add(time.Millisecond - skews[i]).UTC()
	}
	for i := range queries {
		runs := w.Status(fmt.Sprint("q", i)).GetRuns()
		if len(runs) != days {
			t.Errorf("query %d has %d runs, want %d", i, len(runs), days)
		}
		for _, run := range runs {
			if run.GetReports() != uint64(len(phones)) {
				t.Errorf("the window of %s has %d reports, want %d", run.GetWindowStart().AsTime(), run.GetReports(), len(phones))
			}
		}
	}
}

func TestARowIsChargedOnceAndForGood(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	p := open(t, w.config()).visit(1)
	for i := range 5 {
		w.Ask(fmt.Sprint("q", i), sumSeconds, "centralDP: {epsilon: 2}")
	}
	pawtest.Must(p.CheckIn(t.Context()))
	w.Ask("late", sumSeconds, epsilon1)
	pawtest.OK(t, p.Forget(t.Context()))
	for range 5 {
		w.clock.Advance(6 * day)
		p.checkIn("late refused: epsilon 0 left of 10")
	}
	w.clock.Advance(day)
	p.checkIn("late answered")
}

func TestAnAnswerIsChargedToEachDayThatItTouches(t *testing.T) {
	t.Parallel()
	w := newWorld(t) // at noon
	config := w.config()
	config.Guardrails.DayEpsilon = 2
	p := open(t, config)
	ask := func(name, schedule, want string) {
		t.Helper()
		w.Ask(name, sumSeconds, epsilon1, schedule)
		p.checkIn(name + want)
		pawtest.Must(w.Client.Cancel(t.Context(), name))
	}
	ask("yesterday-and-today", "schedule: {window: 13h}", " answered")
	ask("a-minute-of-today", "schedule: {window: 1m}", " answered")
	w.clock.Advance(time.Hour)
	ask("another-minute", "schedule: {window: 1m}", " refused: epsilon 0 left of 2")
	ask("all", "", " refused: epsilon 0 left of 2")
	ask("yesterday", daily, " answered")
	ask("yesterday-again", daily, " refused: epsilon 0 left of 2")
	w.clock.Advance(day)
	ask("tomorrow", "schedule: {window: 1h}", " answered")
}

// A trial puts one device through random queries, clock changes, lies, kills and repairs.
type trial struct {
	*world
	*rand.Rand
	config device.Config
	phone  phone
	skew   atomic.Int64
	// windows are by query. read has the epsilon of each that saw the one row, and sent of each that reached the server.
	windows    map[string][2]time.Time
	read, sent map[string]float64
}

// probing fails exactly when it can see the row, and the history then says so.
const probing = "SELECT json(email) AS n FROM visits"

func (tr *trial) jump() time.Duration {
	sizes := []time.Duration{5 * time.Minute, 11 * time.Hour, day, 8 * day, 40 * day, 365 * day}
	return sizes[tr.IntN(len(sizes))] * time.Duration(2*tr.IntN(2)-1)
}

func (tr *trial) step(t *testing.T, wrongClocks bool) {
	switch event := tr.IntN(40); {
	case event < 16:
		name, now, window := fmt.Sprint("q", len(tr.windows)), tr.clock.Now(), []time.Duration{0, 0, 5 * time.Hour, day, 3 * day, 28 * day}[tr.IntN(6)]
		schedule := fmt.Sprintf("schedule: {window: %s, collectFor: 9d}", window)
		if tr.windows[name] = [2]time.Time{now.Add(-window), now}; window == 0 {
			schedule, tr.windows[name] = "", [2]time.Time{}
		}
		tr.Ask(name, probing, fmt.Sprintf("centralDP: {epsilon: %g}", 0.5*float64(2+tr.IntN(3))), schedule)
	case event < 26:
		tr.moveTo(tr.clock.Now().Add(time.Duration(tr.Int64N(int64(day)) >> tr.IntN(4))))
	case event < 30 && wrongClocks:
		tr.skew.Store(int64(tr.jump()) * tr.Int64N(2))
	case event < 33 && wrongClocks:
		lie := []time.Duration{0, tr.jump(), time.Duration(tr.skew.Load())}[tr.IntN(3)]
		tr.OnList(func(list *devicev1.ListRunsResponse) { list.Now += lie.Milliseconds() })
	case event == 33:
		tr.OnList(func(list *devicev1.ListRunsResponse) { list.Runs = nil })
	case event < 38:
		tr.On("ListRuns", nil)
	case event == 38 && tr.IntN(2) == 0:
		pawtest.OK(t, tr.phone.Close())
		tr.phone = repaired(t, tr.config, "ledger.db")
	case event == 39:
		tr.On("Upload", []servertest.Tampering{nil, servertest.Lose}[tr.IntN(2)])
	}

	// A call may fail in many ways here. Some are cut short, and the store is then opened anew.
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	killed := tr.IntN(3) == 0
	if killed {
		time.AfterFunc(time.Duration(tr.IntN(30_000))*time.Microsecond, cancel)
	}
	if tr.IntN(3) == 0 {
		_, _ = tr.phone.CheckIn(ctx)
	} else {
		_, _ = tr.phone.RunIfDue(ctx)
	}
	if killed {
		pawtest.OK(t, tr.phone.Close())
		tr.phone = open(t, tr.config)
	}
	for _, e := range pawtest.Must(tr.phone.History(t.Context())) {
		if strings.Contains(e.Reason, "the SQL failed") {
			tr.read[e.Query] = e.Epsilon
		}
		if _, seen := tr.sent[e.Query]; !seen && (e.Status == device.Pending || e.Status == device.Answered) {
			tr.sent[e.Query] = e.Epsilon
			if tr.windows[e.Query][0].IsZero() {
				tr.windows[e.Query] = [2]time.Time{e.Time.Add(-device.MaxRetention), e.Time.Add(time.Millisecond)}
			}
		}
	}
}

// mostCharged returns the epsilon of the UTC day that has taken most. It is right only if the clocks were.
func (tr *trial) mostCharged() (most float64) {
	days := map[int64]float64{}
	for name, epsilon := range tr.sent {
		for d := tr.windows[name][0].Truncate(day); d.Before(tr.windows[name][1]); d = d.Add(day) {
			days[d.Unix()] += epsilon
			most = max(most, days[d.Unix()])
		}
	}
	return most
}

func TestNoDayIsChargedPastItsCapAndNoRunAnsweredTwice(t *testing.T) {
	t.Parallel()
	const limit = 5
	var nearTheCap int
	seeds := uint64(6)
	if pawtest.SlowWanted() && !testing.Short() {
		seeds = 18
	}
	for seed := range seeds {
		tr := &trial{
			world: newWorld(t, func(o *serve.Options) { o.Issuer.Quota = 1000 }), Rand: rand.New(rand.NewPCG(seed, 13)),
			windows: map[string][2]time.Time{}, read: map[string]float64{}, sent: map[string]float64{},
		}
		tr.config = tr.world.config()
		tr.config.Now = func() time.Time { return tr.clock.Now().Add(time.Duration(tr.skew.Load())) }
		tr.config.Guardrails.DayEpsilon, tr.config.Schedule.MaxPeriod, tr.config.Schedule.RunsPerDay = limit, time.Hour, 100
		tr.phone = open(t, tr.config).visit(1)
		tr.clock.Advance(time.Minute)
		wrongClocks := seed%3 != 0
		for range 40 {
			tr.step(t, wrongClocks)
		}

		var row float64
		for _, epsilon := range tr.read {
			row += epsilon
		}
		if row > limit || !wrongClocks && tr.mostCharged() > limit {
			t.Errorf("seed %d: the row has been charged %g and a day %g, and the cap is %d", seed, row, tr.mostCharged(), limit)
		} else if row > limit-2 {
			nearTheCap++
		}
		reports := map[string][]byte{}
		for _, upload := range tr.Uploads() {
			for _, r := range upload.GetReports() {
				if first, ok := reports[string(r.GetRunId())]; ok && !bytes.Equal(first, r.GetSealed()) {
					t.Errorf("seed %d: a run got two different reports", seed)
				}
				reports[string(r.GetRunId())] = r.GetSealed()
			}
		}
		pawtest.OK(t, errors.Join(tr.phone.Close(), tr.Close()))
	}
	if t.Logf("%d of %d trials took the row near its cap", nearTheCap, seeds); nearTheCap == 0 {
		t.Error("no trial tested the cap")
	}
}
