package chart

import (
	"maps"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/present/render"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/result"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
)

// data is one estimate of a result, without the rows where it is NULL. A difference is also without the base's rows.
type data struct {
	result *analystv1.Result
	column string
	name   result.Name
	points []point
	// varying has the dimensions with more than one value.
	varying []*dimension
	all     []*dimension
	// edges is how many of the last dimensions are a bucket's edges: one in a distribution, and two in a histogram.
	edges        int
	isDifference bool
}

type point struct {
	*analystv1.Estimate
	row *analystv1.Row
}

func (p point) key(d *dimension) value.Value { return value.FromProto(p.row.GetKey()[d.index]) }

// thin reports whether a point is mostly noise, so that its value must not be drawn.
func (p point) thin() bool { return render.MostlyNoise(p.Estimate) }

func solid(points []point) []point { return slices.DeleteFunc(slices.Clone(points), point.thin) }

// weight says how much a row matters: its devices.
func (p point) weight() float64 { return p.row.GetEstimates()[0].GetValue() }

func (p point) label(dimensions []*dimension) string {
	parts := make([]string, len(dimensions))
	for i, d := range dimensions {
		parts[i] = d.label(p.key(d))
	}
	return strings.Join(parts, " · ")
}

type scale int

const (
	categories scale = iota
	wholeNumbers
	realNumbers
	times
)

type dimension struct {
	name  string
	index int
	scale scale
	// positions has each distinct value's place on the scale. NULL has NaN.
	positions map[value.Value]float64
	low, high float64
}

func read(r *analystv1.Result, column int) *data {
	d := &data{result: r, column: r.GetEstimates()[column]}
	d.name = result.ParseName(d.column)
	d.edges, d.isDifference = min(d.name.Edges(), len(r.GetDimensions())), d.name.Is(result.Difference)
	for _, row := range r.GetRows() {
		if e := row.GetEstimates()[column]; (!math.IsNaN(e.GetValue()) || e.GetNotEnoughData()) && (!d.isDifference || !row.GetBase()) {
			d.points = append(d.points, point{render.Tidy(e, r.GetGuarantee()), row})
		}
	}
	for i, name := range r.GetDimensions() {
		next := newDimension(render.Printable(name), i, d.points)
		if d.all = append(d.all, next); len(next.positions) > 1 || d.isDifference && name == r.GetComparison().GetDimension() {
			d.varying = append(d.varying, next)
		}
	}
	return d
}

func newDimension(name string, index int, points []point) *dimension {
	d := &dimension{name: name, index: index, positions: map[value.Value]float64{}, low: math.Inf(1), high: math.Inf(-1)}
	for _, p := range points {
		d.positions[p.key(d)] = math.NaN()
	}
	has := map[scale]bool{}
	for v := range d.positions {
		if v.IsNull() {
			continue
		}
		x, s := place(v)
		if has[s] = true; s == categories {
			return d
		}
		d.positions[v], d.low, d.high = x, min(d.low, x), max(d.high, x)
	}
	if has[realNumbers] {
		delete(has, wholeNumbers)
	}
	if len(has) == 1 {
		d.scale = slices.Collect(maps.Keys(has))[0]
	}
	return d
}

// place returns a number as it is, and a time in Unix seconds.
func place(v value.Value) (float64, scale) {
	const largest = 1e15 // beyond it, neighbours on an axis could not be told apart
	switch x, isNumber := v.Number(); {
	case isNumber && math.Abs(x) > largest:
	case isNumber && x == math.Trunc(x):
		return x, wholeNumbers
	case isNumber:
		return x, realNumbers
	case v.Kind() == value.KindText:
		for _, layout := range []string{time.RFC3339, time.DateOnly, time.DateTime, "2006-01"} {
			if at, err := time.Parse(layout, v.Bytes()); err == nil {
				_, offset := at.Zone() // an axis shows times as they are written
				return float64(at.UnixMilli())/1000 + float64(offset), times
			}
		}
	}
	return 0, categories
}

func (d *dimension) label(v value.Value) string {
	if d.scale == times {
		return timeLabel(render.Label(v))
	}
	return render.Label(v)
}

