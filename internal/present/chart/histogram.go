package chart

import (
	"cmp"
	"math"
	"slices"
	"strings"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/text"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"

	"github.com/pawpaw-fa/pawpaw/internal/present/render"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
)

// Past maxWhiskers buckets, their intervals are clearer as a band.
const maxPanels, maxWhiskers = 6, 40

// A histogram has a panel for each key. All buckets are drawn equally wide, so that a bar's area is also its count.
type histogram struct {
	panels []panel
	column string
	edges  []float64
	// A whole number stands in the middle of the stretch up to the next.
	whole, log bool
}

type panel struct {
	label   string
	buckets []bucket
}

// A bucket runs between two of the histogram's edges.
type bucket struct {
	point
	from, to int
}

func (c *Chart) histogram(d *data, slice string) error {
	from, below := d.all[len(d.all)-2], d.all[len(d.all)-1]
	f := &histogram{column: strings.TrimSuffix(from.name, "_from"), whole: d.points[0].key(from).Kind() == value.KindInt}
	edge := func(p point, of *dimension) float64 { x, _ := p.key(of).Number(); return x }
	groups, err := c.panels(d.points, without(d.varying, from, below), slice)
	if err != nil {
		return err
	}
	var drawn []point
	for _, g := range groups {
		for _, p := range g.points {
			f.edges, drawn = append(f.edges, edge(p, from), edge(p, below)), append(drawn, p)
		}
	}
	slices.Sort(f.edges)
	f.edges = slices.Compact(f.edges)
	for _, g := range groups {
		next := panel{label: g.label}
		for _, p := range g.points {
			b := bucket{point: p}
			b.from, _ = slices.BinarySearch(f.edges, edge(p, from))
			b.to, _ = slices.BinarySearch(f.edges, edge(p, below))
			next.buckets = append(next.buckets, b)
		}
		f.panels = append(f.panels, next)
	}
	if n := len(f.edges); n > 2 && f.edges[n-1]-f.edges[n-2] > 1.5*(f.edges[1]-f.edges[0]) {
		f.log = true
		c.note("Buckets hold a wider range towards the right.")
	}
	if c.figure = f; len(groups) > 1 {
		c.note("Each panel has its own scale.")
	}
	if mark := "black line"; noisy(drawn) {
		if len(f.edges)-1 > maxWhiskers {
			mark = "dark band"
		}
		c.note("The %s on a bar is a 95%% interval for the noise alone.", mark)
	}
	if slices.ContainsFunc(drawn, point.thin) {
		c.note("A grey bucket has %s: its count is anywhere up to the top of the grey.", render.NotEnoughData)
	}
	return nil
}

// panels returns the wanted key, or else the newest windows or the keys with the most values.
func (c *Chart) panels(points []point, by []*dimension, wanted string) ([]*group, error) {
	groups := groupBy(points, by)
	if len(by) == 0 {
		return groups, nil
	}
	if chosen, err := c.choose(groups, by, wanted); chosen != nil || err != nil {
		return []*group{chosen}, err
	}
	if all, which := len(groups), "with the most values"; all > maxPanels {
		slices.SortStableFunc(groups, func(a, b *group) int {
			if by[0].scale != times {
				return cmp.Compare(b.weight, a.weight)
			}
			which = "that are newest"
			return cmp.Or(value.Compare(b.points[0].key(by[0]), a.points[0].key(by[0])), cmp.Compare(b.weight, a.weight))
		})
		groups = groups[:maxPanels]
		c.note("These are the %d keys %s, of %s.", maxPanels, which, count(all))
	}
	return groups, nil
}

// grid returns how many panels stand side by side, and the height of one.
func (f *histogram) grid(width vg.Length) (across int, height vg.Length) {
	switch {
	case width < narrow && len(f.panels) > 1:
		return 1, 160
	case width < narrow:
		return 1, 220
	case len(f.panels) > 1:
		return 2, 210
	}
	return 1, 310
}

func (f *histogram) height(width vg.Length) vg.Length {
	across, height := f.grid(width)
	return vg.Length((len(f.panels)+across-1)/across)*height + lineHeight
}

// position returns how many buckets lie below a value.
func (f *histogram) position(x float64) float64 {
	if f.whole {
		x += 0.5
	}
	i, _ := slices.BinarySearch(f.edges, x)
	i = min(max(i, 1), len(f.edges)-1)
	from, below := f.edges[i-1], f.edges[i]
	if f.log && from > 0 && !f.whole {
		return float64(i-1) + math.Log(x/from)/math.Log(below/from)
	}
	return float64(i-1) + (x-from)/(below-from)
}

