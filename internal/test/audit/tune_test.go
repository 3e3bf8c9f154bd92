package audit

import (
	"cmp"
	"fmt"
	"maps"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/pawpaw-fa/pawpaw/internal/dryrun/simulate"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/metric"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/tune"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
	recipev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/recipe/v1"
	"github.com/pawpaw-fa/pawpaw/query"
)

func compileQuery(q *query.Query) (*metric.Codec, error) {
	compiled, err := q.Compile("CREATE TABLE t (k NUMERIC, x NUMERIC, y NUMERIC)")
	if err != nil {
		return nil, err
	}
	return metric.Open(compiled)
}

func newTuner(body, privacy string) *tune.Tuner {
	file := fmt.Sprintf("query: {onDeviceQuery: 'SELECT k, x, y FROM t', %s}\nprivacy: {%s}\n", body, privacy)
	return tunerOf([]byte(file))
}

func tunerOf(file []byte) *tune.Tuner {
	q := pawtest.Must(query.Parse("q.yaml", file))
	draft, lacking := q.WithStandIns()
	return &tune.Tuner{Codec: pawtest.Must(compileQuery(draft)), Lacking: lacking, Rewrite: q.Rewrite}
}

func tuneOn(t *testing.T, tuner *tune.Tuner, devices []device) *analystv1.Tuning {
	sample := tune.NewSample(tuner.Codec)
	sample.StartWindow()
	for _, rows := range devices {
		sample.AddDevice(rows)
	}
	return pawtest.Must(tuner.FromSample(t.Context(), sample))
}

// profileUsually reports whether most releases of a profile lead to a good tuning. It draws until the good or the bad
// lead by six. If one in twelve is bad, which is several times what was measured, the bad win with chance 11^-6, or 6e-7.
func profileUsually(t *testing.T, tuner *tune.Tuner, devices []device, good func(*analystv1.Tuning) bool) bool {
	r := collect(pawtest.Must(tuner.Codec.Profile(recipev1.Profile_PROFILE_ALONE, "p", tuner.Codec.Plan.Privacy, tuner.Lacking...)), devices, seeded(1))
	lead := 0
	for -6 < lead && lead < 6 {
		if good(pawtest.Must(tuner.FromProfile(t.Context(), r.findings()))) {
			lead++
		} else {
			lead--
		}
	}
	return lead > 0
}

func tunedCodec(t *analystv1.Tuning) *metric.Codec {
	return pawtest.Must(compileQuery(pawtest.Must(query.Parse("q.yaml", t.GetFile()))))
}

// errorsOfLargest returns, for each of some releases, the RMS relative error of the device counts of the 20 largest keys.
func errorsOfLargest(c *metric.Codec, devices []device, releases int) (errors []float64) {
	sizes := map[value.Value]float64{}
	for _, rows := range devices {
		for _, row := range rows {
			sizes[row[0]]++
		}
	}
	largest := slices.SortedFunc(maps.Keys(sizes), func(a, b value.Value) int { return cmp.Compare(sizes[b], sizes[a]) })[:20]
	r := collect(c, devices, seeded(1))
	for range releases {
		got, squares := map[value.Value]float64{}, 0.0
		for _, row := range r.result(metric.View{}).Rows {
			got[row.Key[0]] = row.Estimates[0].Value
		}
		for _, key := range largest {
			squares += square(got[key]/sizes[key] - 1)
		}
		errors = append(errors, math.Sqrt(squares/20))
	}
	return errors
}

func rootMeanSquare(all []float64) (total float64) {
	for _, x := range all {
		total += x * x
	}
	return math.Sqrt(total / float64(len(all)))
}

