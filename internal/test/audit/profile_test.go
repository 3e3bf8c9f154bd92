package audit

import (
	"math"
	"math/rand/v2"
	"os"
	"slices"
	"testing"

	"github.com/pawpaw-fa/pawpaw/internal/dryrun/tabular"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/metric"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	recipev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/recipe/v1"
)

// profileOf returns a query at ε = 1 or under noDP as `profile: true` leaves it, and its profile.
func profileOf(body, privacy string) (own, profile *metric.Codec) {
	whole := compile(body, privacy)
	most, rest, err := metric.SplitPrivacy(whole.Plan.Privacy)
	if err != nil {
		panic(err)
	}
	own = pawtest.Must(metric.New(whole.Recipe, most))
	return own, pawtest.Must(own.Profile(recipev1.Profile_PROFILE_COMPANION, "p", rest))
}

func (r *run) findings() *metric.Findings {
	return pawtest.Must(r.ReadProfile(r.release(r.Plan.Noise(true))))
}

// filed returns the devices of a data file, each with one column of its rows as their key.
func filed(t *testing.T, name, deviceColumn, keyColumn string) (devices []device) {
	if testing.Short() {
		t.Skip("a whole data set takes seconds")
	}
	f := pawtest.Must(os.Open(pawtest.Testdata(t, name)))
	defer f.Close()
	data, index := pawtest.Must(tabular.Read(name, f)), map[string]int{}
	for r := range data.Len() {
		id := data.Cell(r, slices.Index(data.Names, deviceColumn))
		if _, known := index[id]; !known {
			index[id], devices = len(devices), append(devices, nil)
		}
		devices[index[id]] = append(devices[index[id]], []value.Value{value.Text(data.Cell(r, slices.Index(data.Names, keyColumn)))})
	}
	return devices
}

func TestAProfileOfRealFleetsTellsTheDroppedShare(t *testing.T) {
	slow(t)
	statistical(t)
	ratings, badges := filed(t, "data/ratings.csv.gz", "user_id", "movie_id"), filed(t, "data/badges.csv.gz", "UserId", "Name")
	for _, c := range []struct {
		devices []device
		limits  string
		// near is the least chance of an estimate within 10 points.
		near float64
	}{
		{ratings, "maxKeysPerDevice: 1", 0.999}, {ratings, "maxKeysPerDevice: 64", 0.99},
		// A few dozen devices hold most of what is dropped. The noise hides them, and the interval must allow for that.
		{badges, "maxKeysPerDevice: 32, maxRowsPerKey: 6", 0},
	} {
		const trials = 150
		_, profile := profileOf("dimensionCols: [k], "+c.limits, "centralDP: {epsilon: 1}")
		r := collect(profile, c.devices, seeded(1))
		truth := float64(r.losses.Dropped()) / float64(r.losses.Rows)
		var near, covered int
		var squares float64
		for range trials {
			e := r.findings().Dropped
			if squares += square(e.Value - truth); math.Abs(e.Value-truth) <= 0.1 {
				near++
			}
			if e.Low <= truth && truth <= e.High {
				covered++
			}
		}
		t.Logf("%s: %.1f%% dropped, off by %.1f points RMS; of %d, %d within 10 points and %d covered", c.limits, 100*truth, 100*math.Sqrt(squares/trials), trials, near, covered)
		if _, high := plausible(near, trials, 8); high < c.near {
			t.Errorf("%s: only %d of %d are within 10 points", c.limits, near, trials)
		}
		if _, high := plausible(covered, trials, 8); high < 0.9 {
			t.Errorf("%s: only %d of %d intervals hold the share", c.limits, covered, trials)
		}
	}
}

// mixed has devices with up to 8 keys of 12, some rows outside the domain of 10, and a fifth of the values over 100.
func mixed(n int, rng *rand.Rand) []device {
	devices := make([]device, n)
	for i := range devices {
		for range rng.IntN(9) {
			devices[i] = append(devices[i], row(float64(rng.IntN(12)), 125*rng.Float64()))
		}
	}
	return devices
}

const mixedBody = "dimensionCols: [k], domain: {k: {from: 0, to: 9}}, metricCols: {mean: [x]}, bounds: {x: [0, 100]}, maxKeysPerDevice: 3, maxRowsPerKey: 2"

// fail adds the reports of some devices whose SQL did not finish.
func (r *run) fail(n int) {
	for range n {
		r.sum.Add(pawtest.Must(r.Empty(seeded(1))))
	}
}

func TestAProfileCoversEachShare(t *testing.T) {
	statistical(t)
	for _, privacy := range []string{"noDP: {}", "centralDP: {epsilon: 1}", "centralDP: {epsilon: 1, noise: gaussian}"} {
		const trials = 80
		_, profile := profileOf(mixedBody, privacy)
		r := collect(profile, mixed(9000, seeded(2)), seeded(3))
		r.fail(1000)
		l, rows := r.losses, float64(r.losses.Rows)
		truths, covered := []float64{0.1, float64(l.Dropped()) / rows, float64(l.Undeclared) / rows, float64(l.Clamped) / rows}, make([]int, 4)
		for range trials {
			f := r.findings()
			for i, e := range []metric.Estimate{f.Failed, f.Dropped, f.Outside, f.Clamped} {
				// A device's share is divided in steps of 2^-14 at most.
				if e.Low-1e-4 <= truths[i] && truths[i] <= e.High+1e-4 && e.High-e.Low < 0.2 {
					covered[i]++
				}
			}
		}
		for i, hits := range covered {
			if _, high := plausible(hits, trials, 12); high < 0.95 || privacy == "noDP: {}" && hits < trials {
				t.Errorf("%s: %d of %d intervals hold share %d, which is %.3f", privacy, hits, trials, i, truths[i])
			}
		}
	}
}

