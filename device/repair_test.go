package device_test

import (
	"errors"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/pawpaw-fa/pawpaw/device"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest/servertest"
	devicev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/device/v1"
)

// repaired loses some of a closed store's files, and repairs it.
func repaired(t *testing.T, config device.Config, files ...string) phone {
	t.Helper()
	for _, name := range files {
		pawtest.OK(t, os.Remove(filepath.Join(config.Dir, name)))
	}
	if _, err := device.Open(t.Context(), config); !errors.Is(err, device.ErrDamaged) {
		t.Fatalf("got %v, want ErrDamaged", err)
	}
	pawtest.OK(t, device.Repair(t.Context(), config))
	return open(t, config)
}

func TestALostLedgerSpendsTheBudget(t *testing.T) {
	t.Parallel()
	for wait, rolling := range map[time.Duration]device.Budget{7 * day: {Epsilon: 10}, 31 * day: {}} {
		w := newWorld(t)
		w.Ask("before", sumSeconds, epsilon1)
		config := w.config()
		config.Guardrails.Budget = rolling
		p := open(t, config).visit(1)
		p.checkIn("before answered")
		pawtest.OK(t, p.Close())

		p = repaired(t, config, "ledger.db")
		servertest.WantEntries(t, pawtest.Must(p.History(t.Context())), " repaired: counts as spent")
		p.checkIn("before refused: may have been answered")
		w.Ask("after", sumSeconds, exact)
		w.clock.Advance(wait - day)
		p.visit(2).checkIn("after refused: counts as spent")
		w.clock.Advance(day)
		p.checkIn("after answered")
		w.WantSum("after", 1, map[time.Duration]float64{7 * day: 3, 31 * day: 2}[wait])
	}
}

func TestARepairCostsDailyQueriesOneDay(t *testing.T) {
	t.Parallel()
	for _, lost := range [][]string{{"ledger.db"}, {"ledger.db", "rows.db"}} {
		w := newWorld(t)
		w.Ask("q", sumSeconds, epsilon1, daily)
		config := w.config()
		pawtest.OK(t, open(t, config).Close())
		p := repaired(t, config, lost...)
		for _, want := range []string{"q refused: repaired", "q refused: repaired", "q answered"} {
			p.checkIn(want)
			w.moveTo(w.clock.Now().Add(day))
			w.AwaitRuns(1)
		}
	}
}

func TestHidingARunFromARepairedDeviceEarnsNoSecondReport(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		lost   []string
		hidden time.Duration
	}{{[]string{"ledger.db"}, 7 * day}, {[]string{"ledger.db"}, 400 * day}, {[]string{"ledger.db", "rows.db"}, 29 * day}} {
		w := newWorld(t)
		w.Ask("all", sumSeconds, exact)
		w.Ask("window", sumSeconds, exact, "schedule: {window: 1h}")
		config := w.config()
		config.Guardrails.Budget.Period = 7 * day
		p := open(t, config).visit(1000)
		p.checkIn("all answered", "window answered")
		w.OnList(func(list *devicev1.ListRunsResponse) { list.Runs = nil })
		// The second repair must not forget what the first knew.
		for range 2 {
			pawtest.OK(t, p.Close())
			p = repaired(t, config, c.lost...)
			p.checkIn()
		}
		w.clock.Advance(c.hidden)
		p.checkIn()
		w.On("ListRuns", nil)
		p.checkIn("all refused: may have been answered", "window refused: may have been answered")
		w.clock.Advance(40 * day)
		p.checkIn()
		w.WantSum("all", 1, 1000)
	}
}

func TestALedgerFromBeforeAnUploadCountsAsDamaged(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	w.Ask("q", sumSeconds, exact)
	config := w.scheduled()
	p, ledger := open(t, config), filepath.Join(config.Dir, "ledger.db")
	wantStatus(t, pawtest.Must(w.runNext(p)), device.Pending)
	older := pawtest.Must(os.ReadFile(ledger))
	wantStatus(t, pawtest.Must(w.runNext(p)), device.Answered)
	pawtest.OK(t, errors.Join(p.Close(), os.WriteFile(ledger, older, 0o600)))
	repaired(t, config).checkIn("q refused: may have been answered")
}

func TestAClockThatWasAYearAheadLocksNoRepairedDevice(t *testing.T) {
	t.Parallel()
	for _, atTheRepair := range []time.Duration{0, 365 * day} {
		w := newWorld(t)
		config, ahead := w.config(), time.Duration(0)
		config.Now = func() time.Time { return w.clock.Now().Add(ahead) }
		p := open(t, config)
		p.checkIn()
		ahead = 365 * day
		p.checkIn()
		ahead = 0
		w.clock.Advance(time.Hour)
		w.Ask("all", sumSeconds, epsilon1)
		p.checkIn("all answered")
		pawtest.OK(t, p.Close())
		ahead = atTheRepair
		p = repaired(t, config, "ledger.db")
		ahead = 0
		p.checkIn("all refused: may have been answered")
		w.clock.Advance(2 * day)
		w.Ask("daily", sumSeconds, epsilon1, daily)
		p.checkIn("daily answered")

		// The day that the wrong clock showed was charged, and nobody knows how much.
		pawtest.Must(w.Client.Cancel(t.Context(), "daily"))
		w.clock.Advance(364 * day)
		w.Ask("next-year", sumSeconds, epsilon1, daily)
		p.checkIn("next-year refused: counts as spent")
	}
}
