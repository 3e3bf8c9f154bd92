package metric

import (
	"math"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/privacy"
)

// ForecastDevices is the size of key for which a forecast states its noise.
const ForecastDevices = 1000

// A precision gives, for a key with some devices, half the width of the 95%
// interval and the size of what is estimated. It assumes one row per device,
// with values spread evenly between the bounds.
type precision func(devices float64) (reach, size float64)

func halfWidth(e Estimate) float64 { return (e.High - e.Low) / 2 }

// Forecast predicts a query's last release.
type Forecast struct {
	// Appear is about how many devices a key needs to appear 95% of the time. Zero: every key appears.
	Appear  int64
	Columns []ColumnForecast
}

// ColumnForecast predicts one estimate.
type ColumnForecast struct {
	Name string
	// Noise is half the width of the 95% interval, for a key of ForecastDevices devices.
	Noise float64
	// Sigma is the standard deviation of that noise.
	Sigma float64
	// InRank marks a quantile, whose noise is a fraction of the rank.
	InRank bool
	// InCutoffs marks a column with no bounds, whose noise is a multiple of the cut-off that a release will find.
	InCutoffs bool
	// FivePercent is about how many devices a key needs to be within 5%. Zero: no number
	// is enough, or none up to the number of reports.
	FivePercent int64
}

// Forecast predicts the noise for a given number of reports, which matters
// only where devices add it. Elsewhere, pass zero.
func (c *Codec) Forecast(reports float64) Forecast { return c.ForecastOf(c.Plan.Noise(true), reports) }

// ForecastOf is Forecast for a release with some noise.
func (c *Codec) ForecastOf(noise plan.Noise, reports float64) Forecast {
	precisions := c.scheme.predict(noise, reports)
	f := Forecast{Appear: c.devicesToAppear(noise, precisions[0])}
	// A staircase without its box is taken for unrounded Gaussian noise, whose interval is a known multiple of σ.
	if noise.Box = (privacy.Staircase{}); noise.Mechanism == plan.Gaussian {
		noise.Mechanism = plan.Staircase
	}
	gaussian := c.scheme.predict(noise, reports)
	for _, o := range c.everyOutput(View{}) {
		p := precisions[o.Metric+1]
		column := ColumnForecast{Name: o.Name, InRank: o.Metric >= 0 && c.spec.metrics[o.Metric].kind == kindQuantile}
		if o.Metric >= 0 {
			m := c.spec.metrics[o.Metric]
			column.InCutoffs = ReadsNumbers(m.kind) && (m.column.unbounded || m.denominator.unbounded)
		}
		column.Noise, _ = p(ForecastDevices)
		column.Sigma, _ = gaussian[o.Metric+1](ForecastDevices)
		column.Sigma /= privacy.Z95
		needed := fewest(func(devices float64) bool {
			reach, size := p(devices)
			return devices >= float64(f.Appear) && reach <= 0.05*size*(1+1e-6) // a reach is found by bisection
		})
		// No key has more devices than there are reports.
		if reports == 0 || float64(needed) <= reports {
			column.FivePercent = needed
		}
		f.Columns = append(f.Columns, column)
	}
	return f
}

func (c *Codec) devicesToAppear(noise plan.Noise, count precision) int64 {
	threshold := float64(noise.Threshold)
	if threshold == 0 {
		return 0
	} else if noise.Box.Decay > 0 {
		return noise.Threshold + noise.Box.Beyond(0.05) - 1
	}
	const oneSided95 = 1.6448536269514722
	if s, ok := c.scheme.(sampled); ok {
		p := s.fullestCell()
		return fewest(func(devices float64) bool { return devices*p-oneSided95*math.Sqrt(devices*p*(1-p)) >= threshold })
	}
	return fewest(func(devices float64) bool {
		reach, _ := count(devices)
		return devices-reach*oneSided95/privacy.Z95 >= threshold
	})
}

// fewest returns the least number of devices that is enough, or 0 if ten billion are not.
func fewest(enough func(devices float64) bool) int64 {
	low, high := 0.0, 1.0
	for !enough(high) {
		if low, high = high, 2*high; low > 1e10 {
			return 0
		}
	}
	for high-low > 1 {
		if mid := math.Floor((low + high) / 2); enough(mid) {
			high = mid
		} else {
			low = mid
		}
	}
	return int64(high)
}
