package query

import (
	"fmt"
	"slices"
	"strings"

	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/metric"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/result"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/schema"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
	recipev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/recipe/v1"
)

const maxAlerts, maxFilterValues = 20, 100

// readAlerts reads the `alerts` section.
func (q *Query) readAlerts(n node) {
	const advice = "write it like `slow: {column: p99_ms, above: 300}`"
	var dimensions []string
	for _, d := range q.recipe.GetDimensions() {
		dimensions = append(dimensions, d.GetColumn())
	}
	// A histogram that is the query's only metric is its result, with a row for each bucket.
	if m := q.recipe.GetMetrics(); len(m) == 1 && m[0].GetAggregation() == recipev1.Aggregation_AGGREGATION_HISTOGRAM {
		dimensions = append(dimensions, m[0].GetColumn()+"_from", m[0].GetColumn()+"_below")
	}
	all := n.fields()
	if len(all.names) > maxAlerts {
		n.fail(fmt.Sprintf("the query has more than %d alerts", maxAlerts), "an alert without `where` covers every key")
		return
	}
	for i, name := range all.names {
		entry := all.nodes[i]
		if !validName.MatchString(name) {
			entry.fail(fmt.Sprintf("%.80q cannot be an alert's name", name), "use at most 60 letters, digits, dots, dashes and underscores")
		}
		f := entry.fields("column", "above", "below", "where")
		alert := &analystv1.Alert{Name: name, Column: f.require("column", advice).text(), Below: f.has("below")}
		switch {
		case f.has("above") == alert.Below:
			entry.fail(fmt.Sprintf("the alert %q needs either above or below", name), advice)
		case alert.Below:
			alert.Limit = f.get("below").number()
		default:
			alert.Limit = f.get("above").number()
		}
		byColumn(f.get("where"), dimensions, "dimensionCols", func(column string, values node) {
			filter := &analystv1.Filter{Dimension: column}
			for _, item := range values.list() {
				filter.AnyOf = append(filter.AnyOf, item.text())
			}
			if len(filter.AnyOf) == 0 || len(filter.AnyOf) > maxFilterValues {
				values.fail(fmt.Sprintf("where needs from 1 to %d values of %q", maxFilterValues, column), "write it like {city: [Paris, Lagos]}")
			}
			alert.Where = append(alert.Where, filter)
		})
		q.Alerts = append(q.Alerts, alert)
	}
}

// checkAlerts refuses an alert that could never fire, since its silence would look like good news.
func (q *Query) checkAlerts(codec *metric.Codec) error {
	var columns []string
	for _, o := range codec.Outputs(metric.View{}) {
		columns = append(columns, o.Name)
	}
	for _, alert := range q.Alerts {
		path := "alerts." + alert.GetName()
		if schema.Index(columns, alert.GetColumn()) < 0 {
			return q.doc.errorAt(path+".column", fmt.Sprintf("the result has no estimate %.80q", alert.GetColumn()), hint.Nearest(alert.GetColumn(), columns))
		}
		for _, f := range alert.GetWhere() {
			d := alertDimension(codec, f.GetDimension())
			for _, text := range f.GetAnyOf() {
				if !mayHold(d, text) {
					return q.doc.errorAt(path+".where", fmt.Sprintf("the domain of %q has no value %.80q", d.GetColumn(), text), "spell it as the result does")
				}
			}
		}
	}
	return nil
}

// alertDimension returns one of a query's dimensions, or an end of its histogram's buckets as if that were one.
func alertDimension(codec *metric.Codec, name string) *recipev1.Dimension {
	if at := schema.Index(codec.Dimensions(), name); at >= 0 {
		return codec.Recipe.GetDimensions()[at]
	}
	d, edges := &recipev1.Dimension{Column: name}, codec.Edges()
	ends := edges[1:]
	if strings.HasSuffix(name, "_from") {
		ends = edges[:len(ends)]
	}
	for _, edge := range ends {
		d.Values = append(d.Values, edge.Proto())
	}
	return d
}

func mayHold(d *recipev1.Dimension, text string) bool {
	if r := d.GetRange(); r != nil {
		number, ok := value.ParseNumber(text)
		number = number.Canonical()
		return ok && number.Kind() == value.KindInt && r.GetFrom() <= number.Int() && number.Int() <= r.GetTo()
	}
	return len(d.GetValues()) == 0 || slices.ContainsFunc(d.GetValues(), func(v *recipev1.Value) bool {
		return result.Matches(value.FromProto(v), []string{text})
	})
}
