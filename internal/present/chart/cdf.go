package chart

import (
	"math"
	"slices"

	"github.com/pawpaw-fa/pawpaw/internal/present/render"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
)

const cdfPoints = 300

func (c *Chart) cdf(d *data) {
	x := d.all[len(d.all)-1]
	by := without(d.varying, x)
	groups := groupBy(solid(d.points), by)
	c.noteThin(len(groupBy(d.points, by))-len(groups), "key")
	if all, which := len(groups), "first"; all > len(hues) {
		if by[0].scale == times {
			groups, which = groups[all-len(hues):], "newest"
		}
		groups = groups[:len(hues)]
		c.note("These are the %s %d keys, of %s.", which, len(hues), count(all))
	}
	figure := &lines{xLabel: render.Printable(d.name.Of), scale: realNumbers, distribution: true}
	whole := d.points[0].key(x).Kind() == value.KindInt
	// The ends, where every curve is flat, are left off.
	const flat = 0.002
	from, to := math.MaxInt, 0
	for _, g := range groups {
		s := newSeries(g, func(p point) float64 {
			edge, _ := p.key(x).Number()
			if whole {
				return edge - 1 // the greatest value below it
			}
			return edge
		})
		from = min(from, slices.IndexFunc(s.vertices, func(v vertex) bool { return v.y > flat }))
		to = max(to, slices.IndexFunc(s.vertices, func(v vertex) bool { return v.y >= 1-flat }))
		figure.series = append(figure.series, s)
	}
	if v := figure.series[0].vertices; len(v) > 2 && v[0].x > 0 && v[len(v)-1].x-v[len(v)-2].x > 10*(v[1].x-v[0].x) {
		figure.log, figure.xLabel = true, figure.xLabel+" (log scale)"
	}
	spare := 2 + (to-from)/20
	for i, s := range figure.series {
		var kept []vertex
		span := s.vertices[max(min(from-spare, len(s.vertices)-1), 0):min(to+spare, len(s.vertices))]
		for chunk := range slices.Chunk(span, 1+len(span)/cdfPoints) {
			kept = append(kept, chunk[len(chunk)-1])
		}
		if whole {
			kept = stairs(kept)
		}
		figure.series[i].vertices = kept
	}
	if c.figure = figure; whole {
		figure.scale = wholeNumbers
		c.note("The steps give the share of values that are at or below each number.")
	} else {
		c.note("The curve gives the share of values that are below each point.")
	}
	c.noteIntervals(d, d.points, "band")
}

// stairs keeps a line level up to each next vertex, since there are no values between whole numbers.
func stairs(vertices []vertex) (steps []vertex) {
	for i, v := range vertices {
		if i > 0 {
			before := vertices[i-1]
			before.x = v.x
			steps = append(steps, before)
		}
		steps = append(steps, v)
	}
	return steps
}