func TestAProfileTellsWhatTheThresholdWithholds(t *testing.T) {
	statistical(t)
	// Each device has one common key, and three of its own.
	devices := make([]device, 5000)
	for i := range devices {
		devices[i] = device{row(0), row(float64(1 + i)), row(float64(-1 - i)), row(float64(i) + 0.5)}
	}
	for _, limits := range []string{"maxKeysPerDevice: 4", "maxKeysPerDevice: 4, maxRowsPerKey: 3"} {
		const trials = 60
		own, profile := profileOf("dimensionCols: [k], "+limits, "centralDP: {epsilon: 1}")
		// Half of the fleet is too old for a profile.
		query, r, covered := collect(own, devices, seeded(1)), collect(profile, devices[:2500], seeded(1)), 0
		release := query.release(own.Plan.Noise(true))
		for range trials {
			if e := r.findings().Withheld(own, release); e.Low <= 0.75 && 0.75 <= e.High && e.High-e.Low < 0.2 {
				covered++
			}
		}
		if _, high := plausible(covered, trials, 2); high < 0.9 {
			t.Errorf("%s: %d of %d intervals hold the share", limits, covered, trials)
		}
	}
}

func TestAProfileOfFewDevicesGivesNoShareOfRows(t *testing.T) {
	statistical(t)
	_, profile := profileOf(mixedBody, "centralDP: {epsilon: 1}")
	for _, n := range []int{0, 3, 60} {
		// A share needs noise that comes about once in a million releases, so two in these would be a fault.
		r, known := collect(profile, mixed(n, seeded(1)), seeded(1)), 0
		for range 100 {
			if f := r.findings(); f.Dropped.Known() || f.Clamped.Known() || n < 10 && f.Failed.Known() {
				known++
			}
		}
		if known > 1 {
			t.Errorf("%d devices gave a share %d times", n, known)
		}
	}
}

func TestAProfileSaysWhenEveryDeviceFails(t *testing.T) {
	_, profile := profileOf("dimensionCols: [k]", "centralDP: {epsilon: 1}")
	r := collect(profile, nil, seeded(1))
	r.fail(10_000)
	// Noise alone gives a share of the rows about once in a million releases, so one such release is allowed.
	wrong := 0
	for range 20 {
		if f := r.findings(); !(f.Failed.Low > 0.95) || f.Dropped.Known() {
			if wrong++; wrong > 1 {
				t.Fatalf("got %+v", f)
			}
		}
	}
}

func TestAProfileCountsMoreKeysThanItHolds(t *testing.T) {
	const keys, n = 6000, 40
	rows := make(device, keys)
	for i := range rows {
		rows[i] = row(float64(i))
	}
	_, profile := profileOf("dimensionCols: [k]", "noDP: {}")
	var total float64
	for _, band := range collect(profile, slices.Repeat([]device{rows}, n), seeded(1)).findings().Keys {
		total += band.To * band.Devices
	}
	// One estimate from 1,024 ranks has a deviation of 1/32.
	if math.Abs(total/n/keys-1) > sureZ/32.0/math.Sqrt(n) {
		t.Errorf("the devices have %.0f keys on average, want %d", total/n, keys)
	}
}

// A report that broke its bounds would be left out, and so tell on its rows. Collect checks that each has the same size.
func TestAProfileTakesAnyRows(t *testing.T) {
	rng, odd := seeded(1), []value.Value{{}, value.Text("x"), value.Real(math.Inf(1)), value.Real(-1e300), value.Real(5e-324), value.Int(0), value.Int(-3), value.Int(100), value.Real(100.5)}
	devices := make([]device, 300)
	for i := range devices {
		for range rng.IntN(1 + i) {
			devices[i] = append(devices[i], []value.Value{odd[rng.IntN(len(odd))], odd[rng.IntN(len(odd))], odd[rng.IntN(len(odd))]})
		}
	}
	own, companion := profileOf("dimensionCols: [k], maxKeyBytes: 4, metricCols: {sum: [x], quantile: [y], distinct: [y]}, bounds: {y: [-3, 100]}, maxKeysPerDevice: 2, maxRowsPerKey: 3", "noDP: {}")
	for _, profile := range []*metric.Codec{companion, pawtest.Must(own.Profile(recipev1.Profile_PROFILE_ALONE, "p", own.Plan.Privacy, "y"))} {
		if f := collect(profile, devices, rng).findings(); f.Failed.Value != 0 || f.Reports != 300 {
			t.Errorf("of %d reports, a share of %v did not count", f.Reports, f.Failed.Value)
		}
	}
}
