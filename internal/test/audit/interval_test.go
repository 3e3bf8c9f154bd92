package audit

import (
	"fmt"
	"math"
	"slices"
	"testing"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/metric"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
)

// covered counts the intervals that hold the truth, once each end has moved inward by some amount.
func covered(estimates []metric.Estimate, truth, inward float64) (hits int) {
	for _, e := range estimates {
		if e.Low+inward <= truth && truth <= e.High-inward {
			hits++
		}
	}
	return hits
}

// wantIntervals wants at least 93%, and at most the given share from intervals that are shorter by spare at each end.
func wantIntervals(t *testing.T, name string, estimates []metric.Estimate, truth, spare, most float64) {
	t.Helper()
	n, hits := len(estimates), covered(estimates, truth, 0)
	t.Logf("%-10s covers %.1f%% of %d", name, 100*float64(hits)/float64(n), n)
	// Few trials cannot tell 93% from 95%, and then only a share that rules out 94.5% fails.
	if _, high := plausible(hits, n, 10); high < 0.945 || n >= 2*enoughTrials && float64(hits) < 0.93*float64(n) {
		t.Errorf("%s: the intervals cover %d of %d", name, hits, n)
	}
	shorter := covered(estimates, truth, spare)
	if low, _ := plausible(shorter, n, 10); low > most {
		t.Errorf("%s: intervals shorter by %g cover %d of %d, want at most %g", name, spare, shorter, n, most)
	}
}

func TestIntervalsCoverAtEveryEpsilonAndSize(t *testing.T) {
	statistical(t)
	const count, moments = `metricCols: {count: ["*"]}`, "metricCols: {count: [x], sum: [x], mean: [x], variance: [x]}"
	for _, c := range []struct {
		name, metrics, noise string
		epsilon              float64
		devices              int
		low                  float64
		// forced says that intervals stop at the ends of the range, or that there is less noise than one step of a sum.
		forced bool
	}{
		{"count alone", count, "least", 0.01, 10, 0, false},
		{"count alone", count, "least", 3, 10, 0, false},
		{"count alone", count, "least", 100, 10, 0, false},
		{"sum alone", "metricCols: {sum: [x]}", "least", 6, 10, 0, false},
		{"moments", moments, "least", 0.05, 5000, 0, false},
		{"moments", moments, "least", 1, 60, 0, false},
		{"moments", moments, "least", 1, 8, 0, true},
		{"moments", moments, "least", 5, 20, 0, false},
		{"moments", moments, "least", 12, 100, 0, false},
		{"moments", moments, "least", 100, 5, 0, true},
		// The sum's noise is nearly all the count's, in steps of 100,050.
		{"far from zero", moments, "least", 4, 50, 1e5, false},
		{"far from zero", moments, "least", 20, 50, 1e5, false},
		{"moments", moments, "gaussian", 0.05, 5000, 0, false},
		{"moments", moments, "gaussian", 1, 20, 0, true},
		{"moments", moments, "gaussian", 30, 20, 0, false},
		{"far from zero", moments, "gaussian", 12, 50, 1e5, false},
	} {
		t.Run(fmt.Sprintf("%s, %s noise, ε %g, %d devices", c.name, c.noise, c.epsilon, c.devices), func(t *testing.T) {
			if c.noise == "gaussian" && c.epsilon > 1 {
				slow(t)
			}
			t.Parallel()
			// The values are even over the first 60 of a range of 100.
			n, body := float64(c.devices), c.metrics
			if body != count {
				body += fmt.Sprintf(", bounds: {x: [%g, %g]}", c.low, c.low+100)
			}
			devices := fleet(c.devices, func(i int) []value.Value { return row(c.low + even(i, c.devices, 60)) })
			truths := map[string]float64{"sum_x": (c.low + 30) * n, "mean_x": c.low + 30, "variance_x": 300 * (1 - 1/(n*n))}
			trials := enoughTrials
			if *full {
				trials *= 10
			}
			table := collect(compile(body, fmt.Sprintf("centralDP: {epsilon: %g, noise: %s}", c.epsilon, c.noise)), devices, seeded(1)).results(trials, metric.View{})
			for _, name := range table.Estimates {
				truth, fine := truths[name]
				switch estimates := column(table, name); {
				case !fine:
					wantIntervals(t, name, estimates, n, 1, 0.95)
				case name == "sum_x" && c.low > 0:
					wantIntervals(t, name, estimates, truth, c.low+50, 0.955)
				case c.forced && (name != "sum_x" || c.epsilon == plan.MaxEpsilon):
					wantIntervals(t, name, estimates, truth, 0, 1)
				default:
					wantIntervals(t, name, estimates, truth, 0, 0.96)
				}
			}
		})
	}
}

