package chart_test

import (
	"bytes"
	"encoding/xml"
	"errors"
	"fmt"
	"image/png"
	"math"
	"math/rand/v2"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/pawpaw-fa/pawpaw/internal/present/chart"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
)

func series(n int, each func(i int) value.Value) (values []value.Value) {
	for i := range n {
		values = append(values, each(i))
	}
	return values
}

func numbers(n, step int) []value.Value {
	return series(n, func(i int) value.Value { return value.Int(int64(i * step)) })
}

func texts(n int, format string) []value.Value {
	return series(n, func(i int) value.Value { return value.Text(fmt.Sprintf(format, i+1)) })
}

// product returns a result with every combination of some values. Row i has 100 + i devices, give or take 10.
func product(dimensions ...[]value.Value) *analystv1.Result {
	r := &analystv1.Result{Query: "q", Platform: "simulated", Estimates: []string{"devices"}, Rows: []*analystv1.Row{{}}}
	for d, values := range dimensions {
		var rows []*analystv1.Row
		for _, row := range r.Rows {
			for _, v := range values {
				rows = append(rows, &analystv1.Row{Key: append(row.Key[:d:d], v.Proto())})
			}
		}
		r.Dimensions, r.Rows = append(r.Dimensions, string(rune('a'+d))), rows
	}
	for i, row := range r.Rows {
		row.Estimates = []*analystv1.Estimate{{Value: float64(100 + i), Low: float64(90 + i), High: float64(110 + i)}}
	}
	return r
}

func TestTheChartFitsTheKeys(t *testing.T) {
	days := texts(20, "2026-03-%02d")
	for _, c := range []struct {
		result *analystv1.Result
		kind   chart.Kind
		note   string
	}{
		{product(), chart.Bars, "95% interval"},
		{product(texts(5, "city %d")), chart.Bars, "95% interval"},
		{product(numbers(5000, 1000)), chart.Bars, "the 20 keys with the most devices, of 5,000"},
		{product(numbers(24, 1)), chart.Lines, "Each band"},
		{product(days, texts(9, "city %d")), chart.Lines, "the 6 lines with the most devices, of 9"},
		{product(append(days[:5:5], days[9:]...)), chart.Lines, "A gap is a key"},
		{product(append([]value.Value{{}}, days...)), chart.Lines, "is NULL are not drawn"},
		{product(texts(30, "city %d"), numbers(12, 2)), chart.Heatmap, "the 24 values of a with the most devices, of 30"},
		{product(numbers(3, 4), numbers(9, 1), numbers(9, 1)), chart.Heatmap, "where a is 0"},
	} {
		got := pawtest.Must(chart.New(c.result, chart.Options{}))
		if got.Kind != c.kind || !strings.Contains(strings.Join(got.Notes, " "), c.note) {
			t.Errorf("%s: got %s with %q, want %s with %q", got.Title, got.Kind, got.Notes, c.kind, c.note)
		}
	}
	for want, o := range map[string]chart.Options{"does not fit": {Kind: chart.CDF}, `did you mean "devices"`: {Column: "device"}, `no row has "9"`: {Slice: "9"}} {
		_, err := chart.New(product(numbers(3, 1), numbers(3, 1), numbers(3, 1)), o)
		pawtest.WantError(t, err, want)
	}
}

func TestBarsAndIntervalsAreToScale(t *testing.T) {
	r := product(texts(1, "%d"))
	r.Rows[0].Estimates[0] = &analystv1.Estimate{Value: 40, Low: 30, High: 80}
	svg := string(pawtest.Must(pawtest.Must(chart.New(r, chart.Options{})).SVG(chart.Wide)))
	span := func(style string) (from, to float64) {
		m := regexp.MustCompile(`d="M([0-9.]+),[0-9.]+L([0-9.]+),[^"]*" style="[^"]*` + style).FindStringSubmatch(svg)
		return pawtest.Must(strconv.ParseFloat(m[1], 64)), pawtest.Must(strconv.ParseFloat(m[2], 64))
	}
	zero, end := span("fill:#86C3A8")
	low, high := span("stroke:#1C2622")
	if unit := (end - zero) / 40; math.Abs((low-zero)/unit-30) > 0.1 || math.Abs((high-zero)/unit-80) > 0.1 {
		t.Errorf("the bar runs from %g to %g, and its interval from %g to %g", zero, end, low, high)
	}
}

