package audit

import (
	"fmt"
	"math"
	"slices"
	"testing"

	"github.com/pawpaw-fa/pawpaw/internal/recipe/metric"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
)

func holding(values ...float64) []device {
	return fleet(len(values), func(i int) []value.Value { return row(values[i]) })
}

func TestWholeNumbersHaveWholeQuantiles(t *testing.T) {
	for _, method := range []string{"method: flat, buckets: 5", "method: flat", "method: tree", "method: tree, scale: log"} {
		r := collect(compile("metricCols: {quantile: [x]}, bounds: {x: [0, 5]}, wholeNumbers: [x], quantiles: {at: [0, 0.5, 0.8, 1], "+method+"}", noDP), holding(4, 4, 4, 5, 0), seeded(1))
		wantRows(t, r.result(metric.View{}), "[]: 5 0 4 4 5")
		wantRows(t, r.result(metric.View{CDF: "x"}), "[1]: 0.2", "[2]: 0.2", "[3]: 0.2", "[4]: 0.2", "[5]: 0.8", "[6]: 1")
	}
}

func TestWholeNumbersMoveNoMean(t *testing.T) {
	table, _ := exact("metricCols: {mean: [x], quantile: [x]}, bounds: {x: [0, 5]}, wholeNumbers: [x], quantiles: {at: [0.5]}", holding(3.5, 3.5)...)
	wantRows(t, table, "[]: 2 3.5 4")
}

func TestWholeQuantilesAndBucketsAgreeWithSorting(t *testing.T) {
	rng := seeded(5)
	for range 150 {
		low, span := float64(rng.IntN(3)*rng.IntN(50)), math.Ceil(math.Pow(10, 7*rng.Float64()))
		values := make([]float64, 30)
		for i := range values {
			values[i] = low + math.Round(span*math.Pow(rng.Float64(), 3))
		}
		values[0] = low + span
		slices.Sort(values)
		body := fmt.Sprintf("metricCols: {quantile: [x], histogram: [x]}, bounds: {x: [%.0f, %.0f]}, wholeNumbers: [x], quantiles: {at: [0, 0.25, 0.5, 1], method: %s, scale: %s, buckets: %d}",
			low, low+span, []string{"flat", "tree"}[rng.IntN(2)], []string{"linear", "log"}[rng.IntN(2)], 2+rng.IntN(200))
		r := collect(compile(body, noDP), holding(values...), rng)
		for i, e := range r.result(metric.View{}).Rows[0].Estimates[1:] {
			want := values[[]int{0, 7, 14, 29}[i]]
			if e.Value != math.Round(e.Value) || e.Low > min(want, e.Value) || e.High < max(want, e.Value) || span == 1 && e.Low != e.High {
				t.Fatalf("%s: quantile %d is %+v, want %v", body, i, e, want)
			}
		}
		next := int64(low)
		for _, b := range r.result(metric.View{Histogram: "x"}).Rows {
			from, below := b.Key[0].Int(), b.Key[1].Int()
			start, _ := slices.BinarySearch(values, float64(from))
			end, _ := slices.BinarySearch(values, float64(below))
			if from != next || below <= from || b.Estimates[0].Value != float64(end-start) {
				t.Fatalf("%s: after %d comes %+v, which has %d values", body, next, b, end-start)
			}
			next = below
		}
		if next != int64(low+span)+1 {
			t.Fatalf("%s: the buckets end at %d", body, next)
		}
	}
}

func TestAHistogramIsShownAloneOrWhenAskedFor(t *testing.T) {
	const settings = "bounds: {x: [0, 10]}, quantiles: {buckets: 2}"
	devices := holding(-3, 4.9, 5, 10, 99, math.NaN())
	alone, _ := exact("metricCols: {histogram: [x]}, "+settings, devices...)
	if wantRows(t, alone, "[0 5]: 2", "[5 10]: 3"); fmt.Sprint(alone.Dimensions, alone.Estimates) != "[x_from x_below] [histogram_x]" {
		t.Errorf("the columns are %v and %v", alone.Dimensions, alone.Estimates)
	}
	beside := collect(compile("metricCols: {count: [x], histogram: [x]}, "+settings, noDP), devices, seeded(1))
	wantRows(t, beside.result(metric.View{}), "[]: 6 5")
	wantRows(t, beside.result(metric.View{Histogram: "X"}), "[0 5]: 2", "[5 10]: 3")
	wantRows(t, beside.result(metric.View{CDF: "x"}), "[5]: 0.4", "[10]: 1")
	_, err := beside.Header(metric.View{Histogram: "y"})
	pawtest.WantError(t, err, `"y" has no histogram`)
}

// wantCoverage fails unless the hits could come from a chance between 93% and most.
func wantCoverage(t *testing.T, what string, hits, n int, most float64) {
	t.Helper()
	if low, high := plausible(hits, n, 30); high < 0.93 || low > most {
		t.Errorf("%s: %d of %d intervals hold the truth", what, hits, n)
	}
}

func TestBucketsIntervalsHoldTheirCounts(t *testing.T) {
	statistical(t)
	const buckets, each = 50, 60
	devices := fleet(buckets*each, func(i int) []value.Value { return row(float64(i % buckets)) })
	for privacy, trials := range map[string]int{"centralDP: {epsilon: 1}": 100, "centralDP: {epsilon: 1, noise: gaussian}": 100, "localDP: {epsilon: 4}": 30} {
		c, rng, hits := compile("metricCols: {histogram: [x]}, bounds: {x: [0, 49]}, wholeNumbers: [x]", privacy), seeded(2), 0
		r := collect(c, devices, rng)
		for range trials {
			if c.Plan.Noise(true).DeviceSigma == 0 {
				r = collect(c, devices, rng)
			}
			for _, e := range column(r.result(metric.View{}), "histogram_x") {
				if e.Low <= each && each <= e.High {
					hits++
				}
			}
		}
		wantCoverage(t, privacy, hits, trials*buckets, 0.975)
	}
}
