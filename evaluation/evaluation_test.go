package main

import (
	"bytes"
	"context"
	"encoding/json"
	"image/png"
	"io"
	"math"
	"math/rand/v2"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/client/sandbox"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/schema"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
)

func TestSelectionsGiveWhatTheirSQLGives(t *testing.T) {
	box := sandbox.New(pawtest.Must(schema.Parse("", tableSQL)), sandbox.Limits{Time: time.Minute})
	defer box.Close()
	for _, rtts := range [][]float32{nil, {9.99}, {10, 3}, {499.9, 1}, {500}, {7000, 20, 30}, make([]float32, 14), make([]float32, 15), make([]float32, 16)} {
		box.Use(func(_ context.Context, _ schema.Table, add func([]value.Value) error) (err error) {
			for i := 0; i < len(rtts) && err == nil; i++ {
				err = add([]value.Value{value.Real(float64(rtts[i]))})
			}
			return err
		})
		for _, s := range []selection{everyRTT, oneRTT, oneRTTBucket, rowCount, rowCountBucket(15), wholeRTT, underKeys(3)} {
			columns := []int{0}
			if strings.Contains(s.sql, " AS k") {
				columns = []int{0, 1}
			}
			got, want := s.answer(rtts), pawtest.Must(box.Query(t.Context(), s.sql, columns))
			if !slices.EqualFunc(got, want, slices.Equal) {
				t.Errorf("%s over %v: got %v, and SQLite gives %v", s.sql, rtts, got, want)
			}
		}
	}
}

func TestTheSeedFixesThePopulation(t *testing.T) {
	first := generate(200, 1, io.Discard)
	if !reflect.DeepEqual(first, generate(200, 1, io.Discard)) {
		t.Error("one seed gave two populations")
	}
	if reflect.DeepEqual(first.devices, generate(200, 2, io.Discard).devices) {
		t.Error("two seeds gave one population")
	}
}

func TestRegularDevicesReportEvenlyOverAPeriod(t *testing.T) {
	const devices = 4000
	rng := rand.New(rand.NewPCG(1, 1))
	var thirds [3]float64
	for range devices {
		// The longest period is 16 hours, and a busy device tries again within minutes.
		switch wait := (habits{}).waits(rng)[0]; {
		case wait <= 0 || wait > 18*time.Hour:
			t.Fatalf("a device that is always awake reported after %v", wait)
		case wait < 12*time.Hour:
			thirds[wait/(4*time.Hour)]++
		}
	}
	// Periods average 15 hours. A share's standard deviation is 0.007.
	for i, n := range thirds {
		if share := n / devices; math.Abs(share-4.0/15) > 6*0.007 {
			t.Errorf("%.3f of the devices reported in the 4 hours from hour %d, want 4/15", share, 4*i)
		}
	}
	if wait := (habits{gone: true}).waits(rng)[0]; wait != never {
		t.Errorf("a device that is gone reported after %v", wait)
	}
}

func TestBadOptions(t *testing.T) {
	file := filepath.Join(t.TempDir(), "file")
	pawtest.OK(t, os.WriteFile(file, nil, 0o600))
	for want, o := range map[string]options{
		"-devices is 999":      {devices: 999, draws: 1, out: file},
		"-devices is 20000001": {devices: maxDevices + 1, draws: 1, out: file},
		"-draws is 0":          {devices: minDevices, out: file},
		"-out folder":          {devices: minDevices, draws: 1, out: file},
	} {
		pawtest.WantError(t, run(o, io.Discard, io.Discard), want)
	}
}

func TestSmallRun(t *testing.T) {
	if testing.Short() {
		t.Skip("it takes about 4 seconds")
	}
	o := options{devices: 8000, draws: 1, seed: 7, out: t.TempDir()}
	var stdout strings.Builder
	pawtest.OK(t, run(o, &stdout, io.Discard))
	read := func(name string) []byte { return pawtest.Must(os.ReadFile(filepath.Join(o.out, name))) }
	f, p := &figures{}, generate(o.devices, o.seed, io.Discard)
	pawtest.OK(t, json.Unmarshal(read("figures.json"), f))

	t.Run("files", func(t *testing.T) {
		if tables := string(read("figures.md")); tables != stdout.String() || tables != f.markdown() || strings.Contains(tables, "–") {
			t.Errorf("the tables have a gap, or differ from those printed or from the JSON:\n%s", tables)
		}
		for _, picture := range pictures() {
			pawtest.Must(png.DecodeConfig(bytes.NewReader(read("accuracy-" + picture.file + ".png"))))
		}
	})
	t.Run("without noise", func(t *testing.T) { testExactFigures(t, f, p) })
	t.Run("with noise", func(t *testing.T) { testNoisyFigures(t, f, p) })
	t.Run("beside dpagg", func(t *testing.T) { testContests(t, f) })
}

// reported returns the rows of each device that reports by an hour.
func (p *population) reported(arrivals []arrival, g grain, hour float64) (devices [][]float32) {
	for _, a := range arrivals {
		if rows := p.devices[a.device].rows(g); float64(a.hours) <= hour && len(rows) > 0 {
			devices = append(devices, rows)
		}
	}
	return devices
}

func (p *population) everyone() (all []arrival) {
	for i := range p.devices {
		all = append(all, arrival{device: int32(i)})
	}
	return all
}

