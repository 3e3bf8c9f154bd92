package main

import (
	"bytes"
	"cmp"
	"fmt"
	"image/color"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strconv"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/font"
	"gonum.org/v1/plot/plotter"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"
	"gonum.org/v1/plot/vg/vgimg"
)

// An axis with no ticks takes its range from the data.
type axis struct {
	label        string
	log, percent bool
	ticks        []float64
}

// A panel draws one chart.
type panel struct {
	title string
	chart chartID
	x, y  axis
}

// A picture is rows of panels.
type picture struct {
	file string
	// alike says that all panels have the same curves, so one legend serves.
	alike bool
	rows  [][]panel
}

func pictures() []picture {
	var (
		hours    = axis{label: "Hours after launch", ticks: []float64{0, 16, 32, 48, 64, 80, 96}}
		logHours = axis{label: hours.label, log: true, ticks: []float64{0.25, 1, 4, 16, 96}}
		covered  = axis{label: "Share that has reported", percent: true, ticks: []float64{0, 0.2, 0.4, 0.6, 0.8, 1}}
		distance = axis{label: "Total variation distance", log: true}
		rank     = axis{label: "True rank", percent: true, ticks: []float64{0, 0.25, 0.5, 0.75, 1}}
		cdf      = axis{label: "CDF error", percent: true}
		relative = axis{label: "Relative error, root mean square", log: true, percent: true}
	)
	return []picture{
		{"population", false, [][]panel{{
			{"Round-trip times", rttChart, axis{label: "Milliseconds", ticks: []float64{0, 100, 200, 300, 400, 500}}, axis{label: "Share of rows in 10 ms", percent: true}},
			{"Rows on a device", rowsChart, axis{label: "Rows", log: true, ticks: []float64{1, 3, 10, 30, 100}}, axis{label: "Share of devices", log: true, percent: true}},
		}}},
		{"coverage", false, [][]panel{{
			{"Coverage by start time", coverageChart, hours, covered},
			{"Coverage by round-trip time", latencyChart, hours, covered},
			{"RTT histogram, no noise", launchChart, hours, distance},
		}}},
		{"distance", true, [][]panel{{
			{"RTTs, 51 buckets", rttDistanceChart, hours, distance},
			{"Daily row counts, 50 buckets", countDistanceChart.of(daily), hours, distance},
			{"Hourly row counts, 15 buckets", countDistanceChart.of(hourly), hours, distance},
		}}},
		{"cdf", true, [][]panel{
			{{"Daily row counts", countCDFChart.of(daily), rank, cdf}, {"Hourly row counts", countCDFChart.of(hourly), rank, cdf}},
			{{"Daily RTTs", rttCDFChart.of(daily), rank, cdf}, {"Hourly RTTs", rttCDFChart.of(hourly), rank, cdf}},
		}},
		{"percentile", true, [][]panel{{
			{"90th percentile of daily RTTs", percentileChart.of(daily), logHours, relative},
			{"90th percentile of hourly RTTs", percentileChart.of(hourly), logHours, relative},
		}}},
	}
}

// Okabe and Ito's colours, which the colour-blind can tell apart.
var (
	blue, orange = color.NRGBA{0, 114, 178, 255}, color.NRGBA{230, 159, 0, 255}
	green, red   = color.NRGBA{0, 158, 115, 255}, color.NRGBA{213, 94, 0, 255}
	sky, purple  = color.NRGBA{86, 180, 233, 255}, color.NRGBA{204, 121, 167, 255}
	black, grey  = color.NRGBA{0, 0, 0, 255}, color.NRGBA{140, 140, 140, 255}
	inTurn       = []color.NRGBA{blue, orange, green, purple}
	modelColours = map[string]color.NRGBA{
		noDP.name: black, shuffledName: grey, central.name: blue, treeName: blue, flatName: orange,
		devicesName: grey, periodic.name: sky, distributed(0).name: green, sampled.name: purple, local.name: red,
	}
)

func sans(points vg.Length) font.Font {
	return font.Font{Typeface: "Liberation", Variant: "Sans", Size: points}
}

func (f *figures) draw(dir string) error {
	for _, p := range pictures() {
		png, err := f.picture(p)
		if err == nil {
			err = os.WriteFile(filepath.Join(dir, "accuracy-"+p.file+".png"), png, 0o666)
		}
		if err != nil {
			return fmt.Errorf("drawing the %s plot: %w", p.file, err)
		}
	}
	return nil
}

func (f *figures) picture(p picture) ([]byte, error) {
	const width, panelHeight, margin = 720, 220, 8
	legendHeight := vg.Length(margin)
	if p.alike {
		legendHeight = 26
	}
	plots := make([][]*plot.Plot, len(p.rows))
	for i, row := range p.rows {
		for _, panel := range row {
			next, err := f.plot(panel, !p.alike)
			if err != nil {
				return nil, err
			}
			plots[i] = append(plots[i], next)
		}
		shareRange(row, plots[i])
	}
	image := vgimg.NewWith(vgimg.UseWH(width, vg.Length(len(p.rows)*panelHeight)+legendHeight), vgimg.UseDPI(120))
	canvas := draw.New(image)
	tiles := draw.Tiles{Rows: len(p.rows), Cols: len(p.rows[0]), PadX: 2 * margin, PadY: 2 * margin, PadTop: margin, PadLeft: margin, PadRight: margin, PadBottom: legendHeight}
	for i, row := range plot.Align(plots, tiles, canvas) {
		for j, tile := range row {
			plots[i][j].Draw(tile)
		}
	}
	if p.alike {
		legend(canvas, legendHeight/2, f.Charts[p.rows[0][0].chart], plots[0][0].X.Label.TextStyle)
	}
	var b bytes.Buffer
	_, err := vgimg.PngCanvas{Canvas: image}.WriteTo(&b)
	return b.Bytes(), err
}