func TestAFileStatesItsGuaranteeAndPlatform(t *testing.T) {
	r := product(texts(3, "city %d"))
	r.Guarantee = &analystv1.Guarantee{Model: "centralDP", Epsilon: 2, Mechanism: "staircase"}
	c := pawtest.Must(chart.New(r, chart.Options{}))
	for _, want := range []string{"Devices by a", "centralDP with epsilon 2", "staircase", "Platform: simulated", "Arial"} {
		if !bytes.Contains(pawtest.Must(c.File(r, "svg")), []byte(want)) {
			t.Errorf("the file lacks %q", want)
		}
	}
	if image := pawtest.Must(png.DecodeConfig(bytes.NewReader(pawtest.Must(c.File(r, "png"))))); image.Width != 2*chart.Wide {
		t.Errorf("got %+v", image)
	}
}

func TestAPNGWarnsOfLettersThatItsFontLacks(t *testing.T) {
	for label, warns := range map[string]bool{"東京 %d": true, "दिल्ली %d": true, "Zürich Αθήνα Київ %d": false} {
		r := product(texts(3, label))
		if got := pawtest.Must(chart.New(r, chart.Options{})).WarningForPNG(r); (got != "") != warns {
			t.Errorf("%s: got the warning %q", label, got)
		}
	}
}

// Devices choose the keys, so no mix of them may break a chart.
func TestAnyResultDrawsAsSoundSVG(t *testing.T) {
	pools := [][]value.Value{
		numbers(30, 1), numbers(5, 1e14), texts(20, "2026-03-%02d"), texts(30, "東京%d"),
		{value.Text("0000-01-01"), value.Text("9999-12-31T23:59:59Z"), value.Text("9999-12-31T23:59:59.001Z"), value.Text("9999-12"), value.Text("9999-12-01"), {}},
		{value.Real(5e-324), value.Real(1e-300), value.Real(0.1), value.Real(0.1 + 1e-16), value.Int(1e15), value.Int(1e15 - 1), {}},
		{{}, value.Real(-1.7e308), value.Int(math.MaxInt64), value.Text(""), value.Text("</text><script>\x00\uffff"), value.Text(strings.Repeat("e\u0301 ", 200)), value.Blob(nil)},
	}
	rng := rand.New(rand.NewPCG(1, 2))
	for round := range 150 {
		dimensions := make([][]value.Value, rng.IntN(4))
		for d := range dimensions {
			pool := pools[rng.IntN(len(pools))]
			for _, i := range rng.Perm(len(pool))[:1+rng.IntN(min(len(pool), 6))] {
				dimensions[d] = append(dimensions[d], pool[i])
			}
		}
		r, size := product(dimensions...), []float64{0, 1e-12, 1, -1, 1e30}[rng.IntN(5)]
		for _, row := range r.Rows {
			x, reach := size*[]float64{1, 1, rng.NormFloat64(), math.NaN()}[rng.IntN(4)], math.Abs(size)*float64(round%2)
			row.Estimates[0] = &analystv1.Estimate{Value: x, Low: x - reach, High: x + reach, NotEnoughData: rng.IntN(6) == 0}
		}
		switch edges := pools[[]int{0, 1, 5}[rng.IntN(3)]]; round % 5 {
		case 0:
			r.Estimates[0] = "diff_mean_x"
		case 1:
			r.Estimates[0], r.Dimensions = "histogram_x", append(r.Dimensions, "x_from", "x_below")
			for _, row := range r.Rows {
				at := rng.IntN(2)
				row.Key = append(slices.Clip(row.Key), edges[at].Proto(), edges[at+1].Proto())
			}
		}
		best, err := chart.New(r, chart.Options{})
		if errors.Is(err, chart.ErrEmpty) {
			continue
		}
		pawtest.OK(t, err)
		for _, kind := range best.Kinds {
			svg := pawtest.Must(pawtest.Must(chart.New(r, chart.Options{Kind: kind})).SVG([]int{chart.Wide, chart.Narrow}[rng.IntN(2)]))
			if err := xml.Unmarshal(svg, new(struct{})); err != nil || len(svg) > 100_000 || regexp.MustCompile(`NaN|Inf|<script`).Match(svg) {
				t.Fatalf("round %d, %s of %v: %v\n%.2000s", round, kind, dimensions, err, svg)
			}
		}
	}
}
