package chart

import (
	"cmp"
	"fmt"
	"image/color"
	"math"
	"slices"

	"gonum.org/v1/plot/text"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"

	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
	"github.com/pawpaw-fa/pawpaw/internal/present/render"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
)

// An axis has up to maxNumbered values if its labels can be skipped, and maxNamed if not.
const maxNumbered, maxNamed, maxSlices, shades = 100, 24, 100, 24

// ramp runs from light to dark, so that it also reads in grey.
var ramp = []color.NRGBA{rgb(0xf6f0b9), rgb(0xa5d49c), rgb(0x3aa189), rgb(0x1b657c), rgb(0x172b57)}

func shade(level int) color.NRGBA {
	at := float64(level) / shades * float64(len(ramp)-1)
	a, b, t := ramp[int(at)], ramp[int(at)+1], at-math.Floor(at)
	mix := func(a, b uint8) uint8 { return uint8(float64(a)*(1-t) + float64(b)*t) }
	return color.NRGBA{mix(a.R, b.R), mix(a.G, b.G), mix(a.B, b.B), 255}
}

type gridAxis struct {
	*dimension
	labels []string
	cells  map[value.Value]int
}

type cell struct {
	x, y  int
	value float64
}

type heatmap struct {
	x, y gridAxis
	// thin has the cells with not enough data.
	cells, thin []cell
	low, high   float64
	decimals    int
}

func (c *Chart) heatmap(d *data, slice string) error {
	n := len(d.varying)
	x, y := d.varying[n-2], d.varying[n-1]
	if x.scale == categories && (y.scale != categories || len(y.positions) < len(x.positions)) {
		x, y = y, x // names read best down the side
	}
	points, err := c.slice(d.points, d.varying[:n-2], slice)
	if err != nil {
		return err
	}
	f := &heatmap{x: c.gridAxis(x, points), y: c.gridAxis(y, points), low: math.Inf(1), high: math.Inf(-1)}
	var drawn []point
	var reaches []float64
	for _, p := range points {
		column, hasX := f.x.cells[p.key(x)]
		if row, hasY := f.y.cells[p.key(y)]; hasX && hasY && p.thin() {
			f.thin = append(f.thin, cell{x: column, y: row})
		} else if hasX && hasY {
			f.cells, drawn = append(f.cells, cell{column, row, p.GetValue()}), append(drawn, p)
			f.low, f.high, reaches = min(f.low, p.GetValue()), max(f.high, p.GetValue()), append(reaches, (p.GetHigh()-p.GetLow())/2)
		}
	}
	if len(drawn) == 0 {
		f.low, f.high = 0, 1
	}
	f.low, f.high = widen(f.low, f.high)
	c.figure, f.decimals = f, render.Decimals(estimates(drawn)...)
	if slices.Sort(reaches); noisy(drawn) {
		typical, widest := render.Rounded(reaches[len(reaches)/2], 2), render.Rounded(reaches[len(reaches)-1], 2)
		if typical != widest {
			typical += " in a typical cell, and up to ±" + widest
		}
		c.note("The 95%% interval for %s alone is ±%s.", d.blur(), typical)
	}
	if len(f.thin) > 0 {
		c.note("A cell with a stroke through it has %s.", render.NotEnoughData)
	}
	if len(f.cells)+len(f.thin) < len(f.x.labels)*len(f.y.labels) {
		c.note("A grey cell is a key that the result does not have. It need not be zero.")
	}
	return nil
}

// slice returns the points that have one value of some dimensions: by default, the value with the most.
func (c *Chart) slice(points []point, by []*dimension, wanted string) ([]point, error) {
	if len(by) == 0 {
		return points, nil
	}
	groups := groupBy(points, by)
	fullest := heaviest(groups, 1, func(g *group) float64 { return float64(len(solid(g.points))) })[0]
	chosen, err := c.choose(groups, by, cmp.Or(wanted, fullest.label))
	if err != nil {
		return nil, err
	}
	return chosen.points, nil
}

