package query

import (
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	planv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/plan/v1"
)

const defaultDelta = 1e-8

var models = []struct {
	model  planv1.Model
	fields []string
}{
	{planv1.Model_MODEL_CENTRAL_DP, []string{"epsilon", "delta", "noise"}},
	{planv1.Model_MODEL_LOCAL_DP, []string{"epsilon"}},
	{planv1.Model_MODEL_SAMPLE_AND_THRESHOLD, []string{"epsilon", "delta"}},
	{planv1.Model_MODEL_DISTRIBUTED_DP, []string{"epsilon", "minReports"}},
	{planv1.Model_MODEL_NO_DP, nil},
}

// readPrivacy reads the `privacy` section.
func (q *Query) readPrivacy(n node) {
	var names []string
	for _, m := range models {
		names = append(names, plan.ModelName(m.model))
	}
	f := n.fields(append(slices.Clip(names), "kAnonThreshold")...)
	q.privacy.KAnonThreshold = uint32(f.get("kAnonThreshold").wholeIn(0, math.MaxInt32, 0, "it is the fewest devices that a released key may have"))
	for i, m := range models {
		if !f.has(names[i]) {
			continue
		}
		if q.privacy.Model != planv1.Model_MODEL_UNSPECIFIED {
			f.get(names[i]).fail(fmt.Sprintf("privacy has both %s and %s", plan.ModelName(q.privacy.Model), names[i]), "keep exactly one model")
		}
		q.privacy.Model = m.model
		q.readModel(f.get(names[i]), m.fields)
	}
	if q.privacy.Model == planv1.Model_MODEL_UNSPECIFIED {
		n.fail("privacy needs a model", "add `centralDP: {epsilon: 1}`, or one of "+strings.Join(names[1:], ", "))
	}
}

func (q *Query) readModel(n node, known []string) {
	f := n.fields(known...)
	if len(known) == 0 {
		if len(f.names) > 0 {
			f.nodes[0].fail(fmt.Sprintf("unknown field %.80q", f.names[0]), "noDP takes no settings: write `noDP: {}`")
		}
		return
	}
	const advice = "1 is a common choice; smaller is more private, and noDP adds no noise at all"
	q.privacy.Epsilon = f.require("epsilon", advice).numberIn(plan.MinEpsilon, plan.MaxEpsilon, 0, advice)
	if slices.Contains(known, "delta") {
		q.privacy.Delta = f.get("delta").numberIn(plan.MinDelta, plan.MaxDelta, defaultDelta, "leave it out to get 1e-8; it should be far below one over the number of devices")
	}
	if slices.Contains(known, "noise") && f.get("noise").choice("least", "gaussian") == "gaussian" {
		q.privacy.Mechanism = plan.Gaussian
	}
	if slices.Contains(known, "minReports") {
		const advice = "set it a little below the number of devices that you expect; their shares make up the noise"
		q.privacy.MinReports = uint32(f.require("minReports", advice).wholeIn(1, math.MaxInt32, 0, advice))
	}
}