// dense tells hours and bins from ids, which are numbers but no scale.
func (d *dimension) dense() bool {
	return d.scale == realNumbers || d.scale == wholeNumbers && d.high-d.low < 3*float64(len(d.positions))
}

func names(dimensions []*dimension) string {
	var parts []string
	for _, d := range dimensions {
		parts = append(parts, d.name)
	}
	if n := len(parts); n > 1 {
		return strings.Join(parts[:n-1], ", ") + " and " + parts[n-1]
	}
	return strings.Join(parts, "")
}

func without(dimensions []*dimension, drop ...*dimension) []*dimension {
	return slices.DeleteFunc(slices.Clone(dimensions), func(d *dimension) bool { return slices.Contains(drop, d) })
}

// along returns the dimension for lines to run over, or nil.
func (d *data) along() (best *dimension) {
	for _, x := range d.varying {
		if x.scale != categories && x.low < x.high && len(x.positions) <= maxLinePoints && (best == nil || best.scale != times) {
			best = x
		}
	}
	return best
}

func (d *data) allThin() bool {
	return !slices.ContainsFunc(d.points, func(p point) bool { return !p.thin() })
}

func (d *data) kinds() []Kind {
	switch {
	case d.edges == 1:
		return []Kind{CDF}
	case d.edges == 2:
		return []Kind{Histogram}
	case d.allThin():
		return []Kind{Bars}
	}
	kinds, best := []Kind{Bars}, Bars
	if n := len(d.varying); n >= 2 && !d.isDifference { // a heatmap shows no cell's interval
		kinds = append(kinds, Heatmap)
		a, b := d.varying[n-2], d.varying[n-1]
		cells := len(a.positions) * len(b.positions)
		grid := a.scale == wholeNumbers && b.scale == wholeNumbers
		if len(d.points) > fewBars && (grid || 2*len(d.points) >= cells) {
			best = Heatmap
		}
	}
	if x := d.along(); x != nil {
		kinds = append(kinds, Lines)
		if x.scale == times || len(d.varying) == 1 && x.dense() && len(d.points) > fewBars {
			best = Lines
		}
	}
	return append([]Kind{best}, slices.DeleteFunc(kinds, func(k Kind) bool { return k == best })...)
}

// A group is the points that share a label.
type group struct {
	label  string
	points []point
	weight float64
}

// groupBy keeps the result's order, in and among the groups.
func groupBy(points []point, dimensions []*dimension) []*group {
	var groups []*group
	byKey := map[string]*group{}
	var key []byte
	for _, p := range points {
		key = key[:0]
		for _, d := range dimensions {
			key = p.key(d).Append(key)
		}
		g := byKey[string(key)]
		if g == nil {
			g = &group{label: p.label(dimensions)}
			byKey[string(key)], groups = g, append(groups, g)
		}
		g.points, g.weight = append(g.points, p), g.weight+p.weight()
	}
	return groups
}

// heaviest returns up to n of some items, the heaviest first.
func heaviest[T any](items []T, n int, weight func(T) float64) []T {
	var top []T
	for _, item := range items {
		at := len(top)
		for w := weight(item); at > 0 && weight(top[at-1]) < w; {
			at--
		}
		if at < n {
			top = slices.Insert(top, at, item)
			top = top[:min(len(top), n)]
		}
	}
	return top
}

func groupWeight(g *group) float64 { return g.weight }

func estimates(points []point) []*analystv1.Estimate {
	all := make([]*analystv1.Estimate, len(points))
	for i, p := range points {
		all[i] = p.Estimate
	}
	return all
}

func noisy(points []point) bool {
	return slices.ContainsFunc(points, func(p point) bool { return !p.thin() && p.GetLow() < p.GetHigh() })
}

// leastStep returns the least distance between an axis's ticks: 1 if it has only whole numbers.
func leastStep(values ...float64) float64 {
	if slices.ContainsFunc(values, func(x float64) bool { return x != math.Trunc(x) }) {
		return 0
	}
	return 1
}

func count(n int) string { return render.Fixed(float64(n), 0) }
