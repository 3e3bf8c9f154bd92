package audit

import (
	"cmp"
	"math"
	"slices"
	"testing"

	"google.golang.org/protobuf/proto"

	"github.com/pawpaw-fa/pawpaw/internal/recipe/metric"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
)

// With this many trials, a coverage of 95% stays above 93% by sureZ standard
// errors, and chance moves a root mean square by under 7% (11% for Laplace noise).
const enoughTrials = 4400

// An experiment runs one query many times over the same rows.
type experiment struct {
	name, body, privacy string
	devices             []device
	// keys is how many keys hold the same data under independent noise. Each is a trial.
	keys int
	// quick is the number of trials without -full, for a slow mechanism.
	quick   int
	columns []expected
}

// expected is what theory says of a column. It is worked out here, apart from the
// product's own intervals. Of a CDF, it is the share in the first bucket.
type expected struct {
	name         string
	truth, sigma float64
}

const (
	// unitSigma is the Gaussian σ for ε = 1 and δ = 1e-8, and openSigma for half of that δ.
	unitSigma, openSigma = 5.10031, 5.22185
	centralDP            = "centralDP: {epsilon: 1}"
	gaussianDP           = "centralDP: {epsilon: 1, noise: gaussian}"
)

// boxes returns the chance of each box of a staircase over some totals, with γ = ½.
func boxes(epsilon, totals float64) []float64 {
	chances, sum := make([]float64, int(60/epsilon)), 0.0
	for j := range chances {
		chances[j] = math.Exp(-epsilon*float64(j)) * math.Pow(2*float64(j)+1, totals)
		sum += chances[j]
	}
	for j := range chances {
		chances[j] /= sum
	}
	return chances
}

// boxSigma returns the σ of a total in that staircase, in units of its bound. A count's is a little less.
func boxSigma(epsilon, totals float64) float64 {
	variance := 0.0
	for j, chance := range boxes(epsilon, totals) {
		variance += chance * square(float64(j)+0.5) / 3
	}
	return math.Sqrt(variance)
}

func laplaceSigma(decay float64) float64 {
	return math.Sqrt(2*math.Exp(-decay)) / (1 - math.Exp(-decay))
}

// A theory has the σ, in units of the bound, on each total of the queries that centralExperiments asks.
type theory struct {
	name, privacy                   string
	open, moments, bucket, treeNode float64
	treeTrials                      int
}

var theories = []theory{
	// A flat histogram has half of ε. Beside a tree the device count takes the 0.196 that matches the Gaussian's σ.
	{"staircase", centralDP, boxSigma(0.5, 3), boxSigma(1, 4), laplaceSigma(0.5), laplaceSigma((1 - 0.196) / 6), 100},
	{"Gaussian", gaussianDP, openSigma * math.Sqrt(6), unitSigma * 2, unitSigma * math.Sqrt2, unitSigma * math.Sqrt(12), 20},
}