func TestTuningCountsTheRatersOfFilms(t *testing.T) {
	slow(t)
	statistical(t)
	devices, tuner := filed(t, "data/ratings.csv.gz", "user_id", "movie_id"), newTuner("dimensionCols: [k]", "centralDP: {epsilon: 1}")
	if before := rootMeanSquare(errorsOfLargest(tuner.Codec, devices, 1)); before < 0.7 {
		t.Errorf("the default is off by only %.2f", before)
	}
	// One release is off by 5.2% with a deviation of 0.8 points, so 8% is 11 deviations from the RMS of ten.
	fromRows := tuneOn(t, tuner, devices)
	after := rootMeanSquare(errorsOfLargest(tunedCodec(fromRows), devices, 10))
	if t.Logf("%v: off by %.1f%%", fromRows.GetSettings()[0].GetRecommended(), 100*after); after > 0.08 {
		t.Errorf("the tuned query is off by %.3f", after)
	}
	// Any choice from 32 to 128 leaves under a tenth of the default's error.
	if !profileUsually(t, tuner, devices, func(found *analystv1.Tuning) bool {
		keys := tunedCodec(found).Recipe.GetMaxKeysPerDevice()
		t.Logf("a profile recommends %d keys", keys)
		return 32 <= keys && keys <= 128
	}) {
		t.Error("want 32 to 128")
	}
}

// skewed has devices with 1 to 16 keys of 16 and 1 to 4 rows of each. X has a long tail, and y is from 1 to 5.
func skewed(n int, rng *rand.Rand) []device {
	devices := make([]device, n)
	for i := range devices {
		for _, k := range rng.Perm(16)[:min(1+int(2*rng.ExpFloat64()), 16)] {
			for range 1 + rng.IntN(4) {
				devices[i] = append(devices[i], row(float64(k), math.Round(100*math.Exp(rng.NormFloat64())), float64(1+rng.IntN(5))))
			}
		}
	}
	return devices
}

// inputsOf keeps the columns of k, x and y that a query reads.
func inputsOf(c *metric.Codec, devices []device) []device {
	out := make([]device, len(devices))
	for i, rows := range devices {
		for _, r := range rows {
			var kept []value.Value
			for _, name := range c.Inputs() {
				kept = append(kept, r[strings.Index("kxy", name)])
			}
			out[i] = append(out[i], kept)
		}
	}
	return out
}

// measuredError is the RMS relative error of every estimate of some releases.
func measuredError(c *metric.Codec, devices []device, releases int) float64 {
	truth := simulate.NewTruth(c, metric.View{})
	for i, rows := range devices {
		truth.AddDevice(c, false, i, rows)
	}
	var errors []float64
	for seed := range releases {
		for _, r := range collect(c, devices, seeded(uint64(seed))).result(metric.View{}).Rows {
			exact, _ := truth.Row(&analystv1.Row{Key: []*recipev1.Value{r.Key[0].Proto()}})
			for i, e := range r.Estimates {
				errors = append(errors, min(math.Abs(e.Value/exact[i]-1), 1))
			}
		}
	}
	return rootMeanSquare(errors)
}

func TestTuningForetellsTheErrorOfEachMetricAndModel(t *testing.T) {
	statistical(t)
	const central, keys = "centralDP: {epsilon: 2}", "dimensionCols: [k], domain: {k: {from: 0, to: 15}}, "
	all := skewed(3000, seeded(1))
	for _, c := range [][2]string{
		{`metricCols: {count: ["*", x]}`, central},
		{"metricCols: {sum: [x]}", central},
		{"metricCols: {mean: [x]}, bounds: {x: [0, 1e6]}", central},
		{"metricCols: {variance: [y]}", central},
		{"metricCols: {quantile: [x]}, quantiles: {at: [0.5, 0.9], method: flat}", central},
		{"metricCols: {distinct: [x]}", "centralDP: {epsilon: 30}"},
		{"metricCols: {ratio: {r: [x, y]}}", central},
		{"metricCols: {mean: [y]}", "localDP: {epsilon: 5}"},
		{"metricCols: {sum: [x]}", "distributedDP: {epsilon: 2, minReports: 3000}"},
		{`metricCols: {count: ["*"]}`, "sampleAndThreshold: {epsilon: 2}"},
	} {
		t.Run(c[0]+" "+c[1], func(t *testing.T) {
			slowIf(t, t.Name(), "distinct", "quantile", "distributedDP")
			t.Parallel()
			tuner := newTuner(keys+c[0], c[1])
			devices := inputsOf(tuner.Codec, all)
			tuning := tuneOn(t, tuner, devices)
			// Over 4 releases the ratio is 1 to 1.3, with a deviation under 0.1. One draw from the noise's long tail can
			// still double it, a few times in a million, so a miss is measured again over 32.
			said, got := tuning.GetAfter().GetError(), measuredError(tunedCodec(tuning), devices, 4)
			if got > 2*said {
				got = measuredError(tunedCodec(tuning), devices, 32)
			}
			if t.Logf("foretold %.3f, measured %.3f, before %.3f: %s", said, got, tuning.GetBefore().GetError(), tuning.GetFile()); got > 2*said || got < said/2 {
				t.Errorf("foretold an error of %.3f, and measured %.3f", said, got)
			}
			if before := tuning.GetBefore(); before != nil && said > before.GetError() || (before == nil) != (len(tuner.Lacking) > 0) {
				t.Errorf("the error goes from %v to %.3f", before, said)
			}
		})
	}
}

