package chart_test

import (
	"math"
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

// A drawing is a chart, with its SVG and where each text of that is anchored.
type drawing struct {
	*chart.Chart
	svg, notes string
	texts      map[string]float64
}

func draw(r *analystv1.Result, o chart.Options) drawing {
	c := pawtest.Must(chart.New(r, o))
	d := drawing{c, string(pawtest.Must(c.SVG(chart.Wide))), strings.Join(c.Notes, " "), map[string]float64{}}
	for _, m := range regexp.MustCompile(`<text [^>]* x="([^"]+)"[^>]*>([^<]*)<`).FindAllStringSubmatch(d.svg, -1) {
		if _, seen := d.texts[m[2]]; !seen {
			d.texts[m[2]] = pawtest.Must(strconv.ParseFloat(m[1], 64))
		}
	}
	return d
}

func (d drawing) has(text string) bool { _, found := d.texts[text]; return found }

// spans returns where each part of the first path with some style starts, and where its first line ends.
func (d drawing) spans(style string) (all [][2]float64) {
	path := regexp.MustCompile(`d="([^"]*)" style="[^"]*` + style).FindStringSubmatch(d.svg)[1]
	for _, m := range regexp.MustCompile(`M([0-9.]+),[0-9.]+L([0-9.]+),`).FindAllStringSubmatch(path, -1) {
		all = append(all, [2]float64{pawtest.Must(strconv.ParseFloat(m[1], 64)), pawtest.Must(strconv.ParseFloat(m[2], 64))})
	}
	return all
}

func TestNoKindOfChartDrawsWhatIsMostlyNoise(t *testing.T) {
	for name, thin := range map[string]*analystv1.Estimate{
		"flagged":  {Value: 7e6, Low: -9e6, High: 9e6, NotEnoughData: true},
		"infinite": {Value: 7e6, Low: math.Inf(-1), High: math.Inf(1)},
		"NULL":     {Value: math.NaN(), Low: math.NaN(), High: math.NaN(), NotEnoughData: true},
	} {
		r := product(texts(2, "city %d"), numbers(4, 1))
		r.Rows[1].Estimates[0] = thin
		for _, kind := range []chart.Kind{chart.Bars, chart.Lines, chart.Heatmap} {
			d := draw(r, chart.Options{Kind: kind})
			if !strings.Contains(d.svg+d.notes, "not enough data") || regexp.MustCompile(`Inf|NaN|NULL|M<|000,000`).MatchString(d.svg) {
				t.Errorf("%s, as %s: got %v and %q", name, kind, d.texts, d.notes)
			}
		}
		for _, row := range r.Rows {
			row.Estimates[0] = thin
		}
		if d := draw(r, chart.Options{}); !d.has("not enough data") || d.has("0") {
			t.Errorf("%s, in every row: got %v", name, d.texts)
		}
	}
}

func TestADifferenceStandsAboutZero(t *testing.T) {
	r := product([]value.Value{value.Text("control"), value.Text("new")})
	r.Estimates, r.Comparison, r.Rows[0].Base = []string{"devices", "diff_mean_x"}, &analystv1.Comparison{Dimension: "a", Base: "control"}, true
	r.Rows[0].Estimates = append(r.Rows[0].Estimates, &analystv1.Estimate{})
	r.Rows[1].Estimates = append(r.Rows[1].Estimates, &analystv1.Estimate{Value: 10, Low: -10, High: 30})
	d := draw(r, chart.Options{})
	zero, interval := d.spans("stroke-dasharray")[0][0], d.spans("stroke:#1C2622")[0]
	if math.Abs((interval[1]-zero)/(zero-interval[0])-3) > 0.01 || math.Abs(d.texts["0"]-zero) > 0.1 {
		t.Errorf("zero is at %g, and the interval at %v", zero, interval)
	}
	if d.Title != "Mean of x by a: the difference from control" || d.has("control") || !d.has("new") || !strings.Contains(d.notes, "sampling error and noise") {
		t.Errorf("got %q with %v and %q", d.Title, d.texts, d.notes)
	}
	if plain := draw(r, chart.Options{Column: "devices"}); !strings.Contains(plain.notes, "cannot tell whether groups") {
		t.Errorf("intervals for noise alone have the notes %q", plain.notes)
	}
}

func histogram(keys int, edges ...value.Value) *analystv1.Result {
	r := product(texts(keys, "city %d"), edges[:len(edges)-1])
	r.Dimensions, r.Estimates = []string{"city", "x_from", "x_below"}, []string{"histogram_x"}
	for i, row := range r.Rows {
		row.Key = append(row.Key, edges[1+i%(len(edges)-1)].Proto())
	}
	return r
}

func TestAHistogramsTicksAreAtItsBuckets(t *testing.T) {
	reals := func(edge func(i float64) float64) []value.Value {
		return series(5, func(i int) value.Value { return value.Real(edge(float64(i))) })
	}
	for name, c := range map[string]struct {
		edges []value.Value
		// tick stands this many buckets from the left.
		tick    string
		buckets float64
	}{
		"whole":  {numbers(5, 1), "2", 2.5},
		"linear": {reals(func(i float64) float64 { return i / 2 }), "1", 2},
		"log":    {reals(func(i float64) float64 { return math.Pow(10, i) }), "1,000", 3},
	} {
		r := histogram(1, c.edges...)
		slices.Reverse(r.Rows) // as a sort may leave them
		d := draw(r, chart.Options{})
		bars := d.spans("fill:#86C3A8")
		left, right := bars[3][0]-0.5, bars[0][1]+0.5
		if got := 4 * (d.texts[c.tick] - left) / (right - left); d.Kind != chart.Histogram || math.Abs(got-c.buckets) > 0.01 || name == "whole" && d.has("0.5") {
			t.Errorf("%s: %s is %g buckets in, among %v", name, c.tick, got, d.texts)
		}
	}
	many := histogram(9, numbers(101, 5)...)
	if d := draw(many, chart.Options{}); d.Title != "Histogram of x by city" || !d.has("city 9") || d.has("city 1") || !strings.Contains(d.notes, "6 keys with the most values, of 9") {
		t.Errorf("got %q with %v and %q", d.Title, d.texts, d.notes)
	}
	if d := draw(many, chart.Options{Slice: "city 1"}); !d.has("city 1") || d.has("city 9") {
		t.Errorf("one key's has %v", d.texts)
	}
}

func TestWholeNumbersGetNoFractions(t *testing.T) {
	cdf := product(series(3, func(i int) value.Value { return value.Int(int64(i + 2)) }))
	cdf.Dimensions, cdf.Estimates = []string{"stars_below"}, []string{"cdf_stars"}
	for i, row := range cdf.Rows {
		row.Estimates[0] = &analystv1.Estimate{Value: float64(i+1) / 3, Low: float64(i+1) / 3, High: float64(i+1) / 3}
	}
	if d := draw(cdf, chart.Options{}); !d.has("1") || !d.has("3") || d.has("4") || d.has("1.5") {
		t.Errorf("the distribution of 1, 2 and 3 has %v", d.texts)
	}
	median := product(texts(1, "city %d"))
	median.Rows[0].Estimates[0] = &analystv1.Estimate{Value: 2, Low: 2, High: 3}
	if d := draw(median, chart.Options{}); !d.has("2 to 3") || d.has("0.5") {
		t.Errorf("a median has %v", d.texts)
	}
}

func TestRoundingShowsOnlyWhereItMatters(t *testing.T) {
	r := product(texts(1, "city %d"))
	r.Guarantee = &analystv1.Guarantee{Model: "noDP"}
	for reach, want := range map[float64]bool{0.00005: false, 0.5: true} {
		r.Rows[0].Estimates[0] = &analystv1.Estimate{Value: 20.25, Low: 20.25 - reach, High: 20.25 + reach}
		if d := draw(r, chart.Options{}); strings.Contains(d.svg, " to ") != want || strings.Contains(d.notes, "rounding") != want || strings.Contains(d.notes, "noise") {
			t.Errorf("±%g gave %v and %q", reach, d.texts, d.notes)
		}
	}
}