func centralExperiments() []experiment {
	// Values are even over [0, 100]. Scaled from bounds of [0, 160] to [−1, 1], their mean is y, and that of 2y² − 1 is w.
	const n, half, variance = 2000, 80.0, 100.0 * 100 / 12
	const y = (50 - half) / half
	const w = 2*(variance/(half*half)+y*y) - 1
	values := fleet(n, func(i int) []value.Value { return row(even(i, n, 100)) })
	many := fleet(50_000, func(i int) []value.Value { return row(even(i, 50_000, 100)) })
	twoByTwo := slices.Repeat([]device{{row(0, 30), row(0, 50), row(1, 30), row(1, 50)}}, 400)
	all := []experiment{{
		name: "centralDP, distinct", privacy: "centralDP: {epsilon: 2}", quick: 100,
		devices: fleet(3000, func(i int) []value.Value { return row(float64(i / 3)) }),
		body:    "metricCols: {distinct: [x]}",
		columns: []expected{{"distinct_x", 1000, sketchError(1000, 1.8)}},
	}}
	for _, m := range theories {
		all = append(all, experiment{
			name: m.name + ", sum over open keys", privacy: m.privacy, devices: twoByTwo, keys: 2,
			body:    `dimensionCols: [k], metricCols: {count: ["*"], sum: [x]}, bounds: {x: [0, 100]}, maxKeysPerDevice: 2, maxRowsPerKey: 2`,
			columns: []expected{{"devices", 400, m.open}, {"count", 800, 2 * m.open}, {"sum_x", 32000, 200 * m.open}},
		}, experiment{
			name: m.name + ", moments", privacy: m.privacy, devices: values,
			body: "metricCols: {sum: [x], mean: [x], variance: [x]}, bounds: {x: [0, 160]}",
			columns: []expected{
				{"sum_x", 50 * n, m.moments * half * math.Sqrt2},
				{"mean_x", 50, half * m.moments * math.Hypot(1, y) / n},
				{"variance_x", variance, half * half * m.moments * math.Sqrt(0.25+4*y*y+square(2*y*y-w/2)) / n},
			},
		}, experiment{
			name: m.name + ", flat quantiles", privacy: m.privacy, devices: values,
			body: "metricCols: {quantile: [x]}, bounds: {x: [0, 100]}, quantiles: {method: flat, buckets: 10, at: [0.5]}",
			// Half the difference of the two halves of the histogram.
			columns: []expected{{"p50_x", 50, m.bucket * math.Sqrt(10) / 2 * 100 / n}, {"cdf_x", 0.1, m.bucket * math.Sqrt(0.81+9*0.01) / n}},
		}, experiment{
			name: m.name + ", tree quantiles", privacy: m.privacy, quick: m.treeTrials, devices: many,
			body: "metricCols: {quantile: [x]}, bounds: {x: [0, 100]}, quantiles: {at: [0.4]}",
			// Over the 12 leaves around this rank its variance is 3.32 times a node's. That holds while noise moves the
			// answer by a few leaves. With fewer devices, making the totals monotone averages some noise away.
			columns: []expected{{"p40_x", 40, m.treeNode * math.Sqrt(3.32) * 100 / 50_000}},
		})
	}
	return all
}

// sketchError is the Cramér–Rao bound for a sketch of 4,096 by 24 bits, less the part that assumes a random n.
func sketchError(n, epsilon float64) float64 {
	f, information := 1/(math.Exp(epsilon)+1), 0.0
	for level := 1.0; level <= 24; level++ {
		miss := 1 - math.Exp2(-min(level, 23))/4096
		one := func(n float64) float64 { return 1 - f - (1-2*f)*math.Pow(miss, n) }
		information += 4096 * square(one(n+0.5)-one(n-0.5)) / (one(n) * (1 - one(n)))
	}
	return math.Sqrt(1/information - n)
}

// responseError is the error of one category's count, with holders among n reports.
func responseError(p, q, holders, n float64) float64 {
	return math.Sqrt(n*q*(1-q)/((p-q)*(p-q)) + holders*(1-p-q)/(p-q))
}

