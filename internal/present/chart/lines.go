package chart

import (
	"cmp"
	"image/color"
	"math"
	"slices"
	"time"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/text"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"

	"github.com/pawpaw-fa/pawpaw/internal/present/render"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/result"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
)

const maxLinePoints, maxDots = 1500, 45

type vertex struct{ x, y, low, high float64 }

type series struct {
	label    string
	vertices []vertex
}

type lines struct {
	series []series
	xLabel string
	scale  scale
	// step is the usual distance between points. A line breaks at a longer one, unless it is zero.
	step float64
	// A distribution runs from 0 to 100%. A tally is a count so far, with no dots.
	log, distribution, tally bool
	// A difference has a line at zero.
	difference bool
}

func (c *Chart) lines(d *data) {
	x := d.along()
	figure := &lines{xLabel: x.name, scale: x.scale, difference: d.isDifference}
	if x.name == result.WindowColumn {
		figure.xLabel += " (" + cmp.Or(render.Printable(d.result.GetTimeZone()), "UTC") + ")"
	}
	placed := slices.DeleteFunc(slices.Clone(d.points), func(p point) bool { return p.key(x).IsNull() })
	if len(placed) < len(d.points) {
		c.note("Rows whose %s is NULL are not drawn.", x.name)
	}
	all, groups := groupBy(placed, without(d.varying, x)), groupBy(solid(placed), without(d.varying, x))
	thin := len(placed) - len(solid(placed))
	for _, g := range all {
		if g.label != "" && len(all) <= len(hues) && len(solid(g.points)) == 0 {
			c.note("%s has %s.", fit(g.label, 300), render.NotEnoughData)
			thin -= len(g.points)
		}
	}
	c.noteThin(thin, "point")
	if len(groups) == 0 {
		c.figure = message(render.NotEnoughData)
		return
	}
	if len(groups) > len(hues) {
		c.note("These are the %d lines with the most devices, of %s.", len(hues), count(len(groups)))
	}
	position := func(p point) float64 { return x.positions[p.key(x)] }
	// In the order of their labels, so that a key keeps its colour from one chart to the next.
	groups = heaviest(groups, len(hues), groupWeight)
	slices.SortFunc(groups, func(a, b *group) int { return cmp.Compare(a.label, b.label) })
	for _, g := range groups {
		figure.series = append(figure.series, newSeries(g, position))
	}
	// Points with not enough data count for the usual step, so that the line breaks at them.
	var gaps []float64
	for _, g := range all {
		if slices.ContainsFunc(groups, func(drawn *group) bool { return drawn.label == g.label }) {
			s := newSeries(g, position)
			for i := range s.vertices[1:] {
				gaps = append(gaps, s.vertices[i+1].x-s.vertices[i].x)
			}
		}
	}
	if slices.Sort(gaps); len(gaps) > 0 && x.scale != realNumbers {
		figure.step = gaps[(len(gaps)-1)/2]
	}
	c.figure = figure
	c.noteIntervals(d, solid(placed), "band")
	if slices.ContainsFunc(gaps, figure.breaks) {
		c.note("A gap is a key that the result does not have. It need not be zero.")
	}
}

func (f *lines) breaks(gap float64) bool { return f.step > 0 && gap > 1.5*f.step }

func newSeries(g *group, position func(point) float64) series {
	s := series{label: g.label}
	for _, p := range g.points {
		s.vertices = append(s.vertices, vertex{position(p), p.GetValue(), p.GetLow(), p.GetHigh()})
	}
	slices.SortStableFunc(s.vertices, func(a, b vertex) int { return cmp.Compare(a.x, b.x) })
	return s
}

// Progress charts a query's reports, from when it was submitted until end.
func Progress(submitted time.Time, notes []*analystv1.Progress, end time.Time, reports uint64) *Chart {
	seconds := func(t time.Time) float64 { return float64(t.UnixMilli()) / 1000 }
	vertices := []vertex{{x: seconds(submitted)}}
	add := func(at time.Time, reports uint64) {
		last, y := vertices[len(vertices)-1], float64(reports)
		x := max(seconds(at), last.x)
		// A count is noted soon after it changes, so until shortly before, it was the last one.
		last.x = max(last.x, x-max(1, (x-vertices[0].x)/100))
		vertices = append(vertices, last, vertex{x: x, y: y, high: y})
	}
	for _, note := range notes {
		add(note.GetAt().AsTime(), note.GetReports())
	}
	add(end, reports)
	return &Chart{Caption: Caption{Title: "Reports received"}, figure: &lines{series: []series{{vertices: vertices}}, xLabel: "UTC", scale: times, tally: true}}
}

// legend returns where each label starts, from the top left, and the height of them all.
func (f *lines) legend(width vg.Length) (places []vg.Point, height vg.Length) {
	if f.series[0].label == "" {
		return nil, 0
	}
	var at vg.Point
	for _, s := range f.series {
		size := 36 + widthOf(fit(s.label, width-40))
		if at.X > 0 && at.X+size > width {
			at = vg.Point{Y: at.Y + lineHeight}
		}
		places, at.X = append(places, at), at.X+size
	}
	return places, at.Y + lineHeight + 8
}