func (f *histogram) ticks(width vg.Length) (ticks plot.ConstantTicks) {
	low, high, least := f.edges[0], f.edges[len(f.edges)-1], 0.0
	if f.whole {
		high, least = high-1, 1
	}
	round := numberTicks(low, high, int(width/45), least)
	if start := cmp.Or(low, f.edges[1]); f.log && start > 0 && high > 10*start {
		round = logTicks(start, high, int(width/40))
	} else if f.log {
		round = nil
		for _, x := range f.edges[:len(f.edges)-1] {
			round = append(round, plot.Tick{Value: x, Label: render.Rounded(x, 4)})
		}
	}
	for _, tick := range round {
		ticks = append(ticks, plot.Tick{Value: f.position(tick.Value), Label: tick.Label})
	}
	return spaced(ticks, func(x float64) vg.Length { return width * vg.Length(x/float64(len(f.edges)-1)) })
}

func (f *histogram) draw(whole draw.Canvas) {
	across, height := f.grid(whole.Size().X)
	const gap = 24
	width := (whole.Size().X+gap)/vg.Length(across) - gap
	for i, p := range f.panels {
		left, top := whole.Min.X+vg.Length(i%across)*(width+gap), whole.Max.Y-vg.Length(i/across)*height
		c := draw.Canvas{Canvas: whole, Rectangle: vg.Rectangle{Min: vg.Point{X: left, Y: top - height + 6}, Max: vg.Point{X: left + width, Y: top}}}
		if p.label != "" {
			c.FillText(style(ink, text.XLeft), vg.Point{X: left + 1, Y: top - lineHeight/2}, fit(p.label, width-2))
			c = draw.Crop(c, 0, 0, 0, -lineHeight-2)
		}
		f.drawPanel(draw.Crop(c, 1, -4, 0, -2), p.buckets)
	}
	whole.FillText(style(muted, text.XCenter), vg.Point{X: whole.Center().X, Y: whole.Min.Y + 10}, fit(f.column, whole.Size().X))
}

func (f *histogram) drawPanel(area draw.Canvas, buckets []bucket) {
	p := newPlot()
	p.X.Min, p.X.Max, p.Y.Min, p.Y.Max, p.Y.Padding = 0, float64(len(f.edges)-1), 0, 1, 6
	for _, b := range buckets {
		if !math.IsInf(b.GetHigh(), 0) {
			p.Y.Max = max(p.Y.Max, 1.04*b.GetHigh())
		}
	}
	yTicks := numberTicks(0, p.Y.Max, int(area.Size().Y/35), 1)
	xTicks := f.ticks(area.Size().X - widestTick(yTicks) - 30)
	p.X.Tick.Marker, p.Y.Tick.Marker = xTicks, yTicks
	p.Add(painter(func(c draw.Canvas, p *plot.Plot) {
		x, y := p.Transforms(&c)
		for _, tick := range yTicks {
			c.StrokeLine2(gridLine, c.Min.X, y(tick.Value), c.Max.X, y(tick.Value))
		}
		level := func(count float64) vg.Length { return y(min(max(count, 0), p.Y.Max)) }
		var solid, thin, band, whiskers vg.Path
		for _, b := range buckets {
			left, right := x(float64(b.from)), x(float64(b.to))
			if right-left > 4 {
				left, right = left+0.5, right-0.5
			}
			box := func(path *vg.Path, low, high float64) {
				if level(high)-level(low) > 0.05 {
					*path = append(*path, vg.Rectangle{Min: vg.Point{X: left, Y: level(low)}, Max: vg.Point{X: right, Y: level(high)}}.Path()...)
				}
			}
			if b.thin() {
				box(&thin, 0, b.GetHigh())
				continue
			}
			if box(&solid, 0, b.GetValue()); len(f.edges)-1 > maxWhiskers {
				box(&band, b.GetLow(), b.GetHigh())
			} else if b.GetLow() < b.GetHigh() {
				whiskers.Move(vg.Point{X: (left + right) / 2, Y: level(b.GetLow())})
				whiskers.Line(vg.Point{X: (left + right) / 2, Y: level(b.GetHigh())})
			}
		}
		fillPath(c, barFill, solid)
		fillPath(c, thinFill, thin)
		fillPath(c, wash(ink, 90), band)
		if len(whiskers) > 0 {
			c.SetLineStyle(whiskerLine)
			c.Stroke(whiskers)
		}
	}))
	p.Draw(draw.Crop(area, overhang(xTicks, yTicks), 0, 0, 0))
}