func localExperiments() []experiment {
	const e, e2 = math.E, math.E * math.E
	// The error of the difference of two counts under k-ary response, with holders of either among n reports.
	difference := func(odds, categories, holders, n float64) float64 {
		q := 1 / (odds + categories - 1)
		gap := (odds - 1) * q
		return math.Sqrt(2*q*n+gap*(1-gap)*holders) / gap
	}
	return []experiment{{
		name: "localDP, k-ary", privacy: "localDP: {epsilon: 1}", body: "dimensionCols: [k], domain: {k: [0, 1]}", keys: 2,
		devices: append(fleet(160, func(i int) []value.Value { return row(float64(i % 2)) }), make([]device, 40)...),
		columns: []expected{{"devices", 80, responseError(e/(e+2), 1/(e+2), 80, 200)}},
	}, {
		name: "localDP, unary", privacy: "localDP: {epsilon: 1}", body: "dimensionCols: [k], domain: {k: {from: 0, to: 19}}", keys: 20,
		devices: fleet(1000, func(i int) []value.Value { return row(float64(i % 20)) }),
		columns: []expected{{"devices", 50, responseError(0.5, 1/(e+1), 50, 1000)}},
	}, {
		name: "localDP, two keys a device", privacy: "localDP: {epsilon: 1}", keys: 20,
		body:    "dimensionCols: [k], domain: {k: {from: 0, to: 19}}, maxKeysPerDevice: 2",
		devices: slices.Repeat(pairs(20), 50),
		// Half of the 100 holders pick the key, which adds a binomial variance of 25.
		columns: []expected{{"devices", 100, 2 * math.Hypot(responseError(0.5, 1/(e+1), 50, 1000), 5)}},
	}, {
		name: "localDP, mean", privacy: "localDP: {epsilon: 2}", body: "metricCols: {mean: [x]}, bounds: {x: [0, 100]}",
		devices: slices.Repeat([]device{{row(50)}}, 200),
		// The categories are down, up, NULL and no data. Rounding adds a variance of ¼ for each device.
		columns: []expected{{"mean_x", 50, 100 * math.Hypot(difference(e2, 4, 200, 200)/2, math.Sqrt(200.0/4)) / 200}},
	}, {
		name: "localDP, flat quantiles", privacy: "localDP: {epsilon: 3}",
		body:    "metricCols: {quantile: [x]}, bounds: {x: [0, 100]}, quantiles: {method: flat, buckets: 3, at: [0.5]}",
		devices: fleet(210, func(i int) []value.Value { return row(even(i, 210, 100)) }),
		// The median moves by half the difference of the outer buckets.
		columns: []expected{{"p50_x", 50, difference(e*e2, 5, 140, 210) / 2 * 100 / 210}},
	}}
}

// pairs returns n devices, each with two neighbouring keys of n.
func pairs(n int) []device {
	devices := make([]device, n)
	for i := range devices {
		devices[i] = device{row(float64(i)), row(float64((i + 1) % n))}
	}
	return devices
}

func otherExperiments() []experiment {
	// The larger δ lowers the threshold to 9, so that fewer devices clear it. It has no other effect.
	const sampled = "sampleAndThreshold: {epsilon: 1, delta: 0.01}"
	p := (1 - 1/math.E) / 2
	laplace := func(decay, load float64) float64 { return math.Sqrt(load) * laplaceSigma(decay) }
	// Each device holds 100 keys at ε = 100, which is 100 trials at ε = 1.
	const wide = "dimensionCols: [k], domain: {k: {from: 0, to: 99}}, maxKeysPerDevice: 100, bounds: {x: [0, 100]}, "
	everyKey := make(device, 100)
	for k := range everyKey {
		everyKey[k] = row(float64(k), 70)
	}
	return []experiment{{
		name: "sampleAndThreshold, count", privacy: sampled, body: "dimensionCols: [k]",
		devices: slices.Repeat([]device{{row(7)}}, 200),
		columns: []expected{{"devices", 200, math.Sqrt(200 * (1 - p) / p)}},
	}, {
		name: "sampleAndThreshold, flat quantiles", privacy: sampled,
		body:    "metricCols: {quantile: [x]}, bounds: {x: [0, 100]}, quantiles: {method: flat, buckets: 3, at: [0.5]}",
		devices: fleet(300, func(i int) []value.Value { return row(even(i, 300, 100)) }),
		columns: []expected{{"p50_x", 50, math.Sqrt(200*(1-p)/p) / 2 * 100 / 300}, {"cdf_x", 1.0 / 3, math.Sqrt(2.0 / 9 * (1 - p) / (300 * p))}},
	}, {
		name: "distributedDP, sum at minReports", privacy: "distributedDP: {epsilon: 100, minReports: 50}", keys: 100,
		body: wide + "metricCols: {sum: [x]}", devices: slices.Repeat([]device{everyKey}, 50),
		columns: []expected{{"devices", 50, laplace(0.5, 1)}, {"sum_x", 3500, 100 * math.Sqrt2 / 0.5}},
	}, {
		name: "distributedDP, mean at thrice minReports", privacy: "distributedDP: {epsilon: 100, minReports: 50}", keys: 100,
		body: wide + "metricCols: {mean: [x]}", devices: slices.Repeat([]device{everyKey}, 150),
		columns: []expected{{"devices", 150, laplace(1.0/3, 3)}, {"mean_x", 70, 50 * math.Hypot(3*math.Sqrt(6), 0.4*laplace(1.0/3, 3)) / 150}},
	}}
}