func TestAProfileTunesAboutAsWellAsTheRows(t *testing.T) {
	slow(t)
	statistical(t)
	all := skewed(3000, seeded(1))
	for _, body := range []string{
		"dimensionCols: [k], domain: {k: {from: 0, to: 15}}, metricCols: {sum: [x]}, bounds: {x: [0, 10]}",
		"dimensionCols: [k], metricCols: {mean: [x], variance: [y]}",
	} {
		tuner := newTuner(body, "centralDP: {epsilon: 2}")
		devices := inputsOf(tuner.Codec, all)
		// The rows judge the profile's choice.
		least := tuneOn(t, tuner, devices).GetAfter().GetError()
		if !profileUsually(t, tuner, devices, func(found *analystv1.Tuning) bool {
			got := tuneOn(t, tunerOf(found.GetFile()), devices).GetBefore().GetError()
			t.Logf("%.3f against %.3f", got, least)
			return got <= 2*least
		}) {
			t.Errorf("%s: a profile's settings have over twice the error of the best", body)
		}
	}
}

func TestWithoutNoiseTuningLosesNothing(t *testing.T) {
	tuner := newTuner("dimensionCols: [k], metricCols: {sum: [x], histogram: [y]}, bounds: {x: [0, 1]}, wholeNumbers: [y]", "noDP: {}")
	devices := skewed(300, seeded(1))
	tuning := tuneOn(t, tuner, devices)
	if l := collect(tunedCodec(tuning), devices, seeded(1)).losses; l.Dropped()+l.Clamped > 0 || tuning.GetAfter().GetKeysReleased() != 16 {
		t.Errorf("got %+v from %s", l, tuning.GetFile())
	}
}

func TestTuningKeepsWithinAPlansLimits(t *testing.T) {
	rows := make(device, 3000)
	for i := range rows {
		rows[i] = row(float64(i), []float64{math.Inf(1), -1e300, 7}[i%3])
	}
	// A report of every key would have 12 MB, and no bounds hold those values.
	tuning := tuneOn(t, newTuner("dimensionCols: [k], maxKeyBytes: 4000, metricCols: {variance: [x]}", "noDP: {}"), []device{rows, rows})
	if c := tunedCodec(tuning); c.Recipe.GetMaxKeysPerDevice() != 512 {
		t.Errorf("got %s", tuning.GetFile())
	}
}

func TestTuningFindsBoundsForOddColumns(t *testing.T) {
	for name, c := range map[string]struct {
		x         func(i int) float64
		low, high float64
	}{
		"constant": {func(int) float64 { return 7 }, 0, 7},
		"zero":     {func(int) float64 { return 0 }, 0, 1},
		"negative": {func(i int) float64 { return -float64(i%100) - 1 }, -120, 0},
		"years":    {func(i int) float64 { return float64(1990 + i%30) }, 1980, 2030},
		"tiny":     {func(i int) float64 { return float64(i%100) * 1e-9 }, 0, 1.2e-7},
	} {
		devices := fleet(2000, func(i int) []value.Value { return row(c.x(i)) })
		b := tunedCodec(tuneOn(t, newTuner("metricCols: {variance: [x], mean: [x]}", "centralDP: {epsilon: 1}"), devices)).Recipe.GetBounds()[0]
		if middle := c.x(15); b.GetLow() < c.low || b.GetHigh() > c.high || middle < b.GetLow() || middle > b.GetHigh() {
			t.Errorf("%s: got %v, want them within [%g, %g]", name, b, c.low, c.high)
		}
	}
}
