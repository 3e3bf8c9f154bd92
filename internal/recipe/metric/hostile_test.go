package metric

import (
	"math"
	"math/rand/v2"
	"testing"

	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
	recipev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/recipe/v1"
)

func pick[T any](rng *rand.Rand, of ...T) T { return of[rng.IntN(len(of))] }

func extremeRecipe(rng *rand.Rand) *recipev1.Recipe {
	r := &recipev1.Recipe{
		Profile:          pick(rng, 0, 0, recipev1.Profile_PROFILE_ALONE, recipev1.Profile_PROFILE_COMPANION),
		MaxKeysPerDevice: pick[uint32](rng, 1, 1, 3), MaxRowsPerKey: pick[uint32](rng, 1, 1, 5, MaxRowsPerKey), SampleRate: 1,
		Quantiles:    &recipev1.Quantiles{At: []float64{0.5}, LogScale: rng.IntN(3) == 0, FlatBuckets: pick[uint32](rng, 0, 2, 7, MaxFlatBuckets), HistogramBuckets: pick[uint32](rng, 2, 7, MaxFlatBuckets)},
		WholeNumbers: pick(rng, nil, nil, []string{"x"}, []string{"x", "y"}),
	}
	switch rng.IntN(3) {
	case 0:
		r.Dimensions, r.MaxKeyBytes = []*recipev1.Dimension{{Column: "k"}}, 16
	case 1:
		r.Dimensions = []*recipev1.Dimension{{Column: "k", Range: &recipev1.Range{To: pick[int64](rng, 2, 300)}}}
	}
	for _, name := range []string{"x", "y"} {
		ends := pick(rng, [2]float64{0, 1}, [2]float64{-maxBound, maxBound}, [2]float64{maxBound - 2, maxBound}, [2]float64{-maxBound, 1 - maxBound}, [2]float64{0, minRange},
			[2]float64{5e-324, 1}, [2]float64{5e-324, maxBound}, [2]float64{-7, -3}, [2]float64{0, 4097}, [2]float64{0, math.Inf(1)}, [2]float64{math.NaN(), 1})
		if rng.IntN(4) > 0 {
			r.Bounds = append(r.Bounds, &recipev1.Bounds{Column: name, Low: ends[0], High: ends[1]})
		}
	}
	for range 1 + rng.IntN(3) {
		switch kind := pick(rng, Aggregations...); kind {
		case kindRatio:
			r.Metrics = append(r.Metrics, &recipev1.Metric{Aggregation: kind, Name: "r", Column: "x", Denominator: "y"})
			if rng.IntN(2) == 0 {
				r.Metrics = append(r.Metrics, &recipev1.Metric{Aggregation: kindVariance, Column: "x"}, &recipev1.Metric{Aggregation: kindVariance, Column: "y"})
			}
		default:
			r.Metrics = append(r.Metrics, &recipev1.Metric{Aggregation: kind, Column: pick(rng, "x", "x", "y")})
		}
	}
	return r
}

// A report that broke its shape would be sent empty or not at all, because of what the rows hold.
func TestNoRowsBreakTheShapeOfAnExtremeRecipe(t *testing.T) {
	values := []value.Value{{}, value.Text("a"), value.Text("a key that is far too long"), value.Int(0), value.Int(1), value.Int(2), value.Int(math.MinInt64), value.Int(math.MaxInt64)}
	for _, x := range []float64{math.NaN(), math.Inf(1), math.MaxFloat64, maxBound, 5e-324, minRange, 0.5, 4096.5, 0} {
		values = append(values, value.Real(x), value.Real(-x))
	}
	rng, models, accepted := rand.New(rand.NewPCG(1, 1)), samples(), 0
	for range 1500 {
		recipe, privacy := extremeRecipe(rng), pick(rng, models[0], models[1], pick(rng, models...)).Plan.Privacy
		c, err := New(recipe, privacy)
		if err != nil {
			continue
		}
		accepted++
		for _, n := range []int{0, 1, 7, 60} {
			rows, few := make([][]value.Value, n), pick(rng, values, []value.Value{value.Int(1), pick(rng, values...)})
			for i := range rows {
				for range c.Inputs() {
					rows[i] = append(rows[i], pick(rng, few...))
				}
			}
			if payload, _, err := c.Encode(rows, rng); err != nil || len(payload) != c.Plan.PayloadSize() {
				t.Fatalf("%v under %v gives %d bytes and %v for %v", recipe, privacy.GetModel(), len(payload), err, rows)
			}
		}
	}
	if accepted < 300 {
		t.Errorf("only %d recipes were accepted", accepted)
	}
}