func (f *lines) height(width vg.Length) vg.Length {
	_, legend := f.legend(width)
	if f.tally || width < narrow {
		return legend + 240
	}
	return legend + 330
}

func (f *lines) axes(p *plot.Plot, width vg.Length) (x, y plot.ConstantTicks) {
	left, right, low, high := math.Inf(1), math.Inf(-1), math.Inf(1), math.Inf(-1)
	leastY := 1.0
	for _, s := range f.series {
		for _, v := range s.vertices {
			leastY = min(leastY, leastStep(v.y, v.low, v.high))
			left, right, low, high = min(left, v.x), max(right, v.x), min(low, v.low), max(high, v.high)
		}
	}
	if low > 0 && low < high/2 {
		low = 0
	}
	if f.tally {
		high = max(high, 4)
	} else if f.difference {
		low, high = min(low, 0), max(high, 0)
	}
	spare := (high - low) / 15
	if low != 0 || f.difference {
		low -= spare
	}
	p.Y.Min, p.Y.Max = widen(low, high+spare)
	if y = numberTicks(p.Y.Min, p.Y.Max, 6, leastY); f.distribution {
		p.Y.Min, p.Y.Max = 0, 1.01
		y = plot.ConstantTicks{{Value: 0, Label: "0%"}, {Value: 0.25, Label: "25%"}, {Value: 0.5, Label: "50%"}, {Value: 0.75, Label: "75%"}, {Value: 1, Label: "100%"}}
	}
	if p.X.Min, p.X.Max = left, max(right, left+1); f.scale == realNumbers {
		p.X.Min, p.X.Max = widen(left, right)
	}
	switch {
	case f.log:
		p.X.Scale, x = plot.LogScale{}, logTicks(p.X.Min, p.X.Max, int(width/60))
	case f.scale == times:
		x = timeTicks(p.X.Min, p.X.Max, int(width/90), f.step)
	case f.scale == wholeNumbers:
		x = numberTicks(p.X.Min, p.X.Max, int(width/60), max(f.step, 1))
	default:
		x = numberTicks(p.X.Min, p.X.Max, int(width/70), f.step)
	}
	room := width - max(widestTick(y), widestTick(x)/2) - widestTick(x)/2 - 15
	x = spaced(x, func(at float64) vg.Length { return room * vg.Length(p.X.Norm(at)) })
	p.X.Tick.Marker, p.Y.Tick.Marker, p.X.Label.Text, p.Y.Padding = x, y, fit(f.xLabel, room), 6
	return x, y
}

func (f *lines) draw(whole draw.Canvas) {
	width := whole.Size().X
	places, legend := f.legend(width)
	for i, at := range places {
		x, y := whole.Min.X+at.X, whole.Max.Y-at.Y-lineHeight/2
		fillBox(whole, hues[i], x, y-2, x+14, y+2)
		whole.FillText(style(ink, text.XLeft), vg.Point{X: x + 19, Y: y}, fit(f.series[i].label, width-40))
	}
	p := newPlot()
	xTicks, yTicks := f.axes(p, width)
	p.Add(painter(func(c draw.Canvas, p *plot.Plot) {
		x, y := p.Transforms(&c)
		for _, tick := range yTicks {
			c.StrokeLine2(gridLine, c.Min.X, y(tick.Value), c.Max.X, y(tick.Value))
		}
		for _, tick := range xTicks {
			c.StrokeLine2(gridLine, x(tick.Value), c.Min.Y-4, x(tick.Value), c.Max.Y)
		}
		if f.difference {
			c.StrokeLine2(zeroLine, c.Min.X, y(0), c.Max.X, y(0))
		}
		for i, s := range slices.Backward(f.series) {
			start := 0
			for end := range s.vertices {
				if end+1 == len(s.vertices) || f.breaks(s.vertices[end+1].x-s.vertices[end].x) {
					dots := !f.distribution && !f.tally && (len(s.vertices) <= maxDots || start == end)
					stroke(c, p, s.vertices[start:end+1], hues[i], dots)
					start = end + 1
				}
			}
		}
	}))
	p.Draw(draw.Crop(whole, overhang(xTicks, yTicks), -6, 2, -legend-2))
}

// stroke draws an unbroken stretch of a line, over its band.
func stroke(c draw.Canvas, p *plot.Plot, vertices []vertex, hue color.NRGBA, dots bool) {
	x, y := p.Transforms(&c)
	line, band := make([]vg.Point, len(vertices)), make([]vg.Point, 2*len(vertices))
	for i, v := range vertices {
		line[i] = vg.Point{X: x(v.x), Y: y(v.y)}
		band[i], band[len(band)-1-i] = vg.Point{X: x(v.x), Y: y(v.low)}, vg.Point{X: x(v.x), Y: y(v.high)}
	}
	if len(vertices) == 1 {
		fillBox(c, wash(hue, 46), band[0].X-4, band[0].Y, band[1].X+4, band[1].Y)
	} else {
		c.FillPolygon(wash(hue, 46), band)
		c.StrokeLines(draw.LineStyle{Color: hue, Width: 1.8}, line)
	}
	for _, at := range line {
		if dots {
			c.DrawGlyphNoClip(draw.GlyphStyle{Color: hue, Radius: 2.6, Shape: draw.CircleGlyph{}}, at)
		}
	}
}
