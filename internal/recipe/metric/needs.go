package metric

import (
	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	recipev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/recipe/v1"
)

// Needs returns the features in use for which apps built on the first release refuse
// the plan, as a query file spells them. Such an app refuses any field that it does not know.
func (c *Codec) Needs() (features []string) {
	if c.IsProfile() {
		return []string{"profile"}
	}
	if c.Plan.Privacy.GetMechanism() == plan.Gaussian {
		features = append(features, "noise: gaussian")
	}
	for _, kind := range []recipev1.Aggregation{kindHistogram, kindRatio} {
		if len(c.columnsOf(kind)) > 0 {
			features = append(features, Name(kind))
		}
	}
	if len(c.Recipe.GetWholeNumbers()) > 0 {
		features = append(features, "wholeNumbers")
	}
	for _, column := range c.spec.columns {
		if column.unbounded {
			features = append(features, column.name+" without bounds")
		}
	}
	return features
}
