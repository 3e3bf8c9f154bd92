package metric

import (
	"math"
	"math/big"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/privacy"
)

// Estimate is a value with its 95% interval for noise and rounding. All three are NaN where SQL gives NULL.
type Estimate struct {
	Value, Low, High float64
	// Exact has the digits of a noiseless whole number that a float64 cannot hold.
	Exact string
	// Sampling is set for a mean or a ratio.
	Sampling Sampling
	// NotEnoughData says that it is mostly noise.
	NotEnoughData bool
}

var null = Estimate{Value: math.NaN(), Low: math.NaN(), High: math.NaN()}

func around(x, reach float64) Estimate { return Estimate{Value: x, Low: x - reach, High: x + reach} }

func exactly(r *big.Rat) Estimate {
	f, exact := r.Float64()
	e := around(f, 0)
	if !exact && r.IsInt() {
		e.Exact = r.Num().String()
	}
	return e
}

// within clamps e to what is possible.
func (e Estimate) within(low, high float64) Estimate {
	clamp := func(x float64) float64 { return min(max(x, low), high) }
	return Estimate{Value: clamp(e.Value), Low: clamp(e.Low), High: clamp(e.High)}
}

// widened adds to both ends of the interval.
func (e Estimate) widened(by float64) Estimate {
	e.Low, e.High = e.Low-by, e.High+by
	return e
}

// scaled returns origin + factor·e, for a positive factor.
func (e Estimate) scaled(origin, factor float64) Estimate {
	return Estimate{Value: origin + factor*e.Value, Low: origin + factor*e.Low, High: origin + factor*e.High}
}

// A fieller is a noisy sum over a noisy count.
type fieller struct {
	sum, count                             float64
	sumVariance, countVariance, covariance float64
}

// estimate returns Fieller's interval, which holds even when the count is small.
// If the count could be zero, the interval is everything; if it is not even
// positive, the value is fallback. z standard deviations cover the noise on sum − ratio·count.
func (r fieller) estimate(fallback, z float64) Estimate {
	z2 := z * z
	if z == privacy.Z95 {
		z2 = privacy.Z95 * privacy.Z95 // which rounds otherwise, and published intervals must keep their last digit
	}
	e := Estimate{Value: fallback, Low: math.Inf(-1), High: math.Inf(1)}
	if r.count <= 0 {
		return e
	}
	e.Value = r.sum / r.count
	if a := r.count*r.count - z2*r.countVariance; a > 0 {
		spread := r.count*r.count*r.sumVariance + r.sum*r.sum*r.countVariance - 2*r.sum*r.count*r.covariance -
			z2*(r.sumVariance*r.countVariance-r.covariance*r.covariance)
		middle, reach := (r.sum*r.count-z2*r.covariance)/a, math.Sqrt(z2*max(spread, 0))/a
		e.Low, e.High = min(middle-reach, e.Value), max(middle+reach, e.Value)
	}
	return e
}
