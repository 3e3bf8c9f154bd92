package audit

import (
	"math"
	"slices"
	"strings"
	"testing"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/metric"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	planv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/plan/v1"
)

var overK = metric.View{Rollup: []string{"K"}}

// addUp decodes the sum of some releases, as of a repeating query's windows.
func addUp(c *metric.Codec, view metric.View, releases ...*planv1.Histogram) *metric.Table {
	reader := pawtest.Must(c.NewReader(view))
	for _, h := range releases {
		if _, _, err := reader.Add(c, h); err != nil {
			panic(err)
		}
	}
	return pawtest.Must(reader.Table())
}

func TestASubtotalIsWhatAQueryWithoutTheDimensionGives(t *testing.T) {
	const metrics = "metricCols: {count: ['*', x], sum: [x, y], mean: [x, y], variance: [x], quantile: [x], distinct: [x], histogram: [x], ratio: {r: [x, y]}}, " +
		"bounds: {x: [0, 100]}, maxRowsPerKey: 2"
	keyed, whole, rng := compile("dimensionCols: [k], "+metrics, noDP), compile(metrics, noDP), seeded(1)
	// The query's id salts the sketch, so with two ids its values would collide differently.
	whole.Recipe.QueryId = keyed.Recipe.GetQueryId()
	whole = pawtest.Must(metric.New(whole.Recipe, whole.Plan.Privacy))
	var with, without []device
	for range 60 {
		k := float64(rng.IntN(4))
		x, y := math.Floor(k*10+60*rng.Float64()), float64(rng.IntN(9))
		with, without = append(with, device{row(k, x, y)}), append(without, device{row(x, y)})
	}
	noise := keyed.Plan.Noise(true)
	windows := []*planv1.Histogram{collect(keyed, with[:25], rng).release(noise), collect(keyed, with[25:], rng).release(noise)}
	for _, view := range []metric.View{{}, {Histogram: "x"}, {CDF: "x"}} {
		want := collect(whole, without, rng).result(view)
		view.Rollup = overK.Rollup
		got := addUp(keyed, view, windows...)
		if !slices.Equal(got.Dimensions, want.Dimensions) || len(got.Rows) != len(want.Rows) || got.Rows[0].Keys != 8 || got.Rows[0].Repeats != 2 {
			t.Fatalf("%+v: got %v and %d rows, the first %+v", view, got.Dimensions, len(got.Rows), got.Rows[0])
		}
		for i, r := range want.Rows {
			for j, w := range r.Estimates {
				if g := got.Rows[i].Estimates[j]; g.Value != w.Value || g.Low != w.Low || g.High != w.High {
					t.Fatalf("%s of %v: got %+v, want %+v", want.Estimates[j], r.Key, g, w)
				}
			}
		}
	}
}

