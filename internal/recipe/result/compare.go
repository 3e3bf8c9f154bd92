package result

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/metric"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/schema"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
	recipev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/recipe/v1"
)

// DiffPrefix and an estimate's name are the name of its difference from a base row.
const DiffPrefix = string(Difference) + "_"

const compareKind = "compare"

// ErrNoBase says that no row has the value that a comparison starts from.
var ErrNoBase = errors.New("there is no row to compare with")

// A comparison sets each row against the one that differs from it only in having the base value in one dimension.
type comparison struct {
	codec     *metric.Codec
	dimension int
	base      string
	// ofWindows is set if that dimension is the window.
	ofWindows bool
	zone      string
	outputs   []metric.Output
	// compared has the positions of the means and ratios.
	compared []int
}

func (r *Reader) planComparison() (err error) {
	view, out := r.view, r.result
	if view.Compare == "" && view.Base == "" {
		return nil
	}
	c := &comparison{codec: r.codec, base: view.Base, zone: out.GetTimeZone(), outputs: r.codec.Outputs(view)}
	for i, o := range c.outputs {
		if kind := c.metric(o).GetAggregation(); kind == recipev1.Aggregation_AGGREGATION_MEAN || kind == recipev1.Aggregation_AGGREGATION_RATIO {
			c.compared = append(c.compared, i)
		}
	}
	switch {
	case view.CDF != "" || view.Histogram != "":
		return hint.With(errors.New("a comparison is of means and ratios, not of a histogram or a distribution"), "ask for one or the other")
	case c.compared == nil:
		return hint.With(fmt.Errorf("query %q has no mean or ratio to compare", out.GetQuery()),
			"in a new query, ask for the mean and variance of a column; to compare shares, ask for the mean of a column that is 0 or 1")
	case schema.Index(out.GetRolledUp(), view.Compare) >= 0:
		return hint.With(fmt.Errorf("%q is rolled up, so it has no values to compare", view.Compare), "roll up another dimension, or none")
	}
	if c.dimension, err = findDimension(r.codec, out.GetDimensions(), view.Compare); err != nil {
		return err
	}
	c.ofWindows = r.byWindow && c.dimension == 0
	if err := c.checkBase(out.GetDimensions()[c.dimension]); err != nil {
		return err
	}
	out.Comparison = &analystv1.Comparison{Dimension: out.GetDimensions()[c.dimension], Base: view.Base}
	for _, i := range c.compared {
		name := DiffPrefix + c.outputs[i].Name
		for _, column := range Columns(nil, []string{name}) {
			if schema.Index(Columns(out.GetDimensions(), out.GetEstimates()), column) >= 0 {
				return hint.With(fmt.Errorf("the result already has a column %q", column), "give the SQL's column another name with AS")
			}
		}
		out.Estimates = append(out.Estimates, name)
	}
	r.compare = c
	return nil
}

// metric returns nil for the count of devices.
func (c *comparison) metric(o metric.Output) *recipev1.Metric {
	if o.Metric < 0 {
		return nil
	}
	return c.codec.Recipe.GetMetrics()[o.Metric]
}

// checkBase refuses, before any work is done, a base that no row could have.
func (c *comparison) checkBase(dimension string) error {
	if c.ofWindows {
		_, err := parseSpan(c.base, c.zone)
		return err
	}
	var declared []value.Value
	for _, v := range c.codec.Recipe.GetDimensions()[slices.Index(c.codec.Dimensions(), dimension)].GetValues() {
		declared = append(declared, value.FromProto(v))
	}
	if declared == nil {
		return nil
	}
	_, err := c.find(dimension, declared, "")
	return err
}

// find returns the one of some values that the base spells.
func (c *comparison) find(dimension string, values []value.Value, otherwise string) (value.Value, error) {
	slices.SortFunc(values, value.Compare)
	values = slices.Compact(values)
	// Where the number 7 and the text 7 are both keys, the number comes first, and quotes choose the text.
	if at := slices.IndexFunc(values, c.spells); at >= 0 {
		return values[at], nil
	}
	const mostSuggested = 1000
	var known []string
	for _, v := range values[:min(len(values), mostSuggested)] {
		known = append(known, spell(v))
	}
	return value.Value{}, hint.With(fmt.Errorf("%w: none has %s=%.80s", ErrNoBase, dimension, c.base), hint.Nearest(c.base, known)+otherwise)
}

// spell returns a key as a base is written. It is safe in a terminal.
func spell(v value.Value) string {
	if v.IsNull() {
		return "NULL"
	}
	quoted := fmt.Sprintf("%q", v.String())
	if text := quoted[1 : len(quoted)-1]; text == v.String() && text != "NULL" && text != "" {
		return text
	}
	return quoted
}

