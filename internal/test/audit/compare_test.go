package audit

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/pawpaw-fa/pawpaw/internal/recipe/metric"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/result"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	"github.com/pawpaw-fa/pawpaw/query"
)

// An aaTrial is many A/A tests, each of two arms that are drawn alike.
type aaTrial struct {
	name, body, privacy string
	perArm              int
	// draw returns a device's values.
	draw func(*rand.Rand) []float64
	// least is the lowest rate of false alarms that is right. It is zero where the sampling error is only a bound.
	least float64
	// together is how many tests share a release.
	together int
}

func minutes(rng *rand.Rand) []float64 {
	return []float64{min(20*rng.Float64()+4*rng.ExpFloat64(), 60)}
}
func coin(rng *rand.Rand) []float64 { return []float64{math.Floor(rng.Float64() + 0.3)} }

// clicksAndViews gives each device a rate of its own, so that its views are not independent.
func clicksAndViews(rng *rand.Rand) []float64 {
	views := float64(1 + rng.IntN(10))
	return []float64{math.Floor(views*0.6*rng.Float64() + rng.Float64()), views}
}

const (
	withVariance  = "metricCols: {mean: [x], variance: [x]}, bounds: {x: [0, 60]}"
	zeroOrOne     = "metricCols: {mean: [x]}, bounds: {x: [0, 1]}"
	withVariances = "metricCols: {variance: [x, y], ratio: {r: [x, y]}}, bounds: {x: [0, 10], y: [0, 10]}"
)

func central(epsilon float64) string { return fmt.Sprintf("centralDP: {epsilon: %g}", epsilon) }

var aaTrials = []aaTrial{
	{"mean, sampling", withVariance, central(10), 30, minutes, 0.03, 100},
	{"mean, noise", withVariance, central(1), 50, minutes, 0.03, 100},
	{"0 or 1, sampling", zeroOrOne, central(10), 50, coin, 0.03, 100},
	{"0 or 1, noise", zeroOrOne, central(0.2), 80, coin, 0.03, 100},
	{"ratio, sampling", withVariances, noDP, 30, clicksAndViews, 0.03, 100},
	{"ratio, noise", withVariances, central(1), 80, clicksAndViews, 0.03, 100},
	{"five devices an arm", withVariance, noDP, 5, minutes, 0.03, 100},
	{"localDP", zeroOrOne, "localDP: {epsilon: 4}", 50, coin, 0.03, 1},
	{"no variance", "metricCols: {mean: [x]}, bounds: {x: [0, 60]}", central(10), 30, minutes, 0, 100},
}

// moreTrials have many devices, and get 10,000 tests only with -full.
var moreTrials = []aaTrial{
	{"mean, both", withVariance, central(2), 150, minutes, 0.03, 100},
	{"mean, Gaussian", withVariance, "centralDP: {epsilon: 1, noise: gaussian}", 100, minutes, 0.03, 100},
	{"ratio, both", withVariances, central(3), 150, clicksAndViews, 0.03, 100},
	{"distributedDP", zeroOrOne, "distributedDP: {epsilon: 1, minReports: 2000}", 50, coin, 0.03, 20},
	{"no bounds, sampling", "metricCols: {mean: [x]}", noDP, 50, minutes, 0, 100},
	{"no bounds, noise", "metricCols: {mean: [x]}", central(1), 100, minutes, 0, 100},
	{"ratio, no variances", "metricCols: {ratio: {r: [x, y]}}, bounds: {x: [0, 10], y: [0, 10]}", central(10), 50, clicksAndViews, 0, 100},
}

func (e aaTrial) compile() *metric.Codec {
	file := fmt.Sprintf("query: {onDeviceQuery: 'SELECT * FROM t', dimensionCols: [test, arm], domain: {test: {from: 0, to: %d}, arm: [0, 1]}, %s}\nprivacy: {%s}",
		e.together-1, e.body, e.privacy)
	return pawtest.Must(metric.Open(pawtest.Must(pawtest.Must(query.Parse("q.yaml", []byte(file))).Compile("CREATE TABLE t (test INTEGER, arm INTEGER, x REAL, y REAL)"))))
}

// alarms returns how many of some tests have a difference whose interval leaves out zero.
func (e aaTrial) alarms(t *testing.T, tests int, deviceOf func(rng *rand.Rand, test, i int) device) (n int) {
	c, rng := e.compile(), seeded(1)
	noise := c.Plan.Noise(true)
	for range tests / e.together {
		devices := make([]device, e.together*2*e.perArm)
		for i := range devices {
			devices[i] = deviceOf(rng, i%e.together, i/e.together)
		}
		reader := pawtest.Must(result.NewReader(c, metric.View{Compare: "arm", Base: "0"}, false, ""))
		pawtest.OK(t, reader.Add(c, collect(c, devices, rng).release(noise)))
		for _, r := range pawtest.Must(reader.Result()).GetRows() {
			if d := r.GetEstimates()[len(r.GetEstimates())-1]; !(d.GetLow() <= 0 && 0 <= d.GetHigh()) {
				n++
			}
		}
	}
	return n
}

// wantRate fails if so many alarms could not come from any rate in a range.
func wantRate(t *testing.T, alarms, tests int, least, most float64) {
	t.Logf("%d of %d tests, or %.1f%%, leave out zero", alarms, tests, 100*float64(alarms)/float64(tests))
	if low, high := plausible(alarms, tests, 1); low > most || high < least {
		t.Errorf("want %g to %g of them", least, most)
	}
}

func TestArmsThatAreAlikeDifferOnceInTwenty(t *testing.T) {
	statistical(t)
	for i, e := range slices.Concat(aaTrials, moreTrials) {
		t.Run(e.name, func(t *testing.T) {
			if !strings.HasSuffix(e.name, ", sampling") && e.name != "mean, noise" || i >= len(aaTrials) {
				slow(t)
			}
			t.Parallel()
			alarms := func(tests int) int {
				return e.alarms(t, tests, func(rng *rand.Rand, test, i int) device {
					return device{row(append([]float64{float64(test), float64(i % 2)}, e.draw(rng)...)...)}
				})
			}
			if !*full && (!pawtest.SlowWanted() || i >= len(aaTrials)) {
				wantRate(t, alarms(1000), 1000, e.least, 0.07)
				return
			}
			// The measured rate itself must be in the range. No true one is within 0.6 points of an end. That is
			// only 3 standard errors of 10,000 tests, so a miss is tried again on 50,000, of which it is 7.
			for _, tests := range []int{10_000, 50_000} {
				rate := float64(alarms(tests)) / float64(tests)
				if t.Logf("%.1f%% of %d tests leave out zero", 100*rate, tests); e.least <= rate && rate <= 0.07 {
					return
				}
			}
			t.Errorf("want %g to 0.07 of them", e.least)
		})
	}
}

// Each device is in both groups, and has a 1 in just one. Taken for independent, the groups would differ 17% of the time.
func TestGroupsThatShareDevicesAreComparedSafely(t *testing.T) {
	statistical(t)
	const tests = 1000
	e := aaTrial{body: zeroOrOne + ", maxKeysPerDevice: 2", privacy: noDP, perArm: 30, together: 100}
	wantRate(t, e.alarms(t, tests, func(rng *rand.Rand, test, _ int) device {
		x := float64(rng.IntN(2))
		return device{row(float64(test), 0, x), row(float64(test), 1, 1-x)}
	}), tests, 0.03, 0.07)
}
