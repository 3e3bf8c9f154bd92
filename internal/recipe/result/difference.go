package result

import (
	"math"

	"gonum.org/v1/gonum/mathext"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/privacy"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/metric"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
)

// A side is one of the two estimates of a difference.
type side struct {
	metric.Estimate
	// devices is about how many its sampling error was measured on.
	devices float64
}

func newSide(row metric.Row, at int) side {
	s := side{row.Estimates[at], row.Estimates[0].Value / float64(row.Repeats)}
	if values := s.Sampling.Values; values > 0 {
		s.devices = min(s.devices, values)
	}
	return s
}

func noDifference() *analystv1.Estimate {
	return &analystv1.Estimate{Value: math.NaN(), Low: math.NaN(), High: math.NaN()}
}

// zeroDifference is that of an estimate from itself.
func zeroDifference(e metric.Estimate) *analystv1.Estimate {
	d := &analystv1.Estimate{}
	if math.IsNaN(e.Value) {
		d = noDifference()
	}
	d.NotEnoughData = e.NotEnoughData
	return d
}

// subtract returns a − b. Each end of its interval joins the two intervals' ends that push that way, which
// keeps their skew (Zou and Donner's method of variance estimates recovery).
func subtract(a, b metric.Estimate, join func(x, y float64) float64) (d, low, high float64) {
	d = a.Value - b.Value
	return d, d - join(a.Value-a.Low, b.High-b.Value), d + join(a.High-a.Value, b.Value-b.Low)
}

// Change returns now − before, with an interval for their noise alone. That is independent, so its reaches add in squares.
func Change(before, now *analystv1.Estimate) (d, low, high float64) {
	plain := func(e *analystv1.Estimate) metric.Estimate {
		return metric.Estimate{Value: e.GetValue(), Low: e.GetLow(), High: e.GetHigh()}
	}
	return subtract(plain(now), plain(before), math.Hypot)
}

// difference returns a − b, with an interval for the noise and the sampling error.
func difference(a, b side, shared, noisy bool) *analystv1.Estimate {
	d := noDifference()
	if d.NotEnoughData = a.NotEnoughData || b.NotEnoughData; math.IsNaN(a.Value - b.Value) {
		return d
	}
	sampling := samplingReach(a, b, shared)
	reach := func(x, y float64) float64 {
		if noisy {
			return math.Hypot(math.Hypot(x, y), sampling)
		}
		return x + y + sampling // rounding is not random
	}
	d.Value, d.Low, d.High = subtract(a.Estimate, b.Estimate, reach)
	return d
}

// samplingReach returns what covers the sampling error of a difference 95% of the time, beyond any that the sides' intervals have.
func samplingReach(a, b side, shared bool) float64 {
	if a.devices < 2 || b.devices < 2 {
		return math.Inf(1) // one device shows nothing of how devices vary
	}
	x, y := a.Sampling.Error*a.Sampling.Error, b.Sampling.Error*b.Sampling.Error
	variance := x + y - a.Sampling.InInterval*a.Sampling.InInterval - b.Sampling.InInterval*b.Sampling.InInterval
	if shared {
		// The worst case: each device that raises one side lowers the other.
		variance += 2 * a.Sampling.Error * b.Sampling.Error
	}
	if !(variance > 0) {
		return 0
	}
	// Welch and Satterthwaite's degrees of freedom.
	part := x / (x + y)
	return student95(1/(part*part/(a.devices-1)+(1-part)*(1-part)/(b.devices-1))) * math.Sqrt(variance)
}

// student95 returns what Student's t lies within 95% of the time.
func student95(freedom float64) float64 {
	const z = privacy.Z95
	if !(freedom < 200) {
		return z + z*(z*z+1)/(4*freedom) // the next term is under 1e-4
	}
	return math.Sqrt(freedom * (1/mathext.InvRegIncBeta(freedom/2, 0.5, 0.05) - 1))
}
