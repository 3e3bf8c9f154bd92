package audit

import (
	"compress/gzip"
	"encoding/csv"
	"math"
	"os"
	"slices"
	"testing"

	"github.com/pawpaw-fa/pawpaw/internal/recipe/metric"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
)

// middle sorts errors and returns their median.
func middle(errors []float64) float64 {
	slices.Sort(errors)
	return errors[len(errors)/2]
}

// At its worst position a rank has σ = 10.5·√5.7 = 25 devices. It is a sum of many Laplace draws, so one
// release misses 0.2% there with chance 4e-4. Four of seven do with chance 1e-12.
func TestTreeQuantilesAreWithinAFifthOfAPercentInRank(t *testing.T) {
	slow(t)
	statistical(t)
	const n = 50_000
	releases := 7
	if *full {
		releases = 201
	}
	var view metric.View
	for percent := 1.0; percent < 100; percent++ {
		view.Quantiles = append(view.Quantiles, percent/100)
	}
	rng, latencies := seeded(4), make([]float64, n)
	for i := range latencies {
		latencies[i] = min(80*math.Exp(0.7*rng.NormFloat64()), 2000)
	}
	slices.Sort(latencies)
	for _, scale := range []string{"linear", "log"} {
		c := compile("metricCols: {quantile: [x]}, bounds: {x: [0, 2000]}, quantiles: {scale: "+scale+"}", centralDP)
		r := collect(c, fleet(n, func(i int) []value.Value { return row(latencies[i]) }), rng)
		errors := make([][]float64, len(view.Quantiles))
		for range releases {
			for i, e := range r.result(view).Rows[0].Estimates[1:] {
				below, _ := slices.BinarySearch(latencies, e.Value)
				errors[i] = append(errors[i], math.Abs(float64(below)/n-view.Quantiles[i]))
			}
		}
		for i, rank := range view.Quantiles {
			if got := middle(errors[i]); got > 0.002 {
				t.Errorf("%s scale: quantile %g is off by %.3f%% in rank", scale, rank, 100*got)
			}
		}
		all := slices.Concat(errors...)
		t.Logf("%s scale: median rank error %.3f%%, worst %.3f%%, of %d", scale, 100*middle(all), 100*slices.Max(all), len(all))
	}
}

// The standard error is 1.6%, so one sketch misses 8% with chance 1e-6. Two of three do with chance 3e-12.
func TestDistinctUsersOfRealDataAreWithinEightPercent(t *testing.T) {
	statistical(t)
	file := pawtest.Must(os.Open(pawtest.Testdata(t, "data/badges.csv.gz")))
	defer file.Close()
	records := pawtest.Must(csv.NewReader(pawtest.Must(gzip.NewReader(file))).ReadAll())
	at, users := slices.Index(records[0], "UserId"), map[string]bool{}
	devices := fleet(len(records)-1, func(i int) []value.Value {
		users[records[i+1][at]] = true
		return []value.Value{value.Text(records[i+1][at])}
	})
	errors := make([]float64, 3)
	if *full {
		errors = make([]float64, 51)
	}
	for i := range errors {
		c := compile("metricCols: {distinct: [x]}", "centralDP: {epsilon: 2}")
		e := column(collect(c, devices, seeded(5)).result(metric.View{}), "distinct_x")[0]
		errors[i] = math.Abs(e.Value/float64(len(users)) - 1)
	}
	t.Logf("%d users on %d devices: median error %.1f%%, worst %.1f%%, of %d; theory's standard error %.2f%%", len(users), len(devices),
		100*middle(errors), 100*slices.Max(errors), len(errors), 100*sketchError(float64(len(users)), 1.8)/float64(len(users)))
	if got := middle(errors); got > 0.08 {
		t.Errorf("the count is off by %.1f%%", 100*got)
	}
}
