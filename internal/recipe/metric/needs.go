package metric

import "github.com/pawpaw-fa/pawpaw/internal/protocol/plan"

// Needs returns the features in use for which apps built on the first release refuse
// the plan, as a query file spells them. Such an app refuses any field that it does not know.
func (c *Codec) Needs() (features []string) {
	if c.Plan.Privacy.GetMechanism() == plan.Gaussian {
		features = append(features, "noise: gaussian")
	}
	return features
}
