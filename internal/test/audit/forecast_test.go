package audit

import (
	"math"
	"slices"
	"testing"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/privacy"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/metric"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	planv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/plan/v1"
	"github.com/pawpaw-fa/pawpaw/query"
)

// The forecast gives half the width of an interval, and other tests show that the intervals hold.
func TestForecastMatchesMeasuredIntervals(t *testing.T) {
	statistical(t)
	const n, trials = metric.ForecastDevices, 9
	const flat = bounded + "metricCols: {quantile: [x]}, quantiles: {method: flat, buckets: 4, at: [0.5]}"
	devices := fleet(n, func(i int) []value.Value { return row(even(i, n, 100)) })
	for _, q := range [][2]string{
		{bounded + "metricCols: {count: [x], sum: [x], mean: [x], variance: [x]}", centralDP},
		{"metricCols: {distinct: [x]}", centralDP},
		{flat, centralDP},
		{bounded + "metricCols: {count: [x], sum: [x], mean: [x], variance: [x]}", gaussianDP},
		{flat, gaussianDP},
		{bounded + "metricCols: {count: [x], mean: [x]}", "localDP: {epsilon: 2}"},
		{flat, "localDP: {epsilon: 2}"},
		{"metricCols: {count: [x]}", "sampleAndThreshold: {epsilon: 1}"},
		{flat, "sampleAndThreshold: {epsilon: 1}"},
		{bounded + "metricCols: {sum: [x], mean: [x]}", "distributedDP: {epsilon: 0.5, minReports: 800}"},
	} {
		c, rng := compile(q[0], q[1]), seeded(2)
		reaches := map[string][]float64{}
		forecast := c.Forecast(n)
		for range trials {
			r := collect(c, devices, rng)
			table := r.result(metric.View{})
			for _, f := range forecast.Columns {
				e := column(table, f.Name)[0]
				if f.InRank {
					e = column(r.result(metric.View{CDF: "x"}), "cdf_x")[1]
				}
				reaches[f.Name] = append(reaches[f.Name], (e.High-e.Low)/2)
			}
		}
		for _, f := range forecast.Columns {
			// One width varies by under 4% of itself, so the median of nine is far within 15%.
			slices.Sort(reaches[f.Name])
			if got := reaches[f.Name][trials/2]; !(math.Abs(got/f.Noise-1) <= 0.15) {
				t.Errorf("%s, %s: the forecast is ±%.4g, and results have ±%.4g", q[1], f.Name, f.Noise, got)
			}
		}
	}
}

func TestForecastTellsWhenAKeyAppears(t *testing.T) {
	statistical(t)
	const trials = 1000
	for _, q := range [][2]string{
		{"dimensionCols: [k], metricCols: {count: [x]}", centralDP},
		{"dimensionCols: [k], metricCols: {count: [x]}", gaussianDP},
		{"dimensionCols: [k], metricCols: {count: [x]}", centralDP + ", kAnonThreshold: 100"},
		{"dimensionCols: [k], metricCols: {count: [x]}", "sampleAndThreshold: {epsilon: 1}"},
	} {
		c, rng := compile(q[0], q[1]), seeded(3)
		devices := slices.Repeat([]device{{row(1, 1)}}, int(c.Forecast(0).Appear))
		appeared, noise := 0, c.Plan.Noise(true)
		var next func() *planv1.Histogram
		for range trials {
			if next == nil || noise.DeviceSigma == 0 { // the devices toss the coins
				next = collect(c, devices, rng).sum.Releases(noise)
			}
			appeared += len(next().GetBuckets())
		}
		// Whole devices make the true chance 95% to 98%.
		if low, high := plausible(appeared, trials, 1); high < 0.95 || low > 0.98 {
			t.Errorf("%s: a key of %d devices appeared %d times of %d", q[1], len(devices), appeared, trials)
		}
	}
}

func TestForecastCountsEachSampledBucket(t *testing.T) {
	c := compile("metricCols: {quantile: [x]}, bounds: {x: [0, 100]}, quantiles: {method: flat, buckets: 20}", "sampleAndThreshold: {epsilon: 1}")
	// Each of the 20 buckets needs 36 sampled devices.
	if f, least := c.Forecast(0), int64(20*36/privacy.SampleRate(1)); f.Appear < least || f.Columns[1].FivePercent < least || f.Columns[1].Noise != 0.5 {
		t.Errorf("got %+v, want at least %d devices", f, least)
	}
}

