// Package chart draws the chart that fits a result, with its intervals.
//
// Call New, then SVG for a page or File for a file. However large the result, a chart draws a bounded
// part of it, and its Notes say what it leaves out.
package chart

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"

	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
	"github.com/pawpaw-fa/pawpaw/internal/present/render"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/result"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/schema"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
)

// Kind is a kind of chart.
type Kind string

// The kinds. Lines run over time, or over a number.
const (
	Bars      Kind = "bars"
	Lines     Kind = "lines"
	Heatmap   Kind = "heatmap"
	CDF       Kind = "cdf"
	Histogram Kind = "histogram"
)

// ErrEmpty says that a result has nothing to draw.
var ErrEmpty = errors.New("the result has no value to draw")

// Options have a default for each field that is empty.
type Options struct {
	Kind Kind
	// Column is the estimate to draw.
	Column string
	// Slice chooses among the Slices of a heatmap or a histogram.
	Slice string
}

// Chart is ready to draw, at any width. It is safe for concurrent use.
type Chart struct {
	Caption
	figure figure
}

// Caption is all that a chart says of itself.
type Caption struct {
	// Options are those in force.
	Options
	// Kinds are those that fit the result, the best first.
	Kinds []Kind
	// A heatmap has two axes. It shows one of the Slices of any other dimensions, which SliceBy names.
	// A histogram's Slices are its keys, and it shows several unless one is chosen.
	SliceBy string
	Slices  []string

	Title string
	Notes []string
}

// A figure is a chart without its captions.
type figure interface {
	height(width vg.Length) vg.Length
	draw(draw.Canvas)
}

// New chooses and prepares a chart.
func New(r *analystv1.Result, o Options) (*Chart, error) {
	names := r.GetEstimates()
	column := schema.Index(names, o.Column)
	if o.Column == "" {
		column = Headline(names)
	}
	if column < 0 {
		return nil, hint.With(fmt.Errorf("the result has no estimate %.80q", o.Column), hint.Nearest(o.Column, names))
	}
	d := read(r, column)
	if len(d.points) == 0 {
		return nil, ErrEmpty
	}
	c := &Chart{Caption: Caption{Options: Options{Kind: o.Kind, Column: names[column]}, Kinds: d.kinds(), Title: d.title()}}
	if c.Kind == "" {
		c.Kind = c.Kinds[0]
	}
	if !slices.Contains(c.Kinds, c.Kind) {
		return nil, hint.With(fmt.Errorf("a chart of the kind %.40q does not fit this result", c.Kind), "choose among "+strings.Trim(fmt.Sprint(c.Kinds), "[]"))
	}
	var err error
	switch {
	case c.Kind == Bars:
		c.bars(d)
	case d.allThin():
		c.figure = message(render.NotEnoughData)
	case c.Kind == Lines:
		c.lines(d)
	case c.Kind == CDF:
		c.cdf(d)
	case c.Kind == Histogram:
		err = c.histogram(d, o.Slice)
	case c.Kind == Heatmap:
		err = c.heatmap(d, o.Slice)
	}
	c.noteResult(r)
	return c, err
}

// Headline returns which of a result's estimates it is most likely about: a difference
// before any other, and a ratio before a mean. Counts are often there to support another.
func Headline(names []string) int {
	for _, wanted := range []func(result.Name) bool{
		func(n result.Name) bool { return n.Is(result.Difference) && result.ParseName(n.Of).Is(result.Ratio) },
		func(n result.Name) bool { return n.Is(result.Difference) },
		func(n result.Name) bool { return n.Is(result.Ratio) },
		func(n result.Name) bool { return !n.Is(result.Devices, result.Count) },
	} {
		if i := slices.IndexFunc(names, func(name string) bool { return wanted(result.ParseName(name)) }); i >= 0 {
			return i
		}
	}
	return min(1, len(names)-1)
}

func (c *Chart) note(format string, args ...any) {
	c.Notes = append(c.Notes, fmt.Sprintf(format, args...))
}
