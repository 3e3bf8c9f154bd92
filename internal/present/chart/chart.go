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
	"github.com/pawpaw-fa/pawpaw/internal/recipe/schema"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
)

// Kind is a kind of chart.
type Kind string

// The kinds. Lines run over time, or over a number.
const (
	Bars    Kind = "bars"
	Lines   Kind = "lines"
	Heatmap Kind = "heatmap"
	CDF     Kind = "cdf"
)

// ErrEmpty says that a result has nothing to draw.
var ErrEmpty = errors.New("the result has no value to draw")

// Options have a default for each field that is empty.
type Options struct {
	Kind Kind
	// Column is the estimate to draw.
	Column string
	// Slice chooses among a heatmap's Slices.
	Slice string
}

// Chart is ready to draw, at any width. It is safe for concurrent use.
type Chart struct {
	// Options are those in force.
	Options
	// Kinds are those that fit the result, the best first.
	Kinds []Kind
	// A heatmap has two axes. It shows one of the Slices of any other dimensions, which SliceBy names.
	SliceBy string
	Slices  []string

	Title string
	Notes []string

	figure figure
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
		column = headline(names)
	}
	if column < 0 {
		return nil, hint.With(fmt.Errorf("the result has no estimate %.80q", o.Column), hint.Nearest(o.Column, names))
	}
	d := read(r, column)
	if len(d.points) == 0 {
		return nil, ErrEmpty
	}
	c := &Chart{Options: Options{Kind: o.Kind, Column: names[column]}, Kinds: d.kinds(), Title: d.title()}
	if c.Kind == "" {
		c.Kind = c.Kinds[0]
	}
	if !slices.Contains(c.Kinds, c.Kind) {
		return nil, hint.With(fmt.Errorf("a chart of the kind %.40q does not fit this result", c.Kind), "choose among "+strings.Trim(fmt.Sprint(c.Kinds), "[]"))
	}
	switch c.Kind {
	case Bars:
		c.bars(d, r)
	case Lines:
		c.lines(d)
	case CDF:
		c.cdf(d)
	case Heatmap:
		return c, c.heatmap(d, o.Slice)
	}
	return c, nil
}

// headline returns the estimate that the query is most likely about. Counts are often there to support another.
func headline(names []string) int {
	if i := slices.IndexFunc(names, func(name string) bool { return name != "devices" && !strings.HasPrefix(name, "count") }); i >= 0 {
		return i
	}
	return min(1, len(names)-1)
}

func (c *Chart) note(format string, args ...any) {
	c.Notes = append(c.Notes, fmt.Sprintf(format, args...))
}
