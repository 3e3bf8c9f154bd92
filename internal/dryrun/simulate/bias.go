package simulate

import (
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/pawpaw-fa/pawpaw/internal/recipe/metric"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
	recipev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/recipe/v1"
)

// much is the share of rows, or of a column's total, whose loss is told before the result.
// It is the error that `query check` counts devices for.
const much = 0.05

// A cut is what the bounds take from a column that is summed. A few clamped rows can hold much of its total.
type cut struct {
	bounds *recipev1.Bounds
	input  int
	// Both add up sizes, so that values of opposite signs do not cancel.
	beyond, total float64
}

type cuts []cut

func newCuts(c *metric.Codec) (all cuts) {
	for _, b := range c.Recipe.GetBounds() {
		summed := slices.ContainsFunc(c.Recipe.GetMetrics(), func(m *recipev1.Metric) bool {
			kind := m.GetAggregation()
			ranked := kind == recipev1.Aggregation_AGGREGATION_QUANTILE || kind == recipev1.Aggregation_AGGREGATION_HISTOGRAM
			return metric.ReadsNumbers(kind) && !ranked && (m.GetColumn() == b.GetColumn() || m.GetDenominator() == b.GetColumn())
		})
		if summed {
			all = append(all, cut{bounds: b, input: slices.Index(c.Inputs(), b.GetColumn())})
		}
	}
	return all
}

func (all cuts) add(rows [][]value.Value) {
	for i := range all {
		c := &all[i]
		for _, row := range rows {
			if x, ok := row[c.input].Number(); ok {
				kept := min(max(x, c.bounds.GetLow()), c.bounds.GetHigh())
				c.beyond, c.total = c.beyond+math.Abs(x-kept), c.total+max(math.Abs(x), math.Abs(kept))
			}
		}
	}
}

// percent never rounds a part up to the whole.
func percent(share float64) string {
	if share < 1 {
		share = min(share, 0.99)
	}
	return fmt.Sprintf("%.0f%%", 100*min(share, 1))
}

// bias returns a warning if the bounds took much, and otherwise nil.
func bias(c *metric.Codec, l metric.Losses, all cuts) *analystv1.Warning {
	// With no metric, a key's further rows would have added nothing.
	if len(c.Recipe.GetMetrics()) == 0 {
		l.Rows, l.OverMaxRows = l.Rows-l.OverMaxRows, 0
	}
	share := func(rows int64) float64 { return float64(rows) / float64(max(l.Rows, 1)) }
	var found, advice []string
	const tune = "`pawpaw simulate --tune` weighs what wider bounds keep against the noise that they add"
	note := func(text, mend string) {
		if found = append(found, text); !slices.Contains(advice, mend) {
			advice = append(advice, mend)
		}
	}
	if share(l.Dropped()+l.NotNumbers+l.Clamped) >= much {
		for _, cause := range []struct {
			rows       int64
			text, mend string
		}{
			{l.OverMaxKeys, "`maxKeysPerDevice` dropped %s of the rows", tune},
			{l.OverMaxRows, "`maxRowsPerKey` dropped %s of the rows", tune},
			{l.Undeclared, "the `domain` lacks the key of %s of the rows", "declare those keys, or leave their rows out in the SQL"},
			{l.KeyTooLong, "`maxKeyBytes` dropped %s of the rows", "raise `maxKeyBytes`, or shorten the keys in the SQL"},
			{l.NotNumbers, "%s of the rows had text where a number is needed", "convert the text in the SQL"},
			{l.Clamped, "`bounds` clamped %s of the rows", tune},
		} {
			// Of six causes that add up to much, one has a sixth of it.
			if share(cause.rows) >= much/6 {
				note(fmt.Sprintf(cause.text, percent(share(cause.rows))), cause.mend)
			}
		}
	}
	for _, c := range all {
		if c.beyond > 0 && c.beyond >= much*c.total {
			note(fmt.Sprintf("%s of the total of `%s` lies outside its `bounds`", percent(c.beyond/c.total), c.bounds.GetColumn()), tune)
		}
	}
	if found == nil {
		return nil
	}
	return &analystv1.Warning{
		Kind:    "bias",
		Message: "the result is biased, and its intervals do not show it: " + strings.Join(found, "; "),
		Advice:  strings.Join(advice, "; "),
	}
}
