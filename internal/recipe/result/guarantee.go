package result

import (
	"slices"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
	planv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/plan/v1"
)

// Guarantee describes a new run's privacy, with the threshold of its last release or of the others.
func Guarantee(p *plan.Plan, last bool) *analystv1.Guarantee { return GuaranteeOf(p, p.Noise(last)) }

// GuaranteeOf is Guarantee for a release with some noise.
func GuaranteeOf(p *plan.Plan, n plan.Noise) *analystv1.Guarantee {
	return &analystv1.Guarantee{
		Model: plan.ModelName(p.Privacy.GetModel()), Epsilon: p.Privacy.GetEpsilon(), Delta: p.Privacy.GetDelta(),
		Threshold: n.Threshold, Releases: p.Privacy.GetReleases(), Mechanism: mechanismName(p, n),
	}
}

func mechanismName(p *plan.Plan, n plan.Noise) string {
	switch p.Privacy.GetModel() {
	case planv1.Model_MODEL_LOCAL_DP:
		return "randomizedResponse"
	case planv1.Model_MODEL_SAMPLE_AND_THRESHOLD:
		return "sampling"
	case planv1.Model_MODEL_DISTRIBUTED_DP:
		return "polya"
	case planv1.Model_MODEL_NO_DP:
		return ""
	}
	name := "gaussian"
	if n.Mechanism == plan.Staircase {
		name = "staircase"
	}
	if slices.ContainsFunc(n.Blocks, func(b plan.BlockNoise) bool { return b.Decay > 0 }) {
		name += "+laplace"
	}
	if slices.ContainsFunc(n.Blocks, func(b plan.BlockNoise) bool { return b.Flip > 0 }) {
		name += "+randomizedResponse"
	}
	return name
}

// BudgetUsed returns the part of a run's budget that some releases have used, if the last of them had a mechanism.
// Only centralDP divides it. Elsewhere the first release has all the noise there is.
func BudgetUsed(p *plan.Plan, m planv1.Mechanism, releases uint32, last bool) float64 {
	switch v := p.Privacy; {
	case releases == 0 || v.GetModel() == planv1.Model_MODEL_NO_DP:
		return 0
	case v.GetModel() != planv1.Model_MODEL_CENTRAL_DP || releases >= v.GetReleases() || last && m != plan.FirstGaussian:
		return 1
	}
	earlier, _ := p.Share(m, 1, false)
	own, _ := p.Share(m, releases, last)
	return float64(releases-1)*earlier + own
}
