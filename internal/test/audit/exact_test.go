package audit

import (
	"fmt"
	"math"
	"slices"
	"strings"
	"testing"

	"github.com/pawpaw-fa/pawpaw/internal/recipe/metric"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
)

const noDP = "noDP: {}"

func exact(body string, devices ...device) (*metric.Table, metric.Losses) {
	r := collect(compile(body, noDP), devices, seeded(1))
	return r.result(metric.View{}), r.losses
}

// wantRows compares a table with lines of "key: values".
func wantRows(t *testing.T, table *metric.Table, want ...string) {
	t.Helper()
	var got []string
	for _, r := range table.Rows {
		line := fmt.Sprint(r.Key, ":")
		for _, e := range r.Estimates {
			line += " " + value.FormatFloat(e.Value)
		}
		got = append(got, line)
	}
	if !slices.Equal(got, want) {
		t.Errorf("%v: got %q, want %q", table.Estimates, got, want)
	}
}

func TestNoDPGivesTheExactAnswer(t *testing.T) {
	rng := seeded(7)
	for trial := range 60 {
		// Whole numbers within whole bounds are exact, and others within a millionth of the range.
		whole := trial%2 == 0
		width := math.Pow(10, 12*rng.Float64()-3)
		low := width * (6*rng.Float64() - 4)
		if whole {
			low, width = math.Round(low), math.Ceil(width)
		}
		high, slack := low+width, width*1e-6
		var devices []device
		rows, holders, values := map[int]float64{}, map[int]float64{}, map[int][]float64{}
		for range 30 {
			var d device
			held := map[int]float64{}
			for range rng.IntN(6) {
				k, x := rng.IntN(3), low+width*(1.4*rng.Float64()-0.2)
				if whole {
					x, slack = math.Round(x), 0
				}
				if rng.IntN(5) == 0 {
					x = math.NaN()
				} else {
					values[k] = append(values[k], min(max(x, low), high))
				}
				d, rows[k], held[k] = append(d, row(float64(k), x)), rows[k]+1, 1
			}
			for k := range held {
				holders[k]++
			}
			devices = append(devices, d)
		}
		body := fmt.Sprintf(`dimensionCols: [k], maxKeysPerDevice: 3, maxRowsPerKey: 5, bounds: {x: [%v, %v]},
  metricCols: {count: ["*", x], sum: [x], mean: [x], variance: [x]}`, low, high)
		table, _ := exact(body, devices...)
		if len(table.Rows) != 3 {
			t.Fatalf("got %d keys", len(table.Rows))
		}
		for k, r := range table.Rows {
			n, sum, variance := float64(len(values[k])), 0.0, 0.0
			for _, x := range values[k] {
				sum += x
			}
			for _, x := range values[k] {
				variance += (x - sum/n) * (x - sum/n) / n
			}
			for i, want := range [][2]float64{{holders[k]}, {rows[k]}, {n}, {sum, n * slack}, {sum / n, slack}, {variance, width * (slack + width*1e-11)}} {
				// An interval is for rounding alone. The wanted values have a float64's own.
				e, own := r.Estimates[i], 1e-12*math.Abs(want[0])
				if !(math.Abs(e.Value-want[0]) <= want[1]) || e.Low > want[0]+own || e.High < want[0]-own || i < 3 && e.Low != e.High {
					t.Errorf("bounds [%v, %v], %s: got %+v, want %v", low, high, table.Estimates[i], e, want[0])
				}
			}
		}
	}
}

func TestPricesAddUpExactly(t *testing.T) {
	table, _ := exact("metricCols: {sum: [x]}, bounds: {x: [0.01, 999.99]}", device{row(0.1)}, device{row(0.2)}, device{row(19.99)})
	wantRows(t, table, "[]: 3 20.29")
}

func TestSumsPastSixtyFourBitsKeepEveryDigit(t *testing.T) {
	const big = 1<<53 - 1
	table, _ := exact(fmt.Sprintf("metricCols: {sum: [x]}, bounds: {x: [%d, %d]}", big-1_000_000, big), slices.Repeat([]device{{row(big)}}, 3001)...)
	if got := column(table, "sum_x")[0].Exact; got != "27030604963477713991" {
		t.Errorf("got %q", got)
	}
}

func TestNullsAndClamping(t *testing.T) {
	const body = `dimensionCols: [k], metricCols: {count: ["*", x], sum: [x], mean: [x], variance: [x]}, bounds: {x: [-10, 10]}, maxRowsPerKey: 9`
	one, two, null := value.Int(1), value.Int(2), value.Value{}
	table, losses := exact(body,
		device{row(1, math.NaN()), row(1, math.Inf(1)), row(1, math.Inf(-1)), {one, null}, {one, value.Text("7")}, {one, value.Blob(nil)}},
		device{row(2, 1e300), {two, value.Int(math.MinInt64)}, row(2, 10), row(2, -10)},
		device{{null, value.Int(4)}}, device{{null, value.Int(6)}}, nil)
	wantRows(t, table, "[]: 2 2 2 10 5 1", "[1]: 1 6 0 NaN NaN NaN", "[2]: 1 4 4 0 0 100")
	if want := (metric.Losses{Rows: 12, Clamped: 2, NotNumbers: 2}); losses != want {
		t.Errorf("got %+v, want %+v", losses, want)
	}
}

