package audit

import (
	"math"
	"testing"

	"github.com/pawpaw-fa/pawpaw/internal/recipe/metric"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
)

func TestARatioIsOfSumsAsInSQL(t *testing.T) {
	null := math.NaN()
	for _, bounds := range []string{"bounds: {x: [-10, 10], y: [-100, 100]}", "bounds: {y: [-100, 100]}", "maxKeyBytes: 9"} {
		table, _ := exact("dimensionCols: [k], maxRowsPerKey: 2, metricCols: {ratio: {r: [x, y]}}, "+bounds,
			device{row(1, 1, 2), row(1, 2, 98)}, device{row(1, null, 50)}, device{row(2, 3, 0)}, device{row(3, null, 4)}, device{row(4, 3, -4)})
		if wantRows(t, table, "[1]: 2 0.02", "[2]: 1 NaN", "[3]: 1 NaN", "[4]: 1 -0.75"); table.Estimates[1] != "ratio_r" {
			t.Errorf("the columns are %v", table.Estimates)
		}
	}
}

func TestARatiosIntervalHoldsIt(t *testing.T) {
	statistical(t)
	const trials = 800
	devices := fleet(2000, func(i int) []value.Value { return row(float64(i%4), float64(5+i%2*5)) })
	for _, c := range [][2]string{
		{"metricCols: {ratio: {r: [x, y]}}, bounds: {x: [0, 5], y: [0, 20]}", "centralDP: {epsilon: 1}"},
		{"metricCols: {ratio: {r: [x, y]}, mean: [x]}, bounds: {x: [0, 5], y: [0, 20]}", "centralDP: {epsilon: 1, noise: gaussian}"},
		{"metricCols: {ratio: {r: [x, y]}}", "centralDP: {epsilon: 1}"},
	} {
		r, hits := collect(compile(c[0], c[1]), devices, seeded(1)), 0
		for range trials {
			if e := column(r.result(metric.View{}), "ratio_r")[0]; e.Low <= 0.2 && 0.2 <= e.High {
				hits++
			}
		}
		wantCoverage(t, c[0], hits, trials, 0.96)
	}
}

func TestARatioOverNothingSaysNothing(t *testing.T) {
	c := compile("dimensionCols: [k], domain: {k: {from: 1, to: 200}}, metricCols: {ratio: {r: [x, y]}}, bounds: {x: [0, 1], y: [0, 1]}", "centralDP: {epsilon: 1}")
	infinite := 0
	for _, e := range column(collect(c, nil, seeded(1)).result(metric.View{}), "ratio_r") {
		if math.IsInf(e.Low, -1) && math.IsInf(e.High, 1) {
			infinite++
		}
	}
	wantCoverage(t, "no devices", infinite, 200, 1)
}

// The sampling error is that of the estimate over fresh draws of the devices.
func TestSamplingErrorsAreRightOrSafe(t *testing.T) {
	statistical(t)
	const trials, n = 300, 60
	for _, c := range []struct {
		body, name string
		rows       int
		loose      bool
	}{
		{"metricCols: {mean: [y], variance: [y], sum: [x]}, bounds: {y: [0, 40]}", "mean_y", 1, false},
		{"metricCols: {mean: [x], sum: [y]}, bounds: {x: [0, 1]}", "mean_x", 1, false},
		{"metricCols: {variance: [x, y], ratio: {r: [x, y]}}, bounds: {x: [0, 1], y: [0, 40]}", "ratio_r", 1, false},
		{"metricCols: {mean: [y], sum: [x]}, bounds: {y: [0, 40]}", "mean_y", 1, true},
		{"metricCols: {mean: [y], sum: [x]}", "mean_y", 1, true},
		{"metricCols: {mean: [y], sum: [x]}, maxRowsPerKey: 3", "mean_y", 3, true},
		{"metricCols: {mean: [y], variance: [y], sum: [x]}, bounds: {y: [0, 40]}, maxRowsPerKey: 3", "mean_y", 3, true},
		{"metricCols: {ratio: {r: [x, y]}}, bounds: {x: [0, 1], y: [0, 40]}, maxRowsPerKey: 3", "ratio_r", 3, true},
		{"metricCols: {ratio: {r: [x, y]}}", "ratio_r", 1, true},
	} {
		codec, rng := compile(c.body, noDP), seeded(3)
		var sum, squares, claimed float64
		for range trials {
			devices := make([]device, n)
			for i := range devices {
				y := float64(1 + rng.IntN(20))
				byName := map[string]float64{"x": math.Floor(y/40 + rng.Float64()), "y": y}
				for range c.rows {
					devices[i] = append(devices[i], row(byName[codec.Inputs()[0]], byName[codec.Inputs()[1]]))
				}
			}
			e := column(collect(codec, devices, rng).result(metric.View{}), c.name)[0]
			if sum, squares, claimed = sum+e.Value, squares+square(e.Value), claimed+e.Sampling.Error/trials; e.Sampling.Loose != c.loose {
				t.Fatalf("%s: got %+v", c.body, e.Sampling)
			}
		}
		// A standard deviation from so many trials is off by 1/√(2·trials).
		seen, tolerance := math.Sqrt(squares/trials-square(sum/trials)), sureZ/math.Sqrt(2*trials)
		if seen > claimed*(1+tolerance) || !c.loose && seen < claimed*(1-tolerance) {
			t.Errorf("%s: the error is %.3g, and is said to be %.3g", c.body, seen, claimed)
		}
	}
}