// Intervals that ignored the number of keys would hold the truth about half the time.
func TestIntervalsOfSubtotalsHoldTheTruth(t *testing.T) {
	statistical(t)
	const keys, n = "dimensionCols: [k], domain: {k: {from: 0, to: 3}}, bounds: {x: [0, 4]}, ", 400
	truth := map[string]float64{"devices": n, "sum_x": 2 * n, "mean_x": 2, "variance_x": 1, "histogram_x": n / 2, "cdf_x": 0.5}
	devices := fleet(n, func(i int) []value.Value { return row(float64(i/2%4), float64(1+i%2*2)) })
	for _, c := range []struct {
		body, privacy string
		view          metric.View
		// most is the greatest right share of intervals that hold the truth.
		most float64
	}{
		{"metricCols: {sum: [x], mean: [x], variance: [x]}", epsilonOne, metric.View{}, 0.97},
		{"metricCols: {sum: [x]}", "centralDP: {epsilon: 1, noise: gaussian}", metric.View{}, 0.97},
		{"metricCols: {histogram: [x]}, quantiles: {buckets: 2}", epsilonOne, metric.View{}, 0.98},
		{"metricCols: {histogram: [x]}, quantiles: {buckets: 2}", epsilonOne, metric.View{CDF: "x"}, 0.98},
		{"metricCols: {histogram: [x]}, quantiles: {buckets: 2}", "localDP: {epsilon: 3}", metric.View{}, 0.97},
		{"metricCols: {sum: [x]}", "distributedDP: {epsilon: 1, minReports: 200}", metric.View{}, 0.98},
	} {
		codec, rng := compile(keys+c.body, c.privacy), seeded(2)
		c.view.Rollup = overK.Rollup
		trials, onDevices := 300, !strings.HasPrefix(c.privacy, "central")
		if onDevices {
			trials = 100
		}
		if *full {
			trials *= 10
		}
		noise, missed := codec.Plan.Noise(true), map[string]int{}
		var first, second *run
		var table *metric.Table
		for range trials {
			if first == nil || onDevices {
				first, second = collect(codec, devices[:n/2], rng), collect(codec, devices[n/2:], rng)
			}
			table = addUp(codec, c.view, first.release(noise), second.release(noise))
			for i, name := range table.Estimates {
				if e := table.Rows[0].Estimates[i]; !(e.Low <= truth[name] && truth[name] <= e.High) {
					missed[name]++
				}
			}
		}
		t.Logf("%s: of %d, these miss: %v", c.privacy, trials, missed)
		for _, name := range table.Estimates {
			hits := trials - missed[name]
			if low, high := plausible(hits, trials, 1); high < 0.95 || low > c.most {
				t.Errorf("%s under %s: %d of %d intervals hold the truth", name, c.privacy, hits, trials)
			}
		}
	}
}

func TestASubtotalLacksWhatTheThresholdHides(t *testing.T) {
	devices := fleet(330, func(i int) []value.Value { return row(float64(i / 300)) })
	for _, privacy := range []string{"noDP: {}", "localDP: {epsilon: 10}", "distributedDP: {epsilon: 10, minReports: 330}"} {
		c := compile("dimensionCols: [k], domain: {k: [0, 1]}", privacy+", kAnonThreshold: 100")
		h := collect(c, devices, seeded(1)).release(c.Plan.Noise(true))
		if shown, sum := addUp(c, metric.View{}, h).Rows, addUp(c, overK, h).Rows; len(shown) != 1 || sum[0].Estimates[0] != shown[0].Estimates[0] {
			t.Errorf("%s: the keys are %+v, and their subtotal %+v", privacy, shown, sum)
		}
	}
}

// Each key has a full bucket, and one whose few devices the threshold hides. The sum has no empty bucket, and must still allow for those.
func TestASampledSubtotalAllowsForEachHiddenBucket(t *testing.T) {
	c := compile("dimensionCols: [k], metricCols: {histogram: [x]}, bounds: {x: [0, 2]}, quantiles: {buckets: 2}", "sampleAndThreshold: {epsilon: 1}")
	h := collect(c, fleet(8000, func(i int) []value.Value { return row(float64(i%2), float64((i%2+min(i/20, 1))%2)) }), seeded(1)).release(c.Plan.Noise(true))
	keys, sums := column(addUp(c, metric.View{}, h), "histogram_x"), column(addUp(c, overK, h), "histogram_x")
	for i, sum := range sums {
		if a, b := keys[i], keys[2+i]; a.Value*b.Value != 0 || sum.Value != a.Value+b.Value || math.Abs(sum.High-a.High-b.High) > 1e-6 {
			t.Errorf("%+v and %+v add up to %+v", a, b, sum)
		}
	}
}

func TestNoisySketchesAreNotAddedUp(t *testing.T) {
	c := compile("dimensionCols: [k], domain: {k: [0, 1]}, metricCols: {distinct: [x]}", epsilonOne)
	if e := column(collect(c, nil, seeded(1)).result(overK), "distinct_x")[0]; !math.IsNaN(e.Value) {
		t.Errorf("got %+v", e)
	}
}

