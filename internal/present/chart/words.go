package chart

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"gonum.org/v1/plot/text"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"

	"github.com/pawpaw-fa/pawpaw/internal/present/render"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/result"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
)

// PercentileOf returns the column of which an estimate is a percentile, or "".
func PercentileOf(estimate string) string {
	if name := result.ParseName(estimate); name.Is(result.Percentile) {
		return name.Of
	}
	return ""
}

// Words spells out an estimate's name: mean_ms is "Mean of ms".
func Words(column string) string {
	name := result.ParseName(render.Printable(column))
	switch {
	case name.Percent == "50":
		return "Median of " + name.Of
	case name.Is(result.Percentile):
		return "Percentile " + name.Percent + " of " + name.Of
	case name.Is(result.Difference) && name.Of != "":
		return Words(name.Of) + ", less the base's"
	case name.Is(result.Count) && name.Of == "":
		return "Rows"
	}
	return cmp.Or(map[result.Kind]string{
		result.Devices: "Devices", result.Count: "Count of ", result.Sum: "Sum of ", result.Mean: "Mean of ",
		result.Variance: "Variance of ", result.Distinct: "Distinct values of ", result.CDF: "Distribution of ",
		result.Ratio: "Ratio ", result.Histogram: "Histogram of ",
	}[name.Kind], string(name.Kind)) + name.Of
}

func (d *data) title() string {
	title, by := Words(d.column), d.all[:len(d.all)-d.edges]
	if d.isDifference {
		title = Words(d.name.Of)
	}
	if len(by) > 0 {
		title += " by " + names(by)
	}
	if rolledUp := d.result.GetRolledUp(); len(rolledUp) > 0 {
		title += ", over every " + render.Printable(strings.Join(rolledUp, " and "))
	}
	if d.isDifference {
		title += ": the difference from " + render.Printable(d.result.GetComparison().GetBase())
	}
	return title
}

// noteIntervals says what the marks for some points' intervals cover. Only those of a
// difference have sampling error, so only they can tell whether groups differ.
func (c *Chart) noteIntervals(d *data, points []point, mark string) {
	switch {
	case d.isDifference:
		c.note("Each %s is a 95%% interval for sampling error and noise together. Where it includes zero, the difference could be chance.", mark)
		if len(points) > 1 {
			c.note("With no real difference, up to 1 in 20 still leaves zero out.")
		}
	case !noisy(points):
	case len(points) > 1:
		c.note("Each %s is a 95%% interval for %s alone. It has no sampling error, so it cannot tell whether groups or times really differ.", mark, d.blur())
	default:
		c.note("The %s is a 95%% interval for %s alone.", mark, d.blur())
	}
}

// blur names what a result's plain intervals are for.
func (d *data) blur() string {
	if d.result.GetGuarantee().GetModel() == "noDP" {
		return "rounding"
	}
	return "the noise"
}

// noteThin counts the points that are left out for being mostly noise.
func (c *Chart) noteThin(n int, thing string) {
	if n == 1 {
		c.note("One %s has %s, and is not drawn.", thing, render.NotEnoughData)
	} else if n > 1 {
		c.note("%s %ss have %s, and are not drawn.", count(n), thing, render.NotEnoughData)
	}
}

// noteResult says what the result itself lacks.
func (c *Chart) noteResult(r *analystv1.Result) {
	if n := r.GetRowsOverLimit(); n > 0 {
		c.note("The limit leaves out %s of the rows.", count(int(n)))
	}
	releases := r.GetReleases()
	if i := slices.IndexFunc(releases, func(r *analystv1.Release) bool { return !r.GetLast() }); i >= 0 && len(releases) > 1 {
		c.note("The window from %s has only an early release, so its totals are still growing.", timeLabel(render.TimeIn(releases[i].GetWindowStart(), r.GetTimeZone()).String()))
	}
}

// timeLabel shortens a time in RFC 3339 that is on a whole minute.
func timeLabel(s string) string {
	switch at, err := time.Parse(time.RFC3339, s); {
	case err != nil || !at.Equal(at.Truncate(time.Minute)):
		return s
	case at.Hour() == 0 && at.Minute() == 0:
		return at.Format(time.DateOnly)
	default:
		return strings.TrimSuffix(at.Format("2006-01-02 15:04Z07:00"), "Z")
	}
}

// A message stands in for a chart.
type message string

func (message) height(vg.Length) vg.Length { return 3 * lineHeight }

func (m message) draw(c draw.Canvas) { c.FillText(style(muted, text.XCenter), c.Center(), string(m)) }
