package js

import (
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/client/budget"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
)

func TestBudgetChargesTheSameDaysWhateverTheClocksDo(t *testing.T) {
	sdk(t)
	type span struct {
		Start int64 `json:"start"`
		End   int64 `json:"end"`
	}
	type visit struct {
		Device    int64   `json:"device"`
		Server    int64   `json:"server"`
		Retention int64   `json:"retention"`
		Window    *span   `json:"window"`
		Epsilon   float64 `json:"epsilon"`
	}
	type outcome struct {
		Rows, Days budget.Spans
		Leapt      bool
		Clock      int64
		Peak       float64
	}
	rng := rand.New(rand.NewPCG(20, 1))
	some := func() int64 {
		return rng.Int64N([]int64{1000, 120_000, budget.Day, 3 * budget.Day, 50 * budget.Day}[rng.IntN(5)])
	}
	jump := func() int64 {
		forward, back := some(), some()
		return forward - back
	}
	lives := make([][]visit, 300)
	for i := range lives {
		v := visit{Server: pawtest.NewClock().Now().UnixMilli(), Retention: 1 + rng.Int64N(30*budget.Day)}
		for v.Device = v.Server; len(lives[i]) < 40; lives[i] = append(lives[i], v) {
			step := rng.Int64N(budget.Day)
			v.Device, v.Server, v.Window, v.Epsilon = v.Device+step, v.Server+step, nil, float64(1+rng.IntN(8))/4
			switch rng.IntN(8) {
			case 0:
				v.Device += jump()
			case 1:
				v.Server += jump()
			case 2:
				v.Device = v.Server
			}
			if end := v.Server - some(); rng.IntN(4) > 0 {
				v.Window = &span{end - some(), end}
			}
		}
	}
	leaps, pieces := 0, 0
	for i, answers := range ask[[]outcome](t, "budget", lives) {
		var calendar budget.Calendar
		var clock budget.Clock
		var charges budget.Charges
		for j, v := range lives[i] {
			calendar = calendar.Observe(v.Device, v.Server)
			clock.Advance(v.Device, v.Server)
			r := calendar.Reach((*budget.Span)(v.Window), v.Device, time.Duration(v.Retention)*time.Millisecond)
			charges = charges.With(r.Days, budget.Cost{Epsilon: v.Epsilon})
			got, want := answers[j], outcome{r.Rows, r.Days, r.Leapt, clock.Now, charges.Peak(r.Days).Epsilon}
			if !slices.Equal(got.Rows, want.Rows) || !slices.Equal(got.Days, want.Days) || got.Leapt != want.Leapt || got.Clock != want.Clock || got.Peak != want.Peak {
				t.Fatalf("life %d, visit %d: got %+v, want %+v", i, j, got, want)
			}
			if pieces = max(pieces, len(r.Days)); r.Leapt {
				leaps++
			}
		}
	}
	if leaps == 0 || pieces < 3 {
		t.Errorf("the cases had %d leaps, and days in at most %d pieces", leaps, pieces)
	}
}