func keyed(keys ...value.Value) (devices []device) {
	for _, k := range keys {
		devices = append(devices, device{{k}})
	}
	return devices
}

func TestOpenKeysGroupAndSortAsSQLDoes(t *testing.T) {
	table, _ := exact("dimensionCols: [k]", keyed(
		value.Blob([]byte("1")), value.Text("1"), value.Text("1"), value.Text("1"), value.Int(1), value.Real(1), value.Real(0.5),
		value.Real(math.Copysign(0, -1)), value.Int(0), value.Int(-300), value.Value{})...)
	wantRows(t, table, "[]: 1", "[-300]: 1", "[0]: 2", "[0.5]: 1", "[1]: 2", "[1]: 3", "[x'31']: 1")

	// One device cannot count twice by spelling its key in two ways.
	table, _ = exact("dimensionCols: [k], maxKeysPerDevice: 2", device{{value.Int(1)}, {value.Real(1)}})
	wantRows(t, table, "[1]: 1")
}

func TestAnOversizeKeyIsDroppedWholeAndTakesNoPlace(t *testing.T) {
	fits := strings.Repeat("a", 8) // with its kind and length, 10 bytes
	table, losses := exact("dimensionCols: [k], maxKeyBytes: 10", slices.Repeat([]device{{{value.Text(fits + "b")}, {value.Text(fits)}}}, 30)...)
	if wantRows(t, table, "["+fits+"]: 30"); losses.KeyTooLong != 30 || losses.Dropped() != 30 {
		t.Errorf("got %+v", losses)
	}
}

func TestDeclaredKeys(t *testing.T) {
	paris, lagos := value.Text("Paris"), value.Text("Lagos")
	table, losses := exact("dimensionCols: [k, y], domain: {k: [Paris, Lagos], y: {from: -1, to: 0}}",
		device{{paris, value.Int(-1)}}, device{{paris, value.Real(-1)}}, device{{paris, value.Text("-1")}}, device{{lagos, value.Int(0)}},
		device{{lagos, value.Int(1)}, {lagos, value.Real(-0.5)}, {lagos, {}}, {lagos, value.Text("0x")}, {value.Text("Oslo"), value.Int(0)}})
	if wantRows(t, table, "[Lagos -1]: 0", "[Lagos 0]: 1", "[Paris -1]: 3", "[Paris 0]: 0"); losses.Undeclared != 5 {
		t.Errorf("got %+v", losses)
	}
}

func TestKeysAndRowsAreChosenUniformly(t *testing.T) {
	const n = 10_000
	// The key with many rows is no likelier than the others.
	keys := append(slices.Repeat(device{row(0)}, 5), row(1), row(2), row(3), row(4))
	table, losses := exact("dimensionCols: [k], maxKeysPerDevice: 2", slices.Repeat([]device{keys}, n)...)
	for i, e := range column(table, "devices") {
		wantChance(t, fmt.Sprint("key ", i), int(e.Value), n, 2.0/5)
	}
	if len(table.Rows) != 5 || losses.Dropped() != 7*n {
		t.Errorf("got %d keys and %+v", len(table.Rows), losses)
	}

	// Each row has its own digits in the sum.
	table, _ = exact("metricCols: {sum: [x]}, bounds: {x: [0, 1e10]}, maxRowsPerKey: 2", slices.Repeat([]device{{row(1), row(1e5), row(1e10)}}, n)...)
	for i, sum := 0, int(column(table, "sum_x")[0].Value); i < 3; i, sum = i+1, sum/1e5 {
		wantChance(t, fmt.Sprint("row ", i), sum%1e5, n, 2.0/3)
	}
}