func TestWindowsWithDifferentNoiseAndCutoffsAddUp(t *testing.T) {
	c := compile("metricCols: {sum: [x]}", epsilonOne)
	at := func(x float64, m planv1.Mechanism) *planv1.Histogram {
		return collect(c, fleet(1000, func(int) []value.Value { return row(x) }), seeded(1)).release(c.Plan.NoiseOf(m, 1, true))
	}
	large, small := at(1000, plan.FirstGaussian), at(1, plan.Staircase)
	alone, both := addUp(c, metric.View{}, large), addUp(c, metric.View{}, large, small)
	e := column(both, "sum_x")[0]
	if reach := e.High - e.Value; both.Cutoffs[0] != alone.Cutoffs[0] || math.Abs(e.Value-1_001_000) > 7*reach || reach <= column(alone, "sum_x")[0].High-column(alone, "sum_x")[0].Value {
		t.Errorf("got %+v with %v, and alone %+v", e, both.Cutoffs, alone)
	}
}

func TestOnlyWhatIsMostlyNoiseLacksEnoughData(t *testing.T) {
	const keys = "dimensionCols: [k], domain: {k: [0, 1]}, "
	null := math.NaN()
	for _, c := range []struct {
		body, privacy string
		x, y          float64
		// want has a 1 for each estimate of the full key that is flagged, and then for its row.
		want string
	}{
		{"metricCols: {count: [x], sum: [x], mean: [x], variance: [x]}, bounds: {x: [-1, 1]}", epsilonOne, 0, 0, "00000 0"},
		{"metricCols: {count: [x], sum: [x]}, bounds: {x: [0, 1]}", epsilonOne, null, 0, "000 0"},
		{"metricCols: {mean: [x], variance: [x], quantile: [x]}, bounds: {x: [0, 1]}, quantiles: {at: [0.5]}", epsilonOne, null, 0, "0111 1"},
		{"metricCols: {ratio: {r: [x, y]}}, bounds: {x: [0, 1], y: [0, 1]}", epsilonOne, 0, 1, "00 0"},
		{"metricCols: {sum: [x], ratio: {r: [x, y]}}, bounds: {x: [0, 1], y: [0, 1]}", epsilonOne, 1, 0, "001 0"},
		{"metricCols: {sum: [x], mean: [x]}", epsilonOne, 5, 0, "000 0"},
		{"metricCols: {sum: [x], mean: [x]}", epsilonOne, null, 0, "011 1"},
		{"metricCols: {histogram: [x]}, bounds: {x: [0, 1]}", epsilonOne, 1, 0, "0 0"},
		{"metricCols: {mean: [x]}, bounds: {x: [0, 1]}", "localDP: {epsilon: 3}", 1, 0, "00 0"},
		{"metricCols: {mean: [x]}, bounds: {x: [0, 1]}", "distributedDP: {epsilon: 1, minReports: 2000}", 1, 0, "00 0"},
		{"metricCols: {quantile: [x]}, bounds: {x: [0, 1]}, quantiles: {at: [0.5], method: flat, buckets: 4}", "sampleAndThreshold: {epsilon: 1}", 1, 0, "00 0"},
		{"metricCols: {histogram: [x]}, bounds: {x: [0, 1]}", noDP, null, 0, "0 0"},
	} {
		codec := compile(keys+c.body, c.privacy)
		r := collect(codec, fleet(2000, func(int) []value.Value { return row(0, c.x, c.y)[:len(codec.Inputs())] }), seeded(1))
		for _, line := range addUp(codec, metric.View{}, r.unnoised()).Rows {
			got, digit := "", map[bool]string{false: "0", true: "1"}
			for _, e := range line.Estimates {
				got += digit[e.NotEnoughData]
			}
			want := c.want
			if line.Key[0] != value.Int(0) && c.privacy != noDP {
				want = strings.ReplaceAll(want, "0", "1") // no device has this key
			}
			if got += " " + digit[line.NotEnoughData()]; got != want {
				t.Errorf("%s under %s, %v: got %s, want %s", c.body, c.privacy, line.Key, got, want)
			}
		}
	}
}
