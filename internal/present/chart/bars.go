package chart

import (
	"slices"
	"strings"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/text"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"

	"github.com/pawpaw-fa/pawpaw/internal/present/render"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
)

// Up to fewBars rows are clearest as bars, whatever their keys.
const fewBars, maxBars = 12, 20

type bar struct {
	*analystv1.Estimate
	label, value, interval string
}

type bars []bar

func (c *Chart) bars(d *data, r *analystv1.Result) {
	if len(d.all) == 0 {
		c.lone(d, r)
		return
	}
	points, by := d.points, d.varying
	if len(by) == 0 {
		by = d.all
	}
	size := func(p point) float64 { return p.GetValue() }
	if len(points) > maxBars {
		// The largest means and percentiles would be those of the smallest, noisiest keys.
		weight, which := point.weight, "with the most devices"
		if strings.HasPrefix(d.column, "count") || strings.HasPrefix(d.column, "sum_") {
			weight, which = size, "with the largest values"
		}
		points = heaviest(points, maxBars, weight)
		c.note("These are the %d keys %s, of %s.", maxBars, which, count(len(d.points)))
	}
	// Labels such as 3, 18-39 and 2026-03-04 have an order of their own.
	unordered := func(p point) bool { return !strings.ContainsAny(p.label(by)[:1], "-0123456789") }
	if len(points) < len(d.points) || slices.ContainsFunc(points, unordered) {
		points = heaviest(points, maxBars, size)
	}
	var figure bars
	decimals := render.Decimals(estimates(points)...)
	for _, p := range points {
		figure = append(figure, newBar(p.label(by), p.Estimate, decimals))
	}
	c.figure = figure
	c.noteWhiskers(points)
}

// lone draws a result with no dimensions: the estimate, and if it is a percentile, its column's others.
func (c *Chart) lone(d *data, r *analystv1.Result) {
	var figure bars
	of := PercentileOf(d.column)
	for i, name := range r.GetEstimates() {
		if name == d.column || of != "" && PercentileOf(name) == of && len(figure) < maxBars {
			e := d.points[0].row.GetEstimates()[i]
			figure = append(figure, newBar(Words(name), e, render.Decimals(e)))
		}
	}
	if c.figure = figure; len(figure) > 1 {
		c.Title = "Percentiles of " + render.Printable(of)
	}
	c.noteWhiskers(d.points)
}

func (c *Chart) noteWhiskers(points []point) {
	if noisy(points) {
		c.note("Each black line is a 95%% interval for the noise. Where two overlap much, the difference may be noise.")
	}
}

func newBar(label string, e *analystv1.Estimate, decimals int) bar {
	b := bar{Estimate: e, label: label}
	b.value, b.interval = render.Estimate(e, decimals)
	return b
}

func (b bars) height(width vg.Length) vg.Length {
	row := vg.Length(34)
	if width < narrow {
		row = 42
	} else if len(b) > fewBars {
		row = 26
	}
	return vg.Length(len(b))*row + 26
}

// draw puts the text beside the bars, or where that would leave them no room, above each.
func (b bars) draw(whole draw.Canvas) {
	p, stacked := newPlot(), whole.Size().X < narrow
	var labels, values, intervals vg.Length
	var low, high float64
	for _, item := range b {
		low, high = min(low, item.GetLow()), max(high, item.GetHigh())
		labels, values = max(labels, widthOf(fit(item.label, whole.Size().X*0.3))), max(values, widthOf(item.value))
		if item.interval != "" {
			intervals = max(intervals, widthOf(item.interval)+12)
		}
	}
	area := draw.Crop(whole, labels+12, -values-intervals-20, 0, 0)
	if stacked = stacked || area.Size().X < 150; stacked {
		area = draw.Crop(whole, 4, -2, 0, 0)
	}
	p.X.Min, p.X.Max = widen(low, high)
	p.Y.Min, p.Y.Max = 0, float64(len(b))
	ticks := numberTicks(p.X.Min, p.X.Max, int(area.Size().X/70), 0)
	p.X.Tick.Marker, p.Y.Tick.Marker, p.Y.Padding = ticks, plot.ConstantTicks{}, 0
	p.Add(painter(func(c draw.Canvas, p *plot.Plot) {
		x, y := p.Transforms(&c)
		for _, tick := range ticks {
			if !stacked {
				c.StrokeLine2(gridLine, x(tick.Value), c.Min.Y, x(tick.Value), c.Max.Y)
			}
		}
		for i, item := range b {
			middle := y(float64(len(b)-i) - 0.5)
			line, room, half := middle, labels+1, vg.Length(9)
			if stacked {
				line, middle, room, half = middle+11, middle-7, whole.Size().X-widthOf(item.value)-intervals-10, 7
			}
			fillBox(c, barFill, x(0), middle-half, x(item.GetValue()), middle+half)
			if item.interval != "" {
				whisker, from, to := draw.LineStyle{Color: ink, Width: 1.3}, x(item.GetLow()), x(item.GetHigh())
				c.StrokeLine2(whisker, from, middle, to, middle)
				c.StrokeLine2(whisker, from, middle-4, from, middle+4)
				c.StrokeLine2(whisker, to, middle-4, to, middle+4)
			}
			c.FillText(style(ink, text.XLeft), vg.Point{X: whole.Min.X + 3, Y: line}, fit(item.label, room))
			c.FillText(style(ink, text.XRight), vg.Point{X: whole.Max.X - intervals - 1, Y: line}, item.value)
			c.FillText(style(muted, text.XRight), vg.Point{X: whole.Max.X - 1, Y: line}, item.interval)
		}
	}))
	p.Draw(area)
}