// testExactFigures works figures out again by plain counting.
func testExactFigures(t *testing.T, f *figures, p *population) {
	near := func(what string, got, want, tolerance float64) {
		t.Helper()
		if !(math.Abs(got-want) <= tolerance) {
			t.Errorf("%s: got %g, want %g", what, got, want)
		}
	}
	rtts := func(devices [][]float32) []float64 {
		counts := make([]float64, 51)
		for _, ms := range slices.Concat(devices...) {
			counts[min(int(ms)/10, 50)]++
		}
		return counts
	}
	lengths := func(devices [][]float32, buckets int) []float64 {
		counts := make([]float64, buckets)
		for _, rows := range devices {
			counts[min(len(rows), buckets)-1]++
		}
		return counts
	}
	near("a known distance", totalVariation([]float64{1, 1, 0}, []float64{1, 1, 2}), 0.5, 0)

	all := rtts(p.reported(p.everyone(), daily, 0))
	for _, hour := range []float64{1, 16, 96} {
		for launch, arrivals := range p.arrivals {
			got := rtts(p.reported(arrivals, daily, hour))
			near("coverage", f.Charts[coverageChart][launch].at(hour).Y, sum(got)/sum(all), 1e-9)
			near("distance of RTTs", f.Charts[launchChart][launch].at(hour).Y, totalVariation(got, all), 1e-9)
		}
		first := p.reported(p.arrivals[0], daily, hour)
		near("coverage of devices", f.curve(coverageChart, devicesName).at(hour).Y, float64(len(first))/float64(len(p.devices)), 1e-9)
		near("coverage of slow rows", f.curve(latencyChart, "200 ms and over").at(hour).Y, sum(rtts(first)[20:])/sum(all[20:]), 1e-9)
		near("distance when shuffled", f.curve(rttDistanceChart, shuffledName).at(hour).Y, totalVariation(rtts(p.reported(p.shuffled, daily, hour)), all), 1e-9)
	}

	for g, buckets := range map[grain]int{daily: 50, hourly: 15} {
		some, all := p.reported(p.arrivals[0], g, 48), p.reported(p.everyone(), g, 0)
		near("distance of row counts", f.curve(countDistanceChart.of(g), noDP.name).at(48).Y, totalVariation(lengths(some, buckets), lengths(all, buckets)), 1e-9)

		got, want, largest := lengths(some, 2048), lengths(all, 2048), 0.0
		for i := range got {
			largest = max(largest, math.Abs(sum(got[:i])/sum(got)-sum(want[:i])/sum(want)))
		}
		near("CDF error", f.curve(countCDFChart.of(g), noDP.name).highest(), largest, 1e-9)

		var firsts []float32
		for _, rows := range some {
			firsts = append(firsts, rows[0])
		}
		slices.Sort(firsts)
		released := (1 + f.curve(percentileChart.of(g), noDP.name).at(48).Y) * p.trueRTTs(g).quantile(0.9)
		near("the 90th percentile, to a bucket of 1 ms", released, float64(firsts[(9*len(firsts)-1)/10]), 1)
	}
}

// testNoisyFigures holds each model's distance to what its noise allows.
func testNoisyFigures(t *testing.T, f *figures, p *population) {
	const buckets = 50
	chart, reports := countDistanceChart.of(daily), float64(len(p.arrivals[0]))
	exact := f.curve(chart, noDP.name)
	// Noise moves a distance by at most its L1 norm over the total. For Gaussian noise that
	// norm passes σ(0.8·buckets + 6√buckets) with chance e^−18. Laplace noise has
	// longer tails, so its σ is doubled: 1.36 in the enclave, and 2 from the devices' shares.
	for name, sigma := range map[string]float64{central.name: 2.72, periodic.name: 5.11 * math.Sqrt(24), distributed(0).name: 4} {
		moved := math.Abs(f.curve(chart, name).at(lastHour).Y - exact.at(lastHour).Y)
		if limit := sigma * (0.8*buckets + 6*math.Sqrt(buckets)) / reports; !(moved <= limit) {
			t.Errorf("%s moved the distance by %g, and its noise allows %g", name, moved, limit)
		}
	}
	for _, c := range f.Charts[chart][1:] {
		if !slices.ContainsFunc(c.Points, func(at point) bool { return math.Abs(at.Y-exact.at(at.X).Y) > 1e-9 }) {
			t.Errorf("%s has no point that differs from the exact curve", c.Name)
		}
	}
	if n := len(f.curve(chart, periodic.name).Points); n != periodic.releases {
		t.Errorf("a budget for %d releases gave %d", periodic.releases, n)
	}
	first := f.curve(chart, distributed(0).name).Points[0].X
	if covered := f.curve(coverageChart, devicesName); covered.at(first).Y < 0.5 || covered.at(first-1).Y >= 0.5 {
		t.Errorf("distributedDP first released at hour %g, which is not when half of the devices had reported", first)
	}
}

// testContests holds both sides to their theory, so that neither is misconfigured.
func testContests(t *testing.T, f *figures) {
	theory := map[string][2]float64{
		"Count": {1.36, 1.44}, "Count, 4 keys a device": {5.64, 5.66}, "Count, 32 keys a device": {28.9, 28.9},
		"Sum alone": {2010, 1414}, "Sum beside a count": {2010, 2828},
	}
	for _, s := range f.Contests {
		// 1,000 draws of Laplace noise measure its σ to 3.5%. A factor of 1.3 is over six times that.
		if want, ok := theory[s.Name]; ok && !(max(math.Abs(math.Log(s.Pawpaw/want[0])), math.Abs(math.Log(s.Google/want[1]))) < math.Log(1.3)) {
			t.Errorf("got %+v, want %v", s, want)
		}
		if delete(theory, s.Name); !(s.Pawpaw < 4*s.Google && (s.Google < 4*s.Pawpaw || strings.Contains(s.Name, "default tree"))) {
			t.Errorf("got %+v: the sides cannot be answering one question", s)
		}
	}
	if len(theory) > 0 {
		t.Errorf("these were not run: %v", theory)
	}
}