func (c *comparison) spells(v value.Value) bool {
	switch {
	case c.ofWindows:
		days, _ := parseSpan(c.base, c.zone) // checkBase has read it
		start, _ := time.Parse(time.RFC3339, v.Bytes())
		return c.base != "" && days.holds(start)
	case c.base == "NULL" || v.IsNull():
		return c.base == "NULL" && v.IsNull()
	case v.Kind() == value.KindText:
		// A table spells control characters out, and quotes text that would be hard to see.
		escaped := strings.NewReplacer(`\"`, `"`, `\\`, `\`).Replace(fmt.Sprintf("%q", v.Bytes()))
		return slices.Contains([]string{v.Bytes(), `"` + v.Bytes() + `"`, spell(v), escaped, escaped[1 : len(escaped)-1]}, c.base)
	}
	return Matches(v, []string{c.base})
}

// apply adds the differences to a result, whose rows are the same as those given.
func (c *comparison) apply(r *analystv1.Result, rows []metric.Row) error {
	if len(rows) == 0 {
		return nil
	}
	dimension, values := r.GetComparison().GetDimension(), make([]value.Value, len(rows))
	for i, row := range rows {
		values[i] = row.Key[c.dimension]
	}
	base, err := c.find(dimension, values, "; a key with few devices may have been withheld")
	if err != nil {
		return err
	}
	others := func(row metric.Row) string {
		return value.Key(row.Key[:c.dimension]...) + value.Key(row.Key[c.dimension+1:]...)
	}
	bases := map[string]metric.Row{}
	for i, row := range rows {
		if r.Rows[i].Base = row.Key[c.dimension] == base; r.Rows[i].Base {
			bases[others(row)] = row
		}
	}
	// One window of a device, or one key of it, is in one group only. Added-up windows are not: a device can move between them.
	shared := c.ofWindows || c.codec.KeysPerReport() > 1 || slices.Contains(r.GetRolledUp(), WindowColumn) && len(r.GetReleases()) > 1
	alone, repeated, loose := 0, false, make([]bool, len(c.outputs))
	for i, row := range rows {
		against, ok := bases[others(row)]
		if !ok {
			alone++
		}
		for _, at := range c.compared {
			d := noDifference()
			if ok && r.Rows[i].Base {
				d = zeroDifference(row.Estimates[at])
			} else if ok {
				d = difference(newSide(row, at), newSide(against, at), shared, r.GetGuarantee().GetEpsilon() > 0)
			}
			r.Rows[i].Estimates, loose[at] = append(r.Rows[i].Estimates, d), loose[at] || row.Estimates[at].Sampling.Loose
		}
		repeated = repeated || row.Repeats > 1
	}
	if alone > 0 {
		warn(r, compareKind, fmt.Sprintf("the differences are NULL in %d of %d rows, which have no row with `%s=%s` to compare with", alone, len(rows), dimension, spell(base)),
			"no device has that key, or the threshold withheld it; roll up another dimension, or choose a larger base")
	}
	c.warnOfBounds(r, loose, repeated, shared)
	return nil
}

// warnOfBounds says where an interval is wider than it need be, and what would narrow it.
func (c *comparison) warnOfBounds(r *analystv1.Result, loose []bool, repeated, shared bool) {
	for _, at := range c.compared {
		if steps := c.remedies(c.metric(c.outputs[at]), repeated); loose[at] && steps != nil {
			warn(r, compareKind, fmt.Sprintf("the sampling error of `%s%s` is only a safe bound, so its interval can be much too wide", DiffPrefix, c.outputs[at].Name),
				"in a new query, "+strings.Join(steps, ", and "))
		}
	}
	if !shared {
		return
	}
	advice := "if each device belongs to one group, a new query with one window and `maxKeysPerDevice: 1` gives the narrowest"
	if c.ofWindows {
		advice = "a difference that leaves out zero is still real"
	}
	warn(r, compareKind, "a device can be in both groups, so the differences' intervals allow for any link between the two, and can be too wide", advice)
}

// remedies returns what would make a metric's sampling error exact.
func (c *comparison) remedies(m *recipev1.Metric, repeated bool) (steps []string) {
	recipe := c.codec.Recipe
	var unbounded, unvaried []string
	for _, column := range []string{m.GetColumn(), m.GetDenominator()} {
		at := slices.IndexFunc(recipe.GetBounds(), func(b *recipev1.Bounds) bool { return b.GetColumn() == column })
		zeroOrOne := at >= 0 && m.GetDenominator() == "" && recipe.GetBounds()[at].GetLow() == 0 && recipe.GetBounds()[at].GetHigh() == 1
		if column == "" || zeroOrOne || slices.ContainsFunc(recipe.GetMetrics(), func(other *recipev1.Metric) bool {
			return other.GetAggregation() == recipev1.Aggregation_AGGREGATION_VARIANCE && other.GetColumn() == column
		}) {
			continue
		}
		if unvaried = append(unvaried, column); at < 0 {
			unbounded = append(unbounded, column)
		}
	}
	if unvaried != nil {
		step := fmt.Sprintf("add `variance: [%s]` under metricCols", strings.Join(unvaried, ", "))
		if unbounded != nil {
			step += fmt.Sprintf(" with `bounds` for `%s`", strings.Join(unbounded, "` and `"))
		}
		if !c.codec.Allows(recipev1.Aggregation_AGGREGATION_VARIANCE) {
			step = "use centralDP and " + step
		}
		steps = append(steps, step)
	}
	if recipe.GetMaxRowsPerKey() > 1 {
		steps = append(steps, "aggregate to one row for each key in the SQL, without `maxRowsPerKey`")
	}
	if repeated {
		steps = append(steps, "leave out what is rolled up here")
	}
	return steps
}
