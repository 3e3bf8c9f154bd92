package metric

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/schema"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
	recipev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/recipe/v1"
)

// An answer is one metric of one key: a distribution for a quantile or histogram, otherwise an estimate.
type answer struct {
	Estimate
	distribution *distribution
}

// A reading is all that a release says of one key.
type reading struct {
	devices Estimate
	// answers has one for each metric.
	answers []answer
	noisy   bool
}

// MaxViewEstimates bounds the estimates that a View adds to a result. A distribution
// has thousands for each key, so a small release could otherwise fill any memory.
const MaxViewEstimates = 1 << 20

// ErrViewTooLarge says that a View is past MaxViewEstimates.
var ErrViewTooLarge = hint.With(errors.New("the result has too many keys to read so much of each distribution"), "ask for a few quantiles, such as 0.25,0.75")

// Table is a decoded release, sorted by key.
type Table struct {
	Dimensions []string
	Estimates  []string
	Rows       []Row
	// Noise is what the release had.
	Noise plan.Noise
	// Cutoffs has those of the columns with no bounds, unless there is no noise or no key.
	Cutoffs []Cutoff
}

// Row is one key of a Table.
type Row struct {
	Key       []value.Value
	Estimates []Estimate
	// Keys is how many released keys were added up, and Repeats is how many of them one device can have reported.
	Keys, Repeats int
}

// Output is one estimate of a result.
type Output struct {
	Name string
	// Metric is the position in the recipe's metrics, or -1 for the device count.
	Metric int
	// Rank is set for a quantile.
	Rank float64
}

// bucketed returns the metric of which a view has a row for each bucket, or -1.
func (c *Codec) bucketed(view View) int {
	return slices.IndexFunc(c.spec.metrics, func(m metric) bool {
		if view.CDF != "" {
			return (m.kind == kindQuantile || m.kind == kindHistogram) && schema.SameName(m.column.name, view.CDF)
		}
		return m.kind == kindHistogram && (schema.SameName(m.column.name, view.Histogram) || view.Histogram == "" && len(c.spec.metrics) == 1)
	})
}

// Outputs returns the estimates of a view's table, in order.
func (c *Codec) Outputs(view View) []Output {
	switch at := c.bucketed(view); {
	case at < 0:
		return slices.DeleteFunc(c.everyOutput(view), func(o Output) bool { return o.Metric >= 0 && c.spec.metrics[o.Metric].kind == kindHistogram })
	case view.CDF != "":
		return []Output{{Name: "cdf_" + c.spec.metrics[at].column.name, Metric: at}}
	default:
		return []Output{{Name: "histogram_" + c.spec.metrics[at].column.name, Metric: at}}
	}
}

// everyOutput returns the estimates of the usual table, and the histograms.
func (c *Codec) everyOutput(view View) []Output {
	ranks := view.Quantiles
	if len(ranks) == 0 {
		ranks = c.spec.quantiles.GetAt()
	}
	outputs := []Output{{Name: "devices", Metric: -1}}
	for i, m := range c.spec.metrics {
		switch {
		case m.countsRows():
			outputs = append(outputs, Output{Name: "count", Metric: i})
		case m.kind == kindQuantile:
			for _, rank := range ranks {
				percent := strconv.FormatFloat(math.Round(rank*1e10)/1e8, 'f', -1, 64)
				outputs = append(outputs, Output{"p" + strings.ReplaceAll(percent, ".", "_") + "_" + m.column.name, i, rank})
			}
		default:
			outputs = append(outputs, Output{Name: Name(m.kind) + "_" + cmp.Or(m.name, m.column.name), Metric: i})
		}
	}
	return outputs
}

// columnsOf returns the columns that some kinds of metric read.
func (c *Codec) columnsOf(kinds ...recipev1.Aggregation) (names []string) {
	for _, m := range c.spec.metrics {
		if slices.Contains(kinds, m.kind) && !slices.Contains(names, m.column.name) {
			names = append(names, m.column.name)
		}
	}
	return names
}

// Unshown returns the columns whose histograms the usual table leaves out, if that is what a view gives.
func (c *Codec) Unshown(view View) []string {
	if c.bucketed(view) >= 0 {
		return nil
	}
	return c.columnsOf(kindHistogram)
}

// CheckRanks returns an error unless ranks is a usable list of quantiles.
func CheckRanks(ranks []float64) error {
	if len(ranks) > MaxQuantiles {
		return fmt.Errorf("there are more than %d quantiles", MaxQuantiles)
	}
	for i, rank := range ranks {
		if !(rank >= 0 && rank <= 1) {
			return hint.With(fmt.Errorf("the quantile %g is not between 0 and 1", rank), "write the 99th percentile as 0.99")
		}
		if slices.Contains(ranks[:i], rank) {
			return hint.With(fmt.Errorf("the quantile %g is listed twice", rank), "remove one of them")
		}
	}
	return nil
}