// shareRange gives panels that measure one thing one scale.
func shareRange(row []panel, plots []*plot.Plot) {
	for i, a := range plots {
		for j, b := range plots {
			if row[i].y.label == row[j].y.label {
				a.Y.Min, a.Y.Max = min(a.Y.Min, b.Y.Min), max(a.Y.Max, b.Y.Max)
			}
		}
	}
}

func lineStyle(c *curve, position int) draw.LineStyle {
	style := draw.LineStyle{Color: cmp.Or(modelColours[c.Name], inTurn[position%len(inTurn)]), Width: 1.3}
	switch c.Name {
	case noDP.name:
		// Dashes leave visible the models that lie on this line.
		style.Dashes = []vg.Length{4, 3}
	case shuffledName, devicesName:
		style.Dashes = []vg.Length{1.5, 1.5}
	}
	return style
}

// legend draws one centred line, so that it hides no curve.
func legend(canvas draw.Canvas, y vg.Length, curves []*curve, text draw.TextStyle) {
	const sample, gap = 18, 14
	text.XAlign, text.YAlign = draw.XLeft, draw.YCenter
	x := canvas.Center().X
	for _, c := range curves {
		x -= (sample + text.Width(" "+c.Name) + gap) / 2
	}
	for i, c := range curves {
		canvas.StrokeLine2(lineStyle(c, i), x, y, x+sample, y)
		canvas.FillText(text, vg.Point{X: x + sample, Y: y}, " "+c.Name)
		x += sample + text.Width(" "+c.Name) + gap
	}
}

func (f *figures) plot(panel panel, withLegend bool) (*plot.Plot, error) {
	p := plot.New()
	p.Title.Text, p.Title.TextStyle.Font, p.Title.Padding = panel.title, sans(11), 5
	// Curves on a log scale fall, and the others rise.
	p.Legend.Top, p.Legend.TextStyle.Font, p.Legend.Padding, p.Legend.XOffs = panel.y.log, sans(9), 2, -4
	if !p.Legend.Top {
		p.Legend.YOffs = 6
	}
	grid := plotter.NewGrid()
	grid.Vertical.Color, grid.Horizontal.Color = color.Gray{225}, color.Gray{225}
	p.Add(grid)
	curves := f.Charts[panel.chart]
	lines := make([]plot.Plotter, len(curves))
	for i, c := range curves {
		var xys plotter.XYs
		for _, at := range c.Points {
			if y := math.Hypot(at.Y, at.Spread); y > 0 || !panel.y.log {
				xys = append(xys, plotter.XY{X: panel.x.place(at.X), Y: panel.y.place(y)})
			}
		}
		line, err := plotter.NewLine(xys)
		if err != nil {
			return nil, err
		}
		line.LineStyle, lines[i] = lineStyle(c, i), line
		if withLegend && len(curves) > 1 {
			p.Legend.Add(c.Name, line)
		}
	}
	// The first curve goes on top.
	slices.Reverse(lines)
	p.Add(lines...)
	panel.x.apply(&p.X)
	panel.y.apply(&p.Y)
	p.Y.Max += 0.04 * (p.Y.Max - p.Y.Min)
	return p, nil
}

// place returns where a value lies. The library's own log scale leaves a gap above the panel.
func (a axis) place(x float64) float64 {
	if a.log {
		return math.Log10(x)
	}
	return x
}

func (a axis) apply(to *plot.Axis) {
	to.Label.Text, to.Label.TextStyle.Font, to.Tick.Label.Font = a.label, sans(9.5), sans(8.5)
	to.Tick.Marker, to.Tick.Length, to.Padding = a, 4, 0
	switch {
	case a.ticks != nil:
		to.Min, to.Max = min(to.Min, a.place(a.ticks[0])), max(to.Max, a.place(a.ticks[len(a.ticks)-1]))
	case a.log:
		to.Min, to.Max = to.Min-0.1, to.Max+0.05
	default:
		to.Min = 0
	}
}

// Ticks writes plain numbers, where the library would write 1e-04.
func (a axis) Ticks(low, high float64) (ticks []plot.Tick) {
	switch {
	case a.ticks != nil:
		for _, x := range a.ticks {
			ticks = append(ticks, plot.Tick{Value: x})
		}
	case a.log:
		factors := []float64{1}
		if high-low < 2 {
			factors = []float64{1, 2, 5}
		}
		for power := math.Floor(low); power <= high; power++ {
			for _, factor := range factors {
				if x := factor * math.Pow(10, power); a.place(x) >= low && a.place(x) <= high {
					ticks = append(ticks, plot.Tick{Value: x})
				}
			}
		}
	default:
		// From 3 to 7 steps of 1, 2 or 5 times a power of ten.
		step := math.Pow(10, math.Floor(math.Log10((high-low)/7)))
		for _, factor := range []float64{2, 2.5, 2} {
			if (high-low)/step > 7 {
				step *= factor
			}
		}
		for i := int(math.Ceil(low / step)); float64(i)*step <= high; i++ {
			ticks = append(ticks, plot.Tick{Value: float64(i) * step})
		}
	}
	scale, unit := 1.0, ""
	if a.percent {
		scale, unit = 100, "%"
	}
	for i, t := range ticks {
		ticks[i] = plot.Tick{Value: a.place(t.Value), Label: strconv.FormatFloat(t.Value*scale, 'f', -1, 32) + unit}
	}
	return ticks
}
