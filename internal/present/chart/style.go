package chart

import (
	"image/color"
	"math"
	"slices"
	"sort"
	"strings"
	"time"

	"github.com/rivo/uniseg"
	"gonum.org/v1/plot"
	"gonum.org/v1/plot/font"
	"gonum.org/v1/plot/text"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"

	"github.com/pawpaw-fa/pawpaw/internal/present/render"
)

func rgb(hex uint32) color.NRGBA {
	return color.NRGBA{uint8(hex >> 16), uint8(hex >> 8), uint8(hex), 255}
}

var (
	ink, muted, faint, paper = rgb(0x1c2622), rgb(0x5b6661), rgb(0xe3e6e1), rgb(0xffffff)
	barFill, thinFill        = rgb(0x86c3a8), rgb(0xd3d7d2)
	// hues stay apart under the common kinds of colour blindness.
	hues = []color.NRGBA{rgb(0x11795a), rgb(0xd55e00), rgb(0x0072b2), rgb(0xcc79a7), rgb(0xe69f00), rgb(0x56b4e9)}
)

const (
	textSize, lineHeight vg.Length = 12.5, 18
	// narrow is the width below which a chart is laid out for a phone.
	narrow vg.Length = 560
)

func style(c color.Color, x text.XAlignment) text.Style {
	return text.Style{
		Color: c, XAlign: x, YAlign: text.YCenter, Handler: textHandler,
		Font: font.Font{Typeface: "Liberation", Variant: "Sans", Size: textSize},
	}
}

// widthOf allows for wide characters, which a browser takes from another font.
func widthOf(s string) vg.Length {
	wide := max(uniseg.StringWidth(s)-uniseg.GraphemeClusterCount(s), 0)
	return style(ink, text.XLeft).Width(s) + vg.Length(wide)*textSize/2
}

// fit cuts a label to a width.
func fit(s string, width vg.Length) string {
	const mostRunes = 160
	runes := []rune(s)
	if len(runes) <= mostRunes && widthOf(s) <= width {
		return s
	}
	n := sort.Search(min(len(runes), mostRunes), func(n int) bool { return widthOf(string(runes[:n+1])+"…") > width })
	return string(runes[:n]) + "…"
}

// wrap breaks prose into lines.
func wrap(s string, width vg.Length) (lines []string) {
	for _, word := range strings.Fields(s) {
		if last := len(lines) - 1; last >= 0 && widthOf(lines[last]+" "+word) <= width {
			lines[last] += " " + word
		} else {
			lines = append(lines, fit(word, width))
		}
	}
	return lines
}

func fillBox(c draw.Canvas, fill color.Color, x0, y0, x1, y1 vg.Length) {
	c.FillPolygon(fill, []vg.Point{{X: x0, Y: y0}, {X: x1, Y: y0}, {X: x1, Y: y1}, {X: x0, Y: y1}})
}

func fillPath(c draw.Canvas, fill color.Color, path vg.Path) {
	if len(path) > 0 {
		c.SetColor(fill)
		c.Fill(path)
	}
}

func wash(hue color.NRGBA, alpha uint8) color.NRGBA {
	hue.A = alpha
	return hue
}

// painter makes a function a plot.Plotter.
type painter func(draw.Canvas, *plot.Plot)

func (f painter) Plot(c draw.Canvas, p *plot.Plot) { f(c, p) }

func newPlot() *plot.Plot {
	p := plot.New()
	p.BackgroundColor = nil
	for _, axis := range []*plot.Axis{&p.X, &p.Y} {
		axis.Padding, axis.Width, axis.Tick.Width, axis.Tick.Length = 0, 0, 0, 0
		axis.Tick.Label.Font, axis.Tick.Label.Color = style(muted, 0).Font, muted
		axis.Label.TextStyle.Font, axis.Label.TextStyle.Color, axis.Label.Padding = style(muted, 0).Font, muted, 6
		axis.Tick.Label.Handler, axis.Label.TextStyle.Handler = textHandler, textHandler
	}
	p.X.Padding = 6
	return p
}

var (
	gridLine    = draw.LineStyle{Color: faint, Width: 1}
	zeroLine    = draw.LineStyle{Color: muted, Width: 1.3, Dashes: []vg.Length{3, 2}}
	whiskerLine = draw.LineStyle{Color: ink, Width: 1.3}
)