// choose offers some groups as the chart's slices, and returns the one that is wanted, if any is.
func (c *Chart) choose(groups []*group, by []*dimension, wanted string) (chosen *group, err error) {
	for _, g := range groups {
		if g.label == wanted || len(by) == 1 && render.Label(g.points[0].key(by[0])) == wanted {
			chosen = g
		}
		if len(c.Slices) < maxSlices || g == chosen {
			c.Slices = append(c.Slices, g.label)
		}
	}
	if c.SliceBy = names(by); chosen != nil {
		c.Slice = chosen.label
		c.note("This is where %s is %s.", c.SliceBy, fit(c.Slice, 400))
	} else if wanted != "" {
		err = hint.With(fmt.Errorf("no row has %.80q for %s", wanted, c.SliceBy), hint.Nearest(wanted, c.Slices))
	}
	return chosen, err
}

func (c *Chart) gridAxis(whole *dimension, points []point) gridAxis {
	d := newDimension(whole.name, whole.index, points)
	most := maxNumbered
	if d.scale == categories {
		most = maxNamed
	}
	var keys []value.Value
	for _, g := range heaviest(groupBy(points, []*dimension{d}), most, groupWeight) {
		keys = append(keys, g.points[0].key(d))
	}
	if slices.SortFunc(keys, value.Compare); len(keys) < len(d.positions) {
		c.note("These are the %d values of %s with the most devices, of %s.", most, d.name, count(len(d.positions)))
	}
	// Whole numbers keep their distances. A long stretch that no row has shrinks to one cell.
	gapBefore := func(i int) float64 { return d.positions[keys[i]] - d.positions[keys[i-1]] }
	step := math.Inf(1)
	for i := 1; i < len(keys); i++ {
		if gapBefore(i) < step {
			step = gapBefore(i)
		}
	}
	a := gridAxis{dimension: d, cells: map[value.Value]int{}}
	for i, key := range keys {
		if i > 0 && d.scale == wholeNumbers {
			if gap := gapBefore(i); gap == 2*step {
				a.labels = append(a.labels, d.label(value.Int(int64(d.positions[key]-step))))
			} else if gap > step {
				a.labels = append(a.labels, "…")
			}
		}
		a.cells[key] = len(a.labels)
		a.labels = append(a.labels, d.label(key))
	}
	return a
}

func (a gridAxis) widest(most vg.Length) (width vg.Length) {
	for _, label := range a.labels {
		width = max(width, widthOf(fit(label, most)))
	}
	return width
}

// A gridLayout is the size of a cell, and of the margins that hold the labels.
type gridLayout struct {
	cell         vg.Point
	left, bottom vg.Length
	// upright turns the labels of the x axis.
	upright bool
}

const keyHeight, longestUpright vg.Length = 52, 110

func (f *heatmap) layout(width vg.Length) (l gridLayout) {
	l.left = max(f.y.widest(width*0.28), widthOf(fit(f.y.name, width*0.28))) + 9
	rows := vg.Length(len(f.y.labels))
	l.cell = vg.Point{X: min((width-l.left)/vg.Length(len(f.x.labels)), 120), Y: min(32, 460/rows)}
	if f.x.scale == wholeNumbers && f.y.scale == wholeNumbers && len(f.x.labels) < 2*len(f.y.labels) {
		l.cell.X = min(l.cell.X, 460/rows, 60) // it may be a map
		l.cell.Y = l.cell.X
	}
	l.bottom = 2*lineHeight + 8
	if labels := f.x.widest(longestUpright); f.x.scale == categories && labels+6 > l.cell.X {
		l.upright, l.bottom = true, labels+lineHeight+12
	}
	return l
}

func (f *heatmap) height(width vg.Length) vg.Length {
	l := f.layout(width)
	return keyHeight + l.cell.Y*vg.Length(len(f.y.labels)) + l.bottom
}

func (f *heatmap) level(x float64) int { return min(int((x-f.low)/(f.high-f.low)*shades), shades-1) }

