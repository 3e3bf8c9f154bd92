package chart

import (
	"bytes"
	"image/color"
	"slices"
	"strings"
	"unicode"

	"gonum.org/v1/plot/font"
	"gonum.org/v1/plot/text"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"
	"gonum.org/v1/plot/vg/recorder"
	"gonum.org/v1/plot/vg/vgimg"

	"github.com/pawpaw-fa/pawpaw/internal/present/render"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
)

// Widths that suit a desktop and a phone, in points.
const (
	Wide   = 900
	Narrow = 330
)

// File draws the chart as "svg" or "png", to travel alone: with its title, its
// notes, the result's warnings, its guarantee and its platform.
func (c *Chart) File(r *analystv1.Result, format string) ([]byte, error) {
	if format != "png" {
		return c.captioned(r).SVG(Wide)
	} else if warning := c.WarningForPNG(r); warning != "" {
		return c.captioned(r, "Warning: "+warning+".").png(Wide)
	}
	return c.captioned(r).png(Wide)
}

// WarningForPNG says so if a PNG would leave out some of the chart's letters.
// An SVG takes them from the fonts of whoever views it.
func (c *Chart) WarningForPNG(r *analystv1.Result) string {
	alone, drawn := c.captioned(r), &recorder.Canvas{}
	alone.figure.draw(draw.NewCanvas(drawn, Wide, vg.Length(alone.Height(Wide))))
	face := font.DefaultCache.Lookup(style(ink, 0).Font, textSize).Face
	for _, action := range drawn.Actions {
		if label, ok := action.(*recorder.FillString); ok && strings.ContainsFunc(label.String, func(r rune) bool {
			glyph, _ := face.GlyphIndex(nil, r)
			return glyph == 0 && unicode.IsGraphic(r)
		}) {
			return "the font of a PNG lacks the letters of some labels, so they are blank; draw an SVG to see them"
		}
	}
	return ""
}

func (c *Chart) captioned(r *analystv1.Result, more ...string) *Chart {
	alone := *c
	source := r.GetQuery() + ": " + render.NewGuarantee(r.GetGuarantee()).String() + "."
	if noise := render.Noise(r); noise != "" {
		source += " Noise: " + noise + "."
	}
	platform := "Platform: " + render.Platform(r.GetPlatform()) + "."
	notes := slices.Concat(c.Notes, more)
	for _, w := range r.GetWarnings() {
		notes = append(notes, "Warning: "+render.Printable(strings.ReplaceAll(w.GetMessage(), "`", ""))+".")
	}
	alone.figure = captioned{c.figure, c.Title, append(notes, source, platform), render.Caveat(r.GetPlatform()) != ""}
	return &alone
}

// Height returns how tall the chart is at a width.
func (c *Chart) Height(width int) int { return int(c.figure.height(vg.Length(width))) + 1 }

func (c *Chart) paint(canvas vg.CanvasSizer) {
	area := draw.New(canvas)
	fillBox(area, paper, area.Min.X, area.Min.Y, area.Max.X, area.Max.Y)
	c.figure.draw(area)
}

// png draws the chart with two pixels to the point. Its font has Latin, Greek and Cyrillic letters only.
func (c *Chart) png(width int) ([]byte, error) {
	canvas := vgimg.NewWith(vgimg.UseWH(vg.Length(width), vg.Length(c.Height(width))), vgimg.UseDPI(144))
	c.paint(canvas)
	var out bytes.Buffer
	_, err := vgimg.PngCanvas{Canvas: canvas}.WriteTo(&out)
	return out.Bytes(), err
}

type captioned struct {
	inner figure
	title string
	notes []string
	// warn colours the last note.
	warn bool
}

const margin, titleHeight vg.Length = 20, 36

// widerFont leaves room for DejaVu Sans. A file may be opened by a program that takes no notice of a text's length.
const widerFont = 1.15

func (f captioned) notesHeight(width vg.Length) vg.Length {
	height := lineHeight / 2
	for _, note := range f.notes {
		height += vg.Length(len(wrap(note, width/widerFont))) * lineHeight
	}
	return height
}

func (f captioned) height(width vg.Length) vg.Length {
	return titleHeight + f.inner.height(width-2*margin) + f.notesHeight(width-2*margin) + 2*margin
}

func (f captioned) draw(c draw.Canvas) {
	c = draw.Crop(c, margin, -margin, margin, -margin)
	width, heading := c.Size().X, style(ink, text.XLeft)
	heading.Font.Size = 17
	c.FillText(heading, vg.Point{X: c.Min.X, Y: c.Max.Y - 10}, fit(f.title, width/widerFont*textSize/heading.Font.Size))
	below := f.notesHeight(width)
	f.inner.draw(draw.Crop(c, 0, 0, below, -titleHeight))
	y := c.Min.Y + below
	for i, note := range f.notes {
		var shade color.Color = muted
		if f.warn && i == len(f.notes)-1 {
			shade = rgb(0x9a4a00)
		}
		for _, line := range wrap(note, width/widerFont) {
			y -= lineHeight
			c.FillText(style(shade, text.XLeft), vg.Point{X: c.Min.X, Y: y}, line)
		}
	}
}