// widen gives a range some width, if it has next to none.
func widen(low, high float64) (float64, float64) {
	if size := max(math.Abs(low), math.Abs(high)); high-low <= size*1e-9 || high-low < 1e-100 {
		return low, low + max(size/10, 1)
	}
	return low, high
}

// numberTicks returns at most about n round numbers, which are at least least apart.
func numberTicks(low, high float64, n int, least float64) (ticks plot.ConstantTicks) {
	rough := max((high-low)/float64(max(n, 1)), least)
	step := math.Pow10(int(math.Floor(math.Log10(rough))))
	for _, factor := range []float64{1, 2, 5, 10} {
		if step*factor >= rough {
			step *= factor
			break
		}
	}
	for i := range n + 2 {
		if x := (math.Ceil(low/step) + float64(i)) * step; x <= high+step/1e6 {
			ticks = append(ticks, plot.Tick{Value: x, Label: tickLabel(x, step)})
		}
	}
	return ticks
}

func widestTick(ticks plot.ConstantTicks) (width vg.Length) {
	for _, tick := range ticks {
		width = max(width, widthOf(tick.Label))
	}
	return width
}

// overhang returns the room that an x axis's first label needs on the left of a plot, which makes such room only on its right.
func overhang(x, y plot.ConstantTicks) vg.Length {
	return max(0, widestTick(x[:min(len(x), 1)])/2-widestTick(y))
}

// spaced keeps every second tick, or fewer, if their labels would otherwise touch. It keeps zero.
func spaced(ticks plot.ConstantTicks, place func(float64) vg.Length) plot.ConstantTicks {
	zero := max(slices.IndexFunc(ticks, func(t plot.Tick) bool { return t.Label == "0" }), 0)
	for every := 1; ; every++ {
		var kept plot.ConstantTicks
		touch := false
		for i := zero % every; i < len(ticks); i += every {
			if kept = append(kept, ticks[i]); i >= every {
				a, b := ticks[i-every], ticks[i]
				touch = touch || place(b.Value)-place(a.Value) < (widthOf(a.Label)+widthOf(b.Label))/2+8
			}
		}
		if !touch {
			return kept
		}
	}
}

func tickLabel(x, step float64) string {
	for i, suffix := range []string{"T", "B", "M"} {
		if unit := math.Pow10(12 - 3*i); step >= unit/10 && x != 0 && math.Abs(x) < 1e15 {
			return render.Rounded(x/unit, 6) + suffix
		}
	}
	return render.Rounded(x, 12)
}

func logTicks(low, high float64, n int) (ticks plot.ConstantTicks) {
	factors, decades := []float64{1}, math.Log10(high/low)
	if 3*decades <= float64(n) {
		factors = []float64{1, 2, 5}
	}
	for power := math.Floor(math.Log10(low)); power <= math.Log10(high); power += math.Ceil(decades / float64(n)) {
		for _, factor := range factors {
			if x := factor * math.Pow(10, power); x >= low && x <= high {
				ticks = append(ticks, plot.Tick{Value: x, Label: tickLabel(x, x)})
			}
		}
	}
	return ticks
}

// timeTicks takes Unix seconds, and labels them in UTC.
func timeTicks(low, high float64, n int, least float64) (ticks plot.ConstantTicks) {
	const minute, hour, day = 60, 3600, 86400
	rough := max((high-low)/float64(max(n, 1)), least)
	step := math.Ceil(rough/day) * day
	for _, s := range []float64{1, 2, 5, 10, 30, minute, 2 * minute, 5 * minute, 10 * minute, 30 * minute, hour, 2 * hour, 3 * hour, 6 * hour, 12 * hour} {
		if s >= rough {
			step = s
			break
		}
	}
	layout := "2 Jan"
	switch {
	case step < minute:
		layout = "15:04:05"
	case step < day && high-low < day:
		layout = "15:04"
	case step < day:
		layout = "2 Jan 15:04"
	case high-low > 300*day:
		layout = time.DateOnly
	}
	unit := min(step, day)
	for x := math.Ceil(low/unit) * unit; x <= high; x += step {
		ticks = append(ticks, plot.Tick{Value: x, Label: time.Unix(int64(x), 0).UTC().Format(layout)})
	}
	return ticks
}