// A quantile's interval is whole buckets, so only a CDF's can be held to 95% from above.
func TestIntervalsOfDistributionsCover(t *testing.T) {
	statistical(t)
	for _, c := range []struct {
		quantiles, noise string
		epsilon          float64
		devices, trials  int
	}{
		{"method: flat, buckets: 2", "least", 1, 200, enoughTrials},
		{"method: flat, buckets: 10", "least", 0.05, 10_000, enoughTrials},
		{"method: flat, buckets: 10", "least", 1, 60, enoughTrials},
		{"method: flat, buckets: 10", "least", 6, 60, enoughTrials},
		{"method: flat, buckets: 10", "least", 12, 60, enoughTrials},
		{"method: flat, buckets: 2", "gaussian", 5, 200, enoughTrials / 2},
		{"method: flat, buckets: 4", "gaussian", 30, 60, enoughTrials / 2},
		{"method: tree", "least", 1, 100, 50},
		{"method: tree", "least", 40, 5000, 50},
	} {
		t.Run(fmt.Sprintf("%s, %s noise, ε %g, %d devices", c.quantiles, c.noise, c.epsilon, c.devices), func(t *testing.T) {
			slowIf(t, c.noise, "gaussian")
			t.Parallel()
			if *full {
				c.trials *= 10
			}
			codec := compile(bounded+"metricCols: {quantile: [x]}, quantiles: {at: [0.33], "+c.quantiles+"}", fmt.Sprintf("centralDP: {epsilon: %g, noise: %s}", c.epsilon, c.noise))
			r := collect(codec, fleet(c.devices, func(i int) []value.Value { return row(even(i, c.devices, 100)) }), seeded(1))
			truth := even(int(math.Ceil(0.33*float64(c.devices)))-1, c.devices, 100)
			wantIntervals(t, "p33_x", column(r.results(c.trials, metric.View{}), "p33_x"), truth, 0, 1)
			if c.quantiles == "method: tree" {
				return
			}
			table := r.results(c.trials, metric.View{CDF: "x"})
			edge, _ := table.Rows[0].Key[0].Number()
			wantIntervals(t, "cdf_x", column(table, "cdf_x")[:c.trials], edge/100, 1/float64(c.devices), 0.955)
		})
	}
}

func TestAHistogramsTotalImprovesTheCountOfItsValues(t *testing.T) {
	statistical(t)
	// A third of the devices have NULL, so the device count is another quantity.
	devices := slices.Concat(fleet(1000, func(i int) []value.Value { return row(even(i, 1000, 100)) }), slices.Repeat([]device{{{{}}}}, 500))
	for _, m := range theories {
		c := compile(bounded+"metricCols: {count: [x], mean: [x], quantile: [x]}, quantiles: {method: flat, buckets: 2}", m.privacy)
		noise := c.Plan.Noise(true)
		// The count's own noise, and that of two buckets, weighted by their precision and then rounded.
		own, buckets := noise.Blocks[0].Sigma, noise.Blocks[2].Sigma*math.Sqrt2
		pooled := math.Sqrt(1/(1/square(own)+1/square(buckets)) + 1.0/12)
		table := collect(c, devices, seeded(1)).results(3*enoughTrials, metric.View{})
		t.Run(m.name, func(t *testing.T) {
			expected{"devices", 1500, noise.DeviceSigma}.check(t, column(table, "devices"))
			expected{"count_x", 1000, pooled}.check(t, column(table, "count_x"))
			wantIntervals(t, "mean_x", column(table, "mean_x"), 50, 0, 0.96)
			squares := 0.0
			for _, e := range column(table, "count_x") {
				squares += square(e.Value-1000) / (3 * enoughTrials)
			}
			// Chance moves the measured error by 1% of itself.
			if got, forecast := math.Sqrt(squares), c.Forecast(0).Columns[1].Sigma; !(got < 0.97*own && pooled < 0.91*own && math.Abs(forecast/pooled-1) < 0.01) {
				t.Errorf("the error is %.2f, theory has %.2f and the forecast %.2f; the count alone has %.2f", got, pooled, forecast, own)
			}
		})
	}
}
