package device_test

import (
	"fmt"
	"math"
	"testing"
	"time"

	"github.com/pawpaw-fa/pawpaw/device"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	devicev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/device/v1"
)

// A moment is a true hour, from the start of yesterday, and how many hours ahead the device's clock then is.
type moment struct {
	at, ahead float64
	// seconds is recorded in a row. Without any, the device checks in.
	seconds int64
}

func TestAClockThatIsWrongForAWhileMovesNoOtherRow(t *testing.T) {
	t.Parallel()
	const year = 8760
	// The rows that have 5 and 3 are yesterday's. One with 100 is recorded while the clock is wrong, and falls on another day.
	cases := map[string][]moment{
		"right":               {{-62, 0, 7}, {10, 0, 5}, {14, 0, 3}, {30, 0, 0}},
		"always slow":         {{-62, -72, 7}, {10, -72, 5}, {14, -72, 3}, {30, -72, 0}},
		"always fast":         {{-62, 7, 7}, {-1, 7, 7}, {0, 7, 5}, {23.9, 7, 3}, {24, 7, 7}, {30, 7, 0}},
		"ahead long ago":      {{-240, year, 100}, {-239.98, 0, 7}, {-62, 0, 7}, {10, 0, 5}, {14, 0, 3}, {30, 0, 0}},
		"ahead a week ago":    {{-168, 120, 100}, {-167.98, 0, 7}, {-110, 0, 7}, {-14, 0, 7}, {10, 0, 5}, {14, 0, 3}, {30, 0, 0}},
		"slow, and put right": {{-30, -year / 100, 0}, {-5, -year / 100, 7}, {10, -year / 100, 5}, {11, -year / 100, 0}, {14, 0, 3}, {30, 0, 0}},
	}
	for _, ahead := range []float64{13, -13, 72, -72, 40 * 24, year, -490_000} {
		cases[fmt.Sprint(ahead, " for a minute")] = []moment{{-62, 0, 7}, {10, 0, 5}, {12, ahead, 100}, {12.02, 0, 3}, {30, 0, 0}}
		if ahead < 1000 {
			cases[fmt.Sprint(ahead, " at an earlier check-in")] = []moment{{-70, 0, 0}, {-62, 0, 7}, {10, 0, 5}, {12, ahead, 0}, {14, 0, 3}, {30, 0, 0}}
		}
		if math.Abs(ahead) < 100 {
			cases[fmt.Sprint(ahead, " when it answers")] = []moment{{-70, 0, 0}, {-62, 0, 7}, {-1, 0, 7}, {10, 0, 5}, {23, 0, 3}, {25, 0, 7}, {30, ahead, 0}}
		}
	}
	cases["a year ahead when it would answer"] = []moment{{0, 0, 0}, {10, 0, 5}, {14, 0, 3}, {30, year, 0}, {31, 0, 0}}
	for name, moments := range cases {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t)
			yesterday, own := w.clock.Now().Truncate(day), pawtest.NewClock()
			config := w.config()
			config.Now = own.Now
			p, asked := open(t, config), false
			for _, m := range moments {
				w.clock.Set(yesterday.Add(time.Duration(m.at * float64(time.Hour))))
				own.Set(w.clock.Now().Add(time.Duration(m.ahead * float64(time.Hour))))
				if m.at >= 30 && !asked {
					w.Ask("q", sumSeconds, exact, daily)
					asked = true
				}
				if m.seconds > 0 {
					p.visit(m.seconds)
				} else {
					pawtest.Must(p.CheckIn(t.Context()))
				}
			}
			w.WantSum("q", 1, 8)
		})
	}
}

func TestAServersClockThatIsWrongForAWhileMovesNoRow(t *testing.T) {
	t.Parallel()
	for _, ahead := range []time.Duration{3 * day, -3 * day, 365 * day, -365 * day} {
		w := newWorld(t)
		p := open(t, w.config())
		p.checkIn()
		p.visit(5)
		w.OnList(func(list *devicev1.ListRunsResponse) { list.Now += ahead.Milliseconds() })
		p.checkIn()
		w.On("ListRuns", nil)
		p.visit(3)
		w.clock.Advance(day)
		w.Ask("q", sumSeconds, exact, daily)
		p.checkIn("q answered")
		w.WantSum("q", 1, 8)
	}
}

// The days' edges move with the clock, so the day before a correction and the day after it share some rows.
func TestAClockThatIsPutRightCostsOneDayItsBudgetAtMost(t *testing.T) {
	t.Parallel()
	for _, wrong := range []time.Duration{90 * time.Second, -90 * time.Second} {
		w := newWorld(t)
		w.Ask("q", sumSeconds, epsilon1, daily)
		config, skew := w.config(), wrong
		config.Guardrails.DayEpsilon, config.Now = 1, func() time.Time { return w.clock.Now().Add(skew) }
		p, refused := open(t, config), 0
		for d := range 6 {
			if d == 2 {
				skew = 0
			}
			if pawtest.Must(p.CheckIn(t.Context()))[0].Status != device.Answered {
				refused++
			}
			w.moveTo(w.clock.Now().Add(day))
			w.AwaitRuns(1)
		}
		if refused > 1 {
			t.Errorf("after a correction of %s the device refused %d days", wrong, refused)
		}
	}
}