func (f *heatmap) draw(c draw.Canvas) {
	l := f.layout(c.Size().X)
	size := vg.Point{X: l.cell.X * vg.Length(len(f.x.labels)), Y: l.cell.Y * vg.Length(len(f.y.labels))}
	left, top := c.Min.X+l.left+(c.Size().X-l.left-size.X)/2, c.Max.Y-keyHeight
	centre := func(x, y int) vg.Point {
		return vg.Point{X: left + (vg.Length(x)+0.5)*l.cell.X, Y: top - (vg.Length(y)+0.5)*l.cell.Y}
	}
	fillBox(c, rgb(0xf1f2f0), left, top-size.Y, left+size.X, top)

	// One path for each shade keeps the file small.
	var paths [shades]vg.Path
	half := l.cell.Scale(0.5)
	if min(l.cell.X, l.cell.Y) > 8 {
		half = half.Sub(vg.Point{X: 0.5, Y: 0.5})
	}
	for _, cell := range f.cells {
		at, level := centre(cell.x, cell.y), f.level(cell.value)
		paths[level] = append(paths[level], vg.Rectangle{Min: at.Sub(half), Max: at.Add(half)}.Path()...)
	}
	for level, path := range paths {
		fillPath(c, shade(level), path)
	}
	var strokes vg.Path
	for _, cell := range f.thin {
		reach := vg.Point{X: min(half.X, half.Y) / 2, Y: min(half.X, half.Y) / 2}
		strokes.Move(centre(cell.x, cell.y).Sub(reach))
		strokes.Line(centre(cell.x, cell.y).Add(reach))
	}
	if len(strokes) > 0 {
		c.SetLineStyle(draw.LineStyle{Color: muted, Width: 0.8})
		c.Stroke(strokes)
	}
	if l.cell.Y >= lineHeight && l.cell.X > 6+max(widthOf(render.Fixed(f.low, f.decimals)), widthOf(render.Fixed(f.high, f.decimals))) {
		for _, cell := range f.cells {
			s := style(ink, text.XCenter)
			if f.level(cell.value) > shades/2+1 {
				s.Color = paper
			}
			c.FillText(s, centre(cell.x, cell.y), render.Fixed(cell.value, f.decimals))
		}
	}

	for y := 0; y < len(f.y.labels); y += int(math.Ceil(float64(15 / l.cell.Y))) {
		c.FillText(style(ink, text.XRight), vg.Point{X: left - 7, Y: centre(0, y).Y}, fit(f.y.labels[y], l.left-8))
	}
	s, room, y := style(ink, text.XCenter), f.x.widest(longestUpright)+6, top-size.Y-12
	if l.upright {
		s.Rotation, s.XAlign, room, y = math.Pi/2, text.XRight, 10, y+6
	} else if f.x.scale != categories {
		room += 8
	}
	for x := 0; x < len(f.x.labels); x += int(math.Ceil(float64(room / l.cell.X))) {
		if at := centre(x, 0).X; l.upright || at+widthOf(fit(f.x.labels[x], longestUpright))/2 <= c.Max.X && at-widthOf(fit(f.x.labels[x], longestUpright))/2 >= c.Min.X {
			c.FillText(s, vg.Point{X: at, Y: y}, fit(f.x.labels[x], longestUpright))
		}
	}
	c.FillText(style(muted, text.XRight), vg.Point{X: left - 7, Y: top + 10}, fit(f.y.name, l.left-8))
	c.FillText(style(muted, text.XCenter), vg.Point{X: left + size.X/2, Y: c.Min.Y + 10}, fit(f.x.name, min(size.X+l.left, 2*(c.Max.X-left)-size.X)))
	f.drawKey(c, min(max(left+size.X, left+200), c.Max.X))
}

func (f *heatmap) drawKey(c draw.Canvas, right vg.Length) {
	low, high := render.Fixed(f.low, f.decimals), render.Fixed(f.high, f.decimals)
	width := max(192, widthOf(low)+widthOf(high)+10)
	right = max(right, c.Min.X+width)
	left, y := right-width, c.Max.Y-4
	for level := range shades {
		fillBox(c, shade(level), left+vg.Length(level)*width/shades, y-10, right, y)
	}
	c.FillText(style(muted, text.XLeft), vg.Point{X: left, Y: y - 21}, low)
	c.FillText(style(muted, text.XRight), vg.Point{X: right, Y: y - 21}, high)
}
