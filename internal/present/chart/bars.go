package chart

import (
	"slices"
	"strings"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/text"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"

	"github.com/pawpaw-fa/pawpaw/internal/present/render"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/result"
)

// Up to fewBars rows are clearest as bars, whatever their keys.
const fewBars, maxBars = 12, 20

type bar struct {
	point
	label, value, interval string
}

type bars struct {
	items []bar
	// A difference is a dot about a line at zero, since its interval matters more than its size.
	difference bool
}

func (c *Chart) bars(d *data) {
	if len(d.all) == 0 {
		c.lone(d)
		return
	}
	points, by := solid(d.points), d.varying
	if len(by) == 0 {
		by = d.all
	}
	thin := slices.DeleteFunc(slices.Clone(d.points), func(p point) bool { return !p.thin() })
	size := func(p point) float64 { return p.GetValue() }
	if len(d.points) > maxBars {
		// The largest means and percentiles would be those of the smallest, noisiest keys.
		weight, which := point.weight, "with the most devices"
		if d.name.Is(result.Count, result.Sum) {
			weight, which = size, "with the largest values"
		}
		points = heaviest(points, maxBars, weight)
		c.note("These are the %d keys %s, of %s.", maxBars, which, count(len(d.points)))
		c.noteThin(len(thin)-(maxBars-len(points)), "other key")
		thin = heaviest(thin, maxBars-len(points), point.weight)
	}
	// Labels such as 3, 18-39 and 2026-03-04 have an order of their own.
	unordered := func(p point) bool { return !strings.ContainsAny(p.label(by)[:1], "-0123456789") }
	decimals, ordered := render.Decimals(estimates(points)...), d.points
	if len(d.points) > maxBars || slices.ContainsFunc(d.points, unordered) {
		ordered = append(heaviest(points, maxBars, size), thin...)
	}
	figure := bars{difference: d.isDifference}
	for _, p := range ordered {
		figure.items = append(figure.items, newBar(p.label(by), p, decimals))
	}
	if c.figure = figure; len(points) > 0 {
		c.noteIntervals(d, points, "black line")
	}
}

// lone draws a result with no dimensions: the estimate, and if it is a percentile, its column's others.
func (c *Chart) lone(d *data) {
	var figure bars
	of, row := PercentileOf(d.column), d.points[0].row
	for i, name := range d.result.GetEstimates() {
		if name == d.column || of != "" && PercentileOf(name) == of && len(figure.items) < maxBars {
			e := render.Tidy(row.GetEstimates()[i], d.result.GetGuarantee())
			figure.items = append(figure.items, newBar(Words(name), point{e, row}, render.Decimals(e)))
		}
	}
	if c.figure = figure; len(figure.items) > 1 {
		c.Title = "Percentiles of " + render.Printable(of)
	}
	c.noteIntervals(d, d.points, "black line")
}

func newBar(label string, p point, decimals int) bar {
	b := bar{point: p, label: label}
	if !p.thin() {
		b.value, b.interval = render.Estimate(p.Estimate, decimals)
	}
	return b
}

func (b bars) height(width vg.Length) vg.Length {
	row := vg.Length(34)
	if width < narrow {
		row = 42
	} else if len(b.items) > fewBars {
		row = 26
	}
	return vg.Length(len(b.items))*row + 26
}

// scale sets a plot's axes, and returns the ticks.
func (b bars) scale(p *plot.Plot, width vg.Length) (ticks plot.ConstantTicks) {
	ends := []float64{0}
	for _, item := range b.items {
		if !item.thin() {
			ends = append(ends, item.GetLow(), item.GetHigh())
		}
	}
	low, high := slices.Min(ends), slices.Max(ends)
	if spare := (high - low) / 12; b.difference {
		low, high = low-spare, high+spare
	}
	p.X.Min, p.X.Max = widen(low, high)
	p.Y.Min, p.Y.Max = 0, float64(len(b.items))
	if len(ends) > 1 {
		ticks = numberTicks(p.X.Min, p.X.Max, int(width/60), leastStep(ends...))
	}
	ticks = spaced(ticks, func(x float64) vg.Length { return (width - widestTick(ticks)) * vg.Length(p.X.Norm(x)) })
	p.X.Tick.Marker, p.Y.Tick.Marker, p.Y.Padding = ticks, plot.ConstantTicks{}, 0
	return ticks
}

// draw puts the text beside the bars, or where that would leave them no room, above each.
func (b bars) draw(whole draw.Canvas) {
	p, width := newPlot(), whole.Size().X
	var labels, values, intervals vg.Length
	for _, item := range b.items {
		labels, values = max(labels, widthOf(fit(item.label, width*0.3))), max(values, widthOf(item.value))
		if item.interval != "" {
			intervals = max(intervals, widthOf(item.interval)+12)
		}
	}
	area := draw.Crop(whole, labels+12, -values-intervals-20, 0, 0)
	stacked := width < narrow || area.Size().X < 150
	if stacked {
		area = draw.Crop(whole, 4, -2, 0, 0)
	}
	if values+intervals+min(labels, 50)+10 > width {
		intervals = 0 // the line still shows it
	}
	ticks := b.scale(p, area.Size().X)
	p.Add(painter(func(c draw.Canvas, p *plot.Plot) {
		x, y := p.Transforms(&c)
		for _, tick := range ticks {
			if !stacked {
				c.StrokeLine2(gridLine, x(tick.Value), c.Min.Y, x(tick.Value), c.Max.Y)
			}
		}
		if b.difference && !stacked {
			c.StrokeLine2(zeroLine, x(0), c.Min.Y, x(0), c.Max.Y)
		}
		for i, item := range b.items {
			middle := y(float64(len(b.items)-i) - 0.5)
			line, room, half := middle, labels+1, vg.Length(9)
			if stacked {
				line, middle, room, half = middle+11, middle-7, width-widthOf(item.value)-intervals-10, 7
			}
			c.FillText(style(ink, text.XLeft), vg.Point{X: whole.Min.X + 3, Y: line}, fit(item.label, room))
			if item.thin() {
				c.FillText(style(muted, text.XLeft), vg.Point{X: area.Min.X + 4, Y: middle}, render.NotEnoughData)
				continue
			}
			if b.difference && stacked {
				c.StrokeLine2(zeroLine, x(0), middle-9, x(0), middle+9)
			} else if !b.difference {
				fillBox(c, barFill, x(0), middle-half, x(item.GetValue()), middle+half)
			}
			if from, to := x(item.GetLow()), x(item.GetHigh()); item.interval != "" {
				c.StrokeLine2(whiskerLine, from, middle, to, middle)
				c.StrokeLine2(whiskerLine, from, middle-4, from, middle+4)
				c.StrokeLine2(whiskerLine, to, middle-4, to, middle+4)
			}
			if b.difference {
				c.DrawGlyphNoClip(draw.GlyphStyle{Color: hues[0], Radius: 4, Shape: draw.CircleGlyph{}}, vg.Point{X: x(item.GetValue()), Y: middle})
			}
			c.FillText(style(ink, text.XRight), vg.Point{X: whole.Max.X - intervals - 1, Y: line}, item.value)
			if intervals > 0 {
				c.FillText(style(muted, text.XRight), vg.Point{X: whole.Max.X - 1, Y: line}, item.interval)
			}
		}
	}))
	p.Draw(draw.Crop(area, max(0, whole.Min.X+overhang(ticks, nil)-area.Min.X), 0, 0, 0))
}
