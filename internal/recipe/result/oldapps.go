package result

import (
	"fmt"
	"math"
	"strings"

	"google.golang.org/protobuf/proto"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/metric"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
	planv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/plan/v1"
)

// oldApps are those that have shipped with the first release's SDK, and cannot be updated.
const oldApps = "apps built on the first release of the SDK"

// sdkWarnings says which of a query's features old apps refuse.
func sdkWarnings(c *metric.Codec) []*analystv1.Warning {
	needs := c.Needs()
	if len(needs) == 0 {
		return nil
	}
	return []*analystv1.Warning{{
		Kind:    "sdk",
		Message: fmt.Sprintf("the query needs a newer SDK for `%s`: %s refuse it, so the result lacks their devices", strings.Join(needs, "` and `"), oldApps),
		Advice:  "if such apps are still in use, do without that",
		Refused: []string{c.Recipe.GetName()},
	}}
}

// ProfileNeeds says that old apps refuse a query's profile, unless they refuse the query too.
func ProfileNeeds(c, profile *metric.Codec) []*analystv1.Warning {
	if len(c.Needs()) > 0 {
		return nil
	}
	return []*analystv1.Warning{{
		Kind:    "sdk",
		Message: "the query needs a newer SDK for `profile: true`: " + oldApps + " answer the query and refuse its profile",
		Advice:  "the profile's shares are then those of the other devices",
		Refused: []string{profile.Recipe.GetName()},
	}}
}

// ThresholdToKeep returns the threshold that old apps take a plan to have, and judge their
// MinThreshold by. It is zero if no release would have a lower one, or if they refuse the plan anyway.
func ThresholdToKeep(c *metric.Codec) uint32 {
	assumed := c.Plan.LeastThreshold(plan.FirstGaussian)
	if len(c.Needs()) > 0 || c.Plan.LeastThreshold(c.Plan.Mechanism()) >= assumed {
		return 0
	}
	return uint32(min(assumed, math.MaxInt32))
}

// WithThreshold returns a plan whose threshold is at least kept. Only keys that
// the enclave has withheld fall below it, so a release decodes as it would without.
func WithThreshold(p *plan.Plan, kept uint32) (*plan.Plan, error) {
	if kept <= p.Privacy.GetKAnonThreshold() {
		return p, nil
	}
	privacy := proto.CloneOf(p.Privacy)
	privacy.KAnonThreshold = kept
	return plan.New(&planv1.Plan{Version: plan.Version, Recipe: p.Recipe, Shape: p.Shape, Privacy: privacy})
}

// KeptWarnings says why a threshold is above the query's own, if it is.
func KeptWarnings(kept uint32, own int64) []*analystv1.Warning {
	if int64(kept) <= own {
		return nil
	}
	return []*analystv1.Warning{{
		Kind:    "threshold",
		Message: fmt.Sprintf("the server keeps the threshold at %d devices where %d would do, because %s rely on that, so more rare keys are withheld", kept, own, oldApps),
		Advice:  "once those apps are gone, `pawpaw serve --old-apps gone` lowers it for new runs",
	}}
}