func TestForecastOfFivePercent(t *testing.T) {
	// The noise is within ±3 and ±9.997.
	for privacy, want := range map[string]int64{centralDP: 60, gaussianDP: 200} {
		if got := compile(`metricCols: {count: ["*"]}`, privacy).Forecast(0).Columns[1].FivePercent; got != want {
			t.Errorf("%s: the noise is 5%% of %d devices, got %d", privacy, want, got)
		}
	}
	if got := compile("dimensionCols: [k], domain: {k: [a, b]}", "localDP: {epsilon: 1}").Forecast(500).Columns[0].FivePercent; got != 0 {
		t.Errorf("no key of 500 reports is within 5%%, got %d devices", got)
	}
}

// lastForecast returns the forecast of a query's last column.
func lastForecast(c *metric.Codec) metric.ColumnForecast {
	columns := c.Forecast(0).Columns
	return columns[len(columns)-1]
}

// These are the manual's figures, from files that state nothing but their question and ε.
func TestTheNoiseOfAQueryWithDefaultSettings(t *testing.T) {
	statistical(t)
	const n, bounds = metric.ForecastDevices, "\n  bounds: {x: [0, 100]}"
	open := func(lines, noise string) *metric.Codec {
		file := "query:\n  onDeviceQuery: SELECT k, x FROM t\n  " + lines + "\nprivacy:\n  centralDP: {epsilon: 1" + noise + "}\n"
		return pawtest.Must(metric.Open(pawtest.Must(pawtest.Must(query.Parse("q.yaml", []byte(file))).Compile("CREATE TABLE t (k TEXT, x REAL)"))))
	}
	devices := fleet(n, func(i int) []value.Value { return row(even(i, n, 100)) })
	for _, q := range []struct {
		metrics            string
		truth, unit, sigma float64
		threshold          int64
	}{
		{`metricCols: {count: ["*"]}`, n, 1, 1.36, 20},
		{"metricCols: {sum: [x]}" + bounds, 50 * n, 100, 2.01, 22},
		{"metricCols: {mean: [x]}" + bounds, 50, 50.0 / n, 2.58, 24},
	} {
		c := open(q.metrics, "")
		f := lastForecast(c)
		if got := f.Sigma / q.unit; c.Plan.Mechanism() != plan.Staircase || !(math.Abs(got-q.sigma) < 0.0051) {
			t.Errorf("%s: %v has σ %.3f, want %v", f.Name, c.Plan.Mechanism(), got, q.sigma)
		}
		t.Run(f.Name, func(t *testing.T) {
			estimates := column(collect(c, devices, seeded(1)).results(2*enoughTrials, metric.View{}), f.Name)
			expected{f.Name, q.truth, f.Sigma}.check(t, estimates)
		})
		if got := open("dimensionCols: [k]\n  "+q.metrics, "").Plan.Noise(true).Threshold; got != q.threshold {
			t.Errorf("%s: open keys have the threshold %d, want %d", f.Name, got, q.threshold)
		}
	}
	const tree = "metricCols: {quantile: [x]}" + bounds
	if ratio := lastForecast(open(tree, "")).Sigma / lastForecast(open(tree, ", noise: gaussian")).Sigma; !(ratio <= 0.6) {
		t.Errorf("tree quantiles have %.3f times the Gaussian's error", ratio)
	}
}

func TestForecastOfSigmaMatchesMeasuredNoise(t *testing.T) {
	statistical(t)
	const n = metric.ForecastDevices
	devices := fleet(n, func(i int) []value.Value { return row(even(i, n, 100)) })
	truths := map[string]float64{"devices": n, "count_x": n, "sum_x": 50 * n, "mean_x": 50, "variance_x": 100.0 * 100 / 12}
	for _, m := range theories {
		c := compile(bounded+"metricCols: {count: [x], sum: [x], mean: [x], variance: [x]}", m.privacy)
		table := collect(c, devices, seeded(1)).results(enoughTrials, metric.View{})
		t.Run(m.name, func(t *testing.T) {
			for _, f := range c.Forecast(0).Columns {
				expected{f.Name, truths[f.Name], f.Sigma}.check(t, column(table, f.Name))
			}
		})
	}
}
