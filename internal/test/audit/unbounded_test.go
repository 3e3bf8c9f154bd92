package audit

import (
	"compress/gzip"
	"encoding/csv"
	"flag"
	"math"
	"os"
	"slices"
	"testing"

	"github.com/pawpaw-fa/pawpaw/internal/recipe/metric"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
)

const epsilonOne = "centralDP: {epsilon: 1}"

var unboundedTrials = flag.Int("unbounded-trials", 500, "how many releases test a sum with no bounds on real data")

// rowsPerDevice returns a fleet in which each device holds its number of rows in a file.
func rowsPerDevice(t *testing.T, name, deviceColumn string) (devices []device, total float64) {
	f := pawtest.Must(os.Open(pawtest.Testdata(t, name)))
	defer f.Close()
	records, counts := pawtest.Must(csv.NewReader(pawtest.Must(gzip.NewReader(f))).ReadAll()), map[string]float64{}
	at := slices.Index(records[0], deviceColumn)
	for _, r := range records[1:] {
		counts[r[at]]++
	}
	for _, n := range counts {
		devices = append(devices, device{row(n)})
	}
	return devices, float64(len(records) - 1)
}

func TestRealTotalsNeedNoBounds(t *testing.T) {
	slow(t)
	statistical(t)
	for _, c := range []struct {
		file, device string
		most         float64
	}{{"data/ratings.csv.gz", "user_id", 0.025}, {"data/badges.csv.gz", "UserId", 0.04}} {
		devices, want := rowsPerDevice(t, c.file, c.device)
		r, n := collect(compile("metricCols: {sum: [x]}", epsilonOne), devices, seeded(1)), float64(*unboundedTrials)
		var squares, fourths, worst, held, wild float64
		for range *unboundedTrials {
			e := column(r.result(metric.View{}), "sum_x")[0]
			off := e.Value/want - 1
			if math.Abs(off) >= 1 {
				wild++
			}
			if squares, fourths, worst = squares+square(off)/n, fourths+square(square(off))/n, max(worst, math.Abs(off)); e.Low <= want && want <= e.High {
				held++
			}
		}
		t.Logf("%s: RMS error %.2f%%, worst %.1f%%; %.1f%% of intervals hold the total", c.file, 100*math.Sqrt(squares), 100*worst, 100*held/n)
		// The mean square is itself an estimate, with this standard error. Noise sets a wild cut-off once in a billion releases, so one is allowed.
		if doubt := math.Sqrt((fourths - square(squares)) / n); !(squares-sureZ*doubt <= square(c.most) && wild <= 1) {
			t.Errorf("%s: the error is too large", c.file)
		}
	}
}

func TestAnySignAndScaleNeedsNoBounds(t *testing.T) {
	statistical(t)
	const n, trials = 3000, 150
	for name, valueOf := range map[string]func(i int) float64{
		"tiny":     func(i int) float64 { return even(i, n, 3e-9) },
		"huge":     func(i int) float64 { return even(i, n, 2e17) },
		"negative": func(i int) float64 { return -even(i, n, 700) },
		"both":     func(i int) float64 { return even(i, n, 100) - 30 },
		"constant": func(int) float64 { return 19.99 },
		"refunds": func(i int) float64 {
			if i%75 == 0 {
				return -64
			}
			return 50
		},
		"zeros and NULLs": func(i int) float64 { return []float64{0, math.NaN(), 0, 12}[i%4] },
	} {
		var sum, values, largest float64
		for i := range n {
			if x := valueOf(i); !math.IsNaN(x) {
				sum, values, largest = sum+x, values+1, max(largest, math.Abs(x))
			}
		}
		r := collect(compile("metricCols: {sum: [x], mean: [x]}", epsilonOne), fleet(n, func(i int) []value.Value { return row(valueOf(i)) }), seeded(1))
		hits, wild := 0, 0
		for range trials {
			table := r.result(metric.View{})
			if c := table.Cutoffs[0]; c.Column != "x" || max(c.High, -c.Low) < largest || max(c.High, -c.Low) > 32*largest {
				// Noise sets a wild cut-off once in a billion releases, and these are a thousand.
				if wild++; wild > 1 {
					t.Fatalf("%s: the largest value is %g, and the cut-off %+v", name, largest, c)
				}
			}
			for i, want := range []float64{sum, sum / values} {
				if e := table.Rows[0].Estimates[1+i]; e.Low <= want && want <= e.High {
					hits++
				}
			}
		}
		// The sum and the mean share their noise, so they count as one trial.
		wantCoverage(t, name, hits/2, trials, 0.97)
	}
}

func TestManyKeysShareACutOff(t *testing.T) {
	const body = "dimensionCols: [k], domain: {k: {from: 0, to: 99}}, metricCols: {sum: [x]}"
	// No key has enough devices to find a cut-off alone.
	spread := fleet(2000, func(i int) []value.Value { return row(float64(i%100), 1024) })
	// One small key has far larger values than the crowd.
	uneven := slices.Concat(fleet(10_000, func(int) []value.Value { return row(0, 3) }), fleet(150, func(int) []value.Value { return row(1, 1024) }))
	for _, devices := range [][]device{spread, uneven} {
		if c := collect(compile(body, epsilonOne), devices, seeded(1)).result(metric.View{}).Cutoffs[0]; c.High < 1024 || c.High > 16*1024 {
			t.Errorf("%d devices: got %+v", len(devices), c)
		}
	}
}

func TestTooFewDevicesGiveNoSum(t *testing.T) {
	table := collect(compile("metricCols: {sum: [x], mean: [x]}", epsilonOne), holding(5, 6, 7), seeded(1)).result(metric.View{})
	if e := table.Rows[0].Estimates; !math.IsNaN(e[1].Value) || !math.IsNaN(e[2].Value) || table.Cutoffs[0] != (metric.Cutoff{Column: "x"}) {
		t.Errorf("got %+v", table)
	}
}

func TestSomeMetricsAndModelsStillNeedBounds(t *testing.T) {
	for _, c := range [][2]string{
		{"metricCols: {sum: [x], variance: [x]}", epsilonOne}, {"metricCols: {histogram: [x]}", epsilonOne}, {"metricCols: {quantile: [x]}", noDP},
		{"metricCols: {mean: [x]}", "localDP: {epsilon: 1}"}, {"metricCols: {sum: [x]}", "distributedDP: {epsilon: 1, minReports: 9}"},
	} {
		_, err := tryCompile(c[0], c[1], "")
		pawtest.WantError(t, err, `needs bounds for column "x"`)
	}
}

func TestNewFeaturesSayThatTheyNeedANewerSDK(t *testing.T) {
	for body, want := range map[string][]string{
		"metricCols: {sum: [x], count: [y], quantile: [x]}, bounds: {x: [0, 1]}": nil,
		"metricCols: {mean: [x]}": {"x without bounds"},
		"metricCols: {histogram: [x], ratio: {r: [x, y]}}, bounds: {x: [0, 1], y: [0, 1]}, wholeNumbers: [y]": {"histogram", "ratio", "wholeNumbers"},
	} {
		if got := compile(body, epsilonOne).Needs(); !slices.Equal(got, want) {
			t.Errorf("%s: got %q", body, got)
		}
	}
}