func TestNoDPQuantilesHoldTheExactValue(t *testing.T) {
	rng := seeded(8)
	for _, settings := range []string{"scale: linear", "scale: log", "method: flat, buckets: 7", "method: flat, scale: log"} {
		for _, low := range []float64{0, 0.001, 30} {
			values := []float64{low, 1000}
			for range rng.IntN(200) {
				values = append(values, low+(1000-low)*math.Pow(rng.Float64(), 3))
			}
			slices.Sort(values)
			body := fmt.Sprintf("metricCols: {quantile: [x]}, bounds: {x: [%g, 1000]}, quantiles: {%s}", low, settings)
			r := collect(compile(body, noDP), fleet(len(values), func(i int) []value.Value { return row(values[i]) }), rng)
			view := metric.View{Quantiles: []float64{0, 0.01, 0.37, 0.5, 0.999, 1}}
			cdf := r.result(metric.View{CDF: "x"}).Rows
			edges := []float64{low}
			for _, step := range cdf {
				edge, _ := step.Key[0].Number()
				below, _ := slices.BinarySearch(values, edge)
				if edges = append(edges, edge); edge == 1000 {
					below = len(values)
				}
				if got, want := step.Estimates[0].Value, float64(below)/float64(len(values)); math.Abs(got-want) > 1e-12 {
					t.Fatalf("%s: a share of %v is below %v, want %v", body, got, edge, want)
				}
			}
			for i, e := range r.result(view).Rows[0].Estimates[1:] {
				want := values[max(0, int(math.Ceil(view.Quantiles[i]*float64(len(values))))-1)]
				at := slices.Index(edges, e.Low)
				if want < e.Low || want > e.High || e.Value < e.Low || e.Value > e.High || at < 0 || e.High != edges[at+1] {
					t.Errorf("%s: quantile %g is %+v, want the bucket of %v", body, view.Quantiles[i], e, want)
				}
			}
		}
	}
}

func TestDistinctCountsValuesAcrossDevices(t *testing.T) {
	table, _ := exact("metricCols: {distinct: [x]}", nil, device{{{}}})
	wantRows(t, table, "[]: 1 0")
	table, _ = exact("metricCols: {distinct: [x]}, maxRowsPerKey: 3", device{row(1), row(1), {{}}}, device{{value.Int(1)}})
	wantRows(t, table, "[]: 2 1")
}

// Whatever the rows, every model gives a report within bounds and a result that makes sense.
func TestOddRowsGiveOrderlyResults(t *testing.T) {
	const keys = "dimensionCols: [k], domain: {k: [0, 1, a]}, bounds: {x: [-3, 7.5], y: [0, 1]}, quantiles: {method: flat, buckets: 5}, "
	odd := []value.Value{{}, value.Int(0), value.Int(1), value.Real(1), value.Real(7.5), value.Real(-1e308), value.Int(math.MaxInt64), value.Text("a"), value.Blob(nil)}
	rng := seeded(9)
	for model, metrics := range map[string]string{
		"centralDP: {epsilon: %g}":                    `metricCols: {count: ["*", y], sum: [x, y], mean: [x], variance: [x], quantile: [y]}, maxKeysPerDevice: 2, maxRowsPerKey: 3`,
		"localDP: {epsilon: %g}":                      `metricCols: {count: ["*", x, y], mean: [x], quantile: [y]}, maxKeysPerDevice: 2`,
		"sampleAndThreshold: {epsilon: %g}":           `metricCols: {count: ["*", x], quantile: [y]}`,
		"distributedDP: {epsilon: %g, minReports: 1}": `metricCols: {count: ["*", y], sum: [y], mean: [x]}, maxKeysPerDevice: 2, maxRowsPerKey: 3`,
	} {
		views := []metric.View{{}}
		if strings.Contains(metrics, "quantile") {
			views = append(views, metric.View{Quantiles: []float64{0, 1}}, metric.View{CDF: "y"})
		}
		for _, epsilon := range []float64{0.001, 1, 100} {
			c := compile(keys+metrics, fmt.Sprintf(model, epsilon))
			for _, n := range []int{0, 1, 1500} {
				devices := make([]device, n)
				for i := range devices {
					for range rng.IntN(8) {
						devices[i] = append(devices[i], []value.Value{odd[rng.IntN(len(odd))], odd[rng.IntN(len(odd))], odd[rng.IntN(len(odd))]})
					}
				}
				r := collect(c, devices, rng)
				for _, view := range views {
					table := r.result(view)
					for _, line := range table.Rows {
						for i, e := range line.Estimates {
							if !(e.Low <= e.Value && e.Value <= e.High) || math.IsInf(e.High-e.Low, 0) {
								t.Errorf("%s, ε %g, %d devices: %s is %+v", model, epsilon, n, table.Estimates[i], e)
							}
						}
					}
				}
			}
			for _, f := range c.Forecast(1e6).Columns {
				if !(f.Noise >= 0) || math.IsInf(f.Noise, 0) {
					t.Errorf("%s, ε %g: the forecast is %+v", model, epsilon, f)
				}
			}
		}
	}
}

// Without flips only collisions are left: about 40 among 1,000 values, give or take 7.
func TestNoDPDistinctIsCloseAndSaysHowClose(t *testing.T) {
	table, _ := exact("metricCols: {distinct: [x]}", fleet(2000, func(i int) []value.Value { return row(float64(i / 2)) })...)
	if e := column(table, "distinct_x")[0]; math.Abs(e.Value-1000) > 50 || e.High-e.Value < 10 || e.High-e.Value > 16 {
		t.Errorf("got %+v", e)
	}
}
