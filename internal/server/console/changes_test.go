package console

import (
	"math"
	"math/rand/v2"
	"testing"

	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
)

func about(x, reach float64) *analystv1.Estimate {
	return &analystv1.Estimate{Value: x, Low: x - reach, High: x + reach}
}

func TestAChangeMustStandOutOfBothWindowsNoise(t *testing.T) {
	thin := about(3, 30)
	thin.NotEnoughData = true
	for _, c := range []struct {
		before, now   *analystv1.Estimate
		words, detail string
	}{
		{about(1000, 30), about(1045, 40), "within noise", "noise: -5 to +95"},
		{about(1000, 30), about(1055, 40), "+55", "noise: +5 to +105"},
		{about(1000, 30), about(900, 40), "-100", "noise: -150 to -50"},
		{thin, about(900, 40), "unknown", "not enough data before"},
		{about(900, 40), thin, "unknown", ""},
		{about(0.5, math.Inf(1)), about(0.2, 0.01), "unknown", "not enough data before"},
		{about(math.NaN(), 0), about(900, 40), "unknown", "NULL before"},
	} {
		if got := changeOf(c.before, c.now, &analystv1.Guarantee{Epsilon: 1}); got.Words != c.words || got.Detail != c.detail {
			t.Errorf("from %v to %v: got %+v", c.before, c.now, got)
		}
	}
}

func TestNoiseAloneIsSeldomCalledAChange(t *testing.T) {
	const trials = 20_000
	rng := rand.New(rand.NewPCG(1, 2))
	for name, draw := range map[string]func() *analystv1.Estimate{
		"Gaussian": func() *analystv1.Estimate { return about(rng.NormFloat64(), 1.96) },
		"Laplace":  func() *analystv1.Estimate { return about(rng.ExpFloat64()-rng.ExpFloat64(), math.Log(20)) },
	} {
		called := 0.0
		for range trials {
			if changeOf(draw(), draw(), &analystv1.Guarantee{Epsilon: 1}).Changed {
				called++
			}
		}
		// Five standard deviations above 5% is passed by chance 3 times in 10 million.
		if called > 0.05*trials+5*math.Sqrt(0.05*0.95*trials) {
			t.Errorf("%s noise was called a change %g times in %d", name, called, trials)
		}
	}
}
