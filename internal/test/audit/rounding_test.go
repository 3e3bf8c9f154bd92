package audit

import (
	"fmt"
	"math"
	"testing"

	"github.com/pawpaw-fa/pawpaw/internal/recipe/metric"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
)

func TestRoundingReachesTheInterval(t *testing.T) {
	digit := func(i int) float64 { return float64(i % 10) }
	always := func(x float64) func(int) float64 { return func(int) float64 { return x } }
	for _, c := range []struct {
		metric, settings string
		value            func(int) float64
		want             float64
		exact            bool
	}{
		{"variance", "bounds: {x: [0, 10000000]}", digit, 8.25, false},
		{"variance", "bounds: {x: [0, 86400000]}", digit, 8.25, false},
		{"variance", "bounds: {x: [0, 1000000000]}, maxRowsPerKey: 1000", func(i int) float64 { return 100 * digit(i) }, 82500, false},
		{"variance", "bounds: {x: [0, 1000000]}", func(i int) float64 { return digit(i) / 20 }, 8.25 / 400, false},
		{"sum", "bounds: {x: [0, 1000000]}", always(0.4), 40, false},
		{"sum", "bounds: {x: [0, 1000000]}", always(100000.4), 10000040, false},
		{"sum", "bounds: {x: [0, 100000]}", always(19.99), 1999, false},
		{"sum", "bounds: {x: [-0.5, 1000000]}", always(0), 0, false},
		{"sum", "bounds: {x: [0, 100]}", always(0.00004), 0.004, false},
		{"sum", "bounds: {x: [0, 10000]}", always(1.004), 100.4, false},
		{"sum", "bounds: {x: [0, 1000]}", always(3.14159), 314.159, false},
		{"mean", "bounds: {x: [0, 1000000]}", always(0.4), 0.4, false},
		{"mean", "bounds: {x: [0, 1]}", always(1.0 / 3), 1.0 / 3, false},
		{"sum", "maxKeyBytes: 9", always(19.99), 1999, false},
		{"sum", "maxKeyBytes: 9", always(-3e-14), -3e-12, false},
		// Whole numbers stay exact where the total shows that they are, or the query says so.
		{"sum", "bounds: {x: [0, 100]}", digit, 450, true},
		{"sum", "bounds: {x: [0, 1000]}", always(1), 100, true},
		{"variance", "bounds: {x: [0, 1000]}", always(1), 0, true},
		{"mean", "bounds: {x: [0, 100]}", digit, 4.5, true},
		{"variance", "bounds: {x: [0, 9]}", digit, 8.25, true},
		{"sum", "bounds: {x: [0, 1000000000]}, wholeNumbers: [x]", digit, 450, true},
		{"sum", "maxKeyBytes: 9", func(i int) float64 { return 1001 * (digit(i) - 7) }, -250250, true},
		{"mean", "maxKeyBytes: 9", digit, 4.5, true},
	} {
		table, _ := exact(fmt.Sprintf("metricCols: {%s: [x]}, %s", c.metric, c.settings), fleet(100, func(i int) []value.Value { return row(c.value(i)) })...)
		e, own := column(table, c.metric+"_x")[0], 1e-15*math.Abs(c.want)
		if !(e.Low <= c.want+own && c.want-own <= e.High) || c.exact && e.Low != e.High {
			t.Errorf("%s with %s: got %+v, want %v", c.metric, c.settings, e, c.want)
		}
	}
}

// With enough devices, rounding is more than the noise.
func TestRoundingReachesANoisyInterval(t *testing.T) {
	const n = 1000
	r := collect(compile("metricCols: {sum: [x]}, bounds: {x: [0, 1000000]}", "centralDP: {epsilon: 100}"), fleet(n, func(int) []value.Value { return row(0.4) }), seeded(1))
	noise := r.Plan.Noise(true).Blocks[0].Sigma
	if e := column(r.result(metric.View{}), "sum_x")[0]; noise > 10 || e.High-e.Low < n {
		t.Errorf("with noise of σ %v, got %+v", noise, e)
	}
}