// Header returns the empty table that a view gives, or an error if the view does not suit the query.
func (c *Codec) Header(view View) (*Table, error) {
	table, at, dimensions := &Table{}, c.bucketed(view), c.Dimensions()
	for _, name := range view.Rollup {
		if schema.Index(dimensions, name) < 0 {
			return nil, hint.With(fmt.Errorf("query %q has no dimension %.80q", c.Recipe.GetName(), name), hint.Nearest(name, dimensions))
		}
	}
	for _, i := range c.Kept(view) {
		table.Dimensions = append(table.Dimensions, dimensions[i])
	}
	distributions, histograms := c.columnsOf(kindQuantile, kindHistogram), c.columnsOf(kindHistogram)
	switch {
	case view.CDF != "" && view.Histogram != "":
		return nil, hint.With(errors.New("a result is either a distribution or a histogram"), "ask for one of them")
	case view.CDF != "" && len(distributions) == 0, len(view.Quantiles) > 0 && len(c.columnsOf(kindQuantile)) == 0:
		return nil, hint.With(fmt.Errorf("query %q has no quantile column", c.Recipe.GetName()), "list one under metricCols.quantile in a new query")
	case view.Histogram != "" && len(histograms) == 0:
		return nil, hint.With(fmt.Errorf("query %q has no histogram", c.Recipe.GetName()), "list a column under metricCols.histogram in a new query")
	case view.CDF != "" && at < 0:
		return nil, hint.With(fmt.Errorf("%q is not a quantile column", view.CDF), hint.Nearest(view.CDF, distributions))
	case view.Histogram != "" && at < 0:
		return nil, hint.With(fmt.Errorf("%q has no histogram", view.Histogram), hint.Nearest(view.Histogram, histograms))
	case view.CDF != "":
		table.Dimensions = append(table.Dimensions, c.spec.metrics[at].column.name+"_below")
	case at >= 0:
		table.Dimensions = append(table.Dimensions, c.spec.metrics[at].column.name+"_from", c.spec.metrics[at].column.name+"_below")
	}
	for _, o := range c.Outputs(view) {
		table.Estimates = append(table.Estimates, o.Name)
	}
	return table, CheckRanks(view.Quantiles)
}

func (r reading) estimates(outputs []Output) []Estimate {
	estimates := make([]Estimate, len(outputs))
	for i, o := range outputs {
		switch {
		case o.Metric < 0:
			estimates[i] = r.devices
		case r.answers[o.Metric].distribution != nil:
			estimates[i] = r.answers[o.Metric].distribution.quantile(o.Rank)
			estimates[i].NotEnoughData = r.answers[o.Metric].NotEnoughData
		default:
			estimates[i] = r.answers[o.Metric].Estimate
		}
	}
	return estimates
}

// buckets returns a row for each of a metric's, with its count or with the share of values up to its end.
func (r reading) buckets(key []value.Value, metric int, cumulative bool) []Row {
	d := r.answers[metric].distribution
	edge := d.axis.key
	rows := make([]Row, d.axis.buckets)
	for i := range rows {
		if cumulative {
			rows[i] = Row{Key: append(slices.Clip(key), edge(i+1)), Estimates: []Estimate{d.fraction(i + 1)}}
		} else {
			rows[i] = Row{Key: append(slices.Clip(key), edge(i), edge(i+1)), Estimates: []Estimate{d.count(i)}}
		}
	}
	// A histogram is judged whole, because an empty bucket beside full ones is a finding.
	scant := r.answers[metric].NotEnoughData
	if !cumulative {
		scant = r.devices.NotEnoughData || r.noisy && drownedBuckets(rows)
	}
	for _, row := range rows {
		row.Estimates[0].NotEnoughData = scant
	}
	return rows
}

// key returns an edge as a result shows it.
func (a axis) key(i int) value.Value {
	if a.whole() {
		return value.Int(int64(a.edge(i)))
	}
	return value.Real(a.edge(i))
}

// Edges returns those of the buckets, in order, if a query's only metric is a histogram.
func (c *Codec) Edges() (edges []value.Value) {
	if at := c.bucketed(View{}); at >= 0 {
		a := c.spec.axis(c.spec.metrics[at].column, c.spec.flatBuckets(c.spec.metrics[at]))
		for i := range a.buckets + 1 {
			edges = append(edges, a.key(i))
		}
	}
	return edges
}

// KeyOf returns a row's dimensions as a result shows them, or as they are if it cannot show them.
func (c *Codec) KeyOf(row []value.Value) []value.Value {
	dimensions := row[:c.spec.keys.dimensions]
	if c.spec.keys.declared() {
		if key, ok := c.spec.keys.appendKey(nil, dimensions); ok {
			dimensions, _ = c.spec.keys.values(string(key))
		}
	}
	return dimensions
}