// measure returns each column's estimates.
func (e experiment) measure(c *metric.Codec) [][]metric.Estimate {
	trials := enoughTrials
	if !*full {
		trials = cmp.Or(e.quick, trials)
	}
	rng, estimates := seeded(1), make([][]metric.Estimate, len(e.columns))
	sketched := slices.ContainsFunc(c.Outputs(metric.View{}), func(o metric.Output) bool { return o.Name == "distinct_x" })
	// Where only the enclave draws, one collection serves every trial.
	collections, releases := trials/max(e.keys, 1), 1
	if !sketched && c.Plan.Noise(true).DeviceSigma > 0 {
		collections, releases = 1, collections
	}
	for range collections {
		if sketched {
			// The query's id salts the hash.
			recipe := proto.CloneOf(c.Recipe)
			recipe.QueryId = value.Int(rng.Int64()).Append(nil)
			c = pawtest.Must(metric.New(recipe, c.Plan.Privacy))
		}
		r := collect(c, e.devices, rng)
		table := r.results(releases, metric.View{})
		for i, want := range e.columns {
			if want.name == "cdf_x" {
				estimates[i] = append(estimates[i], column(r.results(releases, metric.View{CDF: "x"}), want.name)[:releases]...)
			} else {
				estimates[i] = append(estimates[i], column(table, want.name)...)
			}
		}
	}
	return estimates
}

func TestErrorAndIntervalsMatchTheory(t *testing.T) {
	statistical(t)
	for _, e := range slices.Concat(centralExperiments(), localExperiments(), otherExperiments()) {
		t.Run(e.name, func(t *testing.T) {
			slowIf(t, e.name, "distinct", "Gaussian, tree", "Gaussian, flat", "localDP, unary", "localDP, two", "localDP, mean", "localDP, flat", "Threshold, flat", "thrice")
			t.Parallel()
			c := compile(e.body, e.privacy)
			for i, estimates := range e.measure(c) {
				e.columns[i].check(t, estimates)
			}
		})
	}
}

func (want expected) check(t *testing.T, estimates []metric.Estimate) {
	n := float64(len(estimates))
	var bias, squares, coverage float64
	for _, e := range estimates {
		bias += (e.Value - want.truth) / n
		squares += square(e.Value-want.truth) / n
		if e.Low <= want.truth && want.truth <= e.High {
			coverage += 1 / n
		}
	}
	ratio := math.Sqrt(squares) / want.sigma
	t.Logf("%-12s error %.4g, theory %.4g (%+.1f%%), coverage %.1f%%, bias %+.2fσ, %d trials",
		want.name, math.Sqrt(squares), want.sigma, 100*(ratio-1), 100*coverage, bias/want.sigma, len(estimates))

	tolerance, least, most := 0.15, 0.93, 0.98
	if len(estimates) < enoughTrials {
		tolerance += sureZ / math.Sqrt(2*n)
		_, high := plausible(int(math.Round(coverage*n)), len(estimates), 1)
		least, most = 0.95-(high-coverage), 1
	}
	if !slices.ContainsFunc(estimates, func(e metric.Estimate) bool { return e.High != math.Round(e.High) }) {
		most = max(most, 0.985) // whole numbers can force 97.4%
	}
	if want.name[0] == 'p' {
		most = 1 // a quantile's interval also spans the width of its buckets
	}
	if !(math.Abs(ratio-1) <= tolerance) {
		t.Errorf("%s: the error is %.3f times the theory's", want.name, ratio)
	}
	if coverage < least || coverage > most+1e-9 {
		t.Errorf("%s: the intervals cover %.3f, want %.3f to %.3f", want.name, coverage, least, most)
	}
	// Ratios and quantiles may have a small bias of their own.
	if math.Abs(bias) > want.sigma*(0.1+sureZ/math.Sqrt(n)) {
		t.Errorf("%s: the bias is %.2fσ", want.name, bias/want.sigma)
	}
}
