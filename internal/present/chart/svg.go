package chart

import (
	"bytes"
	"fmt"
	"strings"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/font"
	"gonum.org/v1/plot/text"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"
	"gonum.org/v1/plot/vg/vgsvg"
)

// SVG draws the chart. It has no script, and refers to no other file.
func (c *Chart) SVG(width int) ([]byte, error) {
	canvas := &svgCanvas{Canvas: vgsvg.New(vg.Length(width), vg.Length(c.Height(width)))}
	c.paint(canvas)
	var plain bytes.Buffer
	if _, err := canvas.WriteTo(&plain); err != nil {
		return nil, err
	}
	// A label can match neither pattern, because its quotes and brackets are escaped. Arial and Helvetica have the same widths.
	parts := bytes.Split(bytes.ReplaceAll(plain.Bytes(), []byte(`"font-family:Liberation Sans;`), []byte(`"font-family:Liberation Sans,Arial,Helvetica,sans-serif;`)), []byte("<text "))
	out := bytes.NewBuffer(bytes.Clone(parts[0]))
	for i, part := range parts[1:] {
		fmt.Fprintf(out, `<text xml:space="preserve" %s %s`, canvas.attributes[i], part)
	}
	return out.Bytes(), nil
}

// An svgCanvas holds each text to the box that the layout gave it. The viewer chooses
// the font, and DejaVu Sans, the only one on many Linux machines, is a seventh wider.
type svgCanvas struct {
	*vgsvg.Canvas
	// align is that of the text being drawn, and attributes has those of each text so far.
	align      text.XAlignment
	attributes []string
}

var anchors = map[text.XAlignment]string{text.XLeft: "start", text.XCenter: "middle", text.XRight: "end"}

func (c *svgCanvas) FillString(f font.Face, at vg.Point, s string) {
	attributes := `text-anchor="` + anchors[c.align] + `"`
	// Of letters that our font lacks, the width is only a guess.
	if !strings.ContainsFunc(s, func(r rune) bool { glyph, _ := f.Face.GlyphIndex(nil, r); return glyph == 0 }) {
		attributes += fmt.Sprintf(` textLength="%.1f" lengthAdjust="spacingAndGlyphs"`, f.Width(s).Points())
	}
	c.attributes = append(c.attributes, attributes)
	c.Canvas.FillString(f, at, s)
}

// anchored leaves it to an SVG's viewer to align text, since only the viewer knows how wide it is.
type anchored struct{ text.Handler }

var textHandler = anchored{plot.DefaultTextHandler}

func (h anchored) Draw(c vg.Canvas, s string, style text.Style, at vg.Point) {
	switch c := c.(type) {
	case *draw.Canvas:
		h.Draw(c.Canvas, s, style, at)
	case draw.Canvas:
		h.Draw(c.Canvas, s, style, at)
	case *svgCanvas:
		c.align, style.XAlign = style.XAlign, text.XLeft
		h.Handler.Draw(c, s, style, at)
	default:
		h.Handler.Draw(c, s, style, at)
	}
}
