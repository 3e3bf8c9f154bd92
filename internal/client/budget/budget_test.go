package budget_test

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/pawpaw-fa/pawpaw/internal/client/budget"
)

const day, hour, month = budget.Day, budget.Day / 24, budget.MaxRetention

func TestPeakIsTheMostThatAnyMomentHasTaken(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 2))
	spans := func() (s budget.Spans) {
		for range 3 {
			start := rng.Int64N(40) - 10
			s = s.With(budget.Span{Start: start, End: start + rng.Int64N(10)})
		}
		return s
	}
	for range 500 {
		var charges budget.Charges
		taken := map[int64]float64{}
		for range 6 {
			days, epsilon := spans(), float64(rng.IntN(5))
			charges = charges.With(days, budget.Cost{Epsilon: epsilon})
			for moment := int64(-10); moment < 40; moment++ {
				if days.Has(moment) {
					taken[moment] += epsilon
				}
			}
		}
		asked, want := spans(), 0.0
		for moment, epsilon := range taken {
			if asked.Has(moment) {
				want = max(want, epsilon)
			}
		}
		if got := charges.Peak(asked).Epsilon; got != want {
			t.Fatalf("the peak of %v over %v is %g, want %g", charges, asked, got, want)
		}
	}
}

func TestWhateverTheClocksSayWhatIsReadIsChargedInWholeDays(t *testing.T) {
	rng := rand.New(rand.NewPCG(3, 4))
	wild := func() int64 {
		return []int64{0, 0, hour, 3 * day, 400 * day}[rng.IntN(5)] * (rng.Int64N(201) - 100) / 100
	}
	for range 300 {
		var c budget.Calendar
		for now := 20_000 * day; now < 20_020*day; now += rng.Int64N(day) {
			device, server := now+wild(), now+wild()
			c = c.Observe(device, server)
			start := []int64{server - rng.Int64N(40*day), math.MinInt64}[rng.IntN(2)]
			for _, window := range []*budget.Span{nil, {Start: start, End: start + rng.Int64N(5*day)}, {Start: start, End: math.MaxInt64}} {
				r := c.Reach(window, device, month)
				if !r.Days.Covers(r.Rows) || slices.ContainsFunc(r.Days, func(s budget.Span) bool { return s.End-s.Start < day }) {
					t.Fatalf("%v reads %v and is charged to %v", window, r.Rows, r.Days)
				}
			}
		}
	}
}

func TestNoRowIsInTwoOfADaysWindows(t *testing.T) {
	for _, jump := range []int64{5 * hour, -5 * hour, 3 * day, -3 * day} {
		c := budget.Calendar{}.Observe(100*day, 100*day).Observe(102*day+jump, 102*day).Observe(105*day+jump, 105*day)
		var all budget.Spans
		var length int64
		for d := int64(95); d < 105; d++ {
			for _, s := range c.Reach(&budget.Span{Start: d * day, End: (d + 1) * day}, 105*day+jump, month).Rows {
				all, length = all.With(s), length+s.End-s.Start
			}
		}
		if all.Length() != length || length < 7*day {
			t.Errorf("after a jump of %d the windows have %d in all, and cover %d", jump, length, all.Length())
		}
	}
}

func TestTheClock(t *testing.T) {
	for name, c := range map[string]struct {
		// readings are the device's and the server's, in days.
		readings [][2]int64
		want     int64
	}{
		"both move":                    {[][2]int64{{3, 3}, {7, 7}}, 7},
		"one moves":                    {[][2]int64{{9, 0}, {0, 0}, {0, 9}, {0, 0}}, 0},
		"both go back and return":      {[][2]int64{{-8, -8}, {0, 0}, {-8, -8}, {0, 0}}, 0},
		"the server follows a return":  {[][2]int64{{-8, 0}, {0, 8}}, 0},
		"a leap that is put right":     {[][2]int64{{365, 0}, {0, 0}, {7, 7}}, 7},
		"set back for good":            {[][2]int64{{-365, 0}, {-364, 1}, {-363, 2}}, 2},
		"put right for good, and back": {[][2]int64{{900, 0}, {901, 1}, {893, -7}, {901, 1}}, 1},
	} {
		var clock budget.Clock
		clock.Advance(0, 0)
		for _, r := range c.readings {
			clock.Advance(r[0]*day, r[1]*day)
		}
		if clock.Now != c.want*day {
			t.Errorf("%s: %g days have passed, want %d", name, float64(clock.Now)/float64(day), c.want)
		}
	}
}
