package query

import (
	"fmt"
	"slices"

	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/metric"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/schema"
	recipev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/recipe/v1"
)

const defaultFlatBuckets = 100

// readMetrics returns the columns that the metrics read, each in its first spelling.
func (q *Query) readMetrics(n node) (columns []string) {
	spelled := func(name string) string {
		if schema.Index(columns, name) < 0 {
			columns = append(columns, name)
		}
		return columns[schema.Index(columns, name)]
	}
	var known []string
	for _, kind := range metric.Aggregations {
		known = append(known, metric.Name(kind))
	}
	f := n.fields(known...)
	for _, kind := range metric.Aggregations {
		list := f.get(metric.Name(kind))
		if kind == recipev1.Aggregation_AGGREGATION_RATIO {
			q.readRatios(list, spelled)
			continue
		}
		names := columnNames(list)
		if star := slices.Index(names, "*"); star >= 0 {
			if kind != recipev1.Aggregation_AGGREGATION_COUNT {
				list.fail(`only count takes "*"`, "name a column of the SQL's result")
			}
			q.recipe.Metrics = append(q.recipe.Metrics, &recipev1.Metric{Aggregation: kind})
			names = slices.Delete(names, star, star+1)
		}
		for _, name := range names {
			q.recipe.Metrics = append(q.recipe.Metrics, &recipev1.Metric{Aggregation: kind, Column: spelled(name)})
		}
	}
	return columns
}

func (q *Query) readRatios(n node, spelled func(string) string) {
	const advice = "write it like `ratio: {ctr: [clicks, views]}`, for the sum of clicks over the sum of views"
	if !n.absent() && !n.isMapping() {
		n.fail("each ratio needs a name", advice)
		return
	}
	f := n.fields()
	for i, name := range f.names {
		pair := f.nodes[i].list()
		if name == "" || len(pair) != 2 || pair[0].text() == "" || pair[1].text() == "" {
			f.nodes[i].fail(fmt.Sprintf("the ratio %.80q needs a name and two columns", name), advice)
			return
		}
		q.recipe.Metrics = append(q.recipe.Metrics, &recipev1.Metric{
			Aggregation: recipev1.Aggregation_AGGREGATION_RATIO, Name: name, Column: spelled(pair[0].text()), Denominator: spelled(pair[1].text()),
		})
	}
}

func (q *Query) readWholeNumbers(n node, columns []string) {
	for _, name := range columnNames(n) {
		at := schema.Index(columns, name)
		if at < 0 {
			n.fail(fmt.Sprintf("wholeNumbers names %.80q, which is not in metricCols", name), hint.Nearest(name, columns))
			return
		}
		q.recipe.WholeNumbers = append(q.recipe.WholeNumbers, columns[at])
	}
}

func (q *Query) has(kind recipev1.Aggregation) bool {
	return slices.ContainsFunc(q.recipe.Metrics, func(m *recipev1.Metric) bool { return m.GetAggregation() == kind })
}

// readQuantiles reads the settings that quantiles and histograms share.
func (q *Query) readQuantiles(n node) {
	f := n.fields("at", "method", "scale", "buckets")
	settings := &recipev1.Quantiles{LogScale: f.get("scale").choice("linear", "log") == "log"}
	for _, item := range f.get("at").list() {
		settings.At = append(settings.At, item.numberIn(0, 1, 0, "write the 99th percentile as 0.99"))
	}
	if err := metric.CheckRanks(settings.At); err != nil {
		f.get("at").fail(err.Error(), "")
	}
	if len(settings.At) == 0 {
		settings.At = []float64{0.5, 0.9, 0.99}
	}
	flat, histogram := f.get("method").choice("tree", "flat") == "flat", q.has(recipev1.Aggregation_AGGREGATION_HISTOGRAM)
	if !flat && !histogram && !f.get("buckets").absent() {
		f.get("buckets").fail("the tree always has 4,096 buckets", "add `method: flat`, or remove buckets")
	}
	buckets := uint32(f.get("buckets").wholeIn(2, metric.MaxFlatBuckets, defaultFlatBuckets, "fewer buckets have less noise, and more have finer steps"))
	if flat {
		settings.FlatBuckets = buckets
	}
	if histogram {
		settings.HistogramBuckets = buckets
	}
	if histogram || q.has(recipev1.Aggregation_AGGREGATION_QUANTILE) {
		q.recipe.Quantiles = settings
	}
}
