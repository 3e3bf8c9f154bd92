package budget_test

import (
	"fmt"
	"math"
	"testing"

	"github.com/pawpaw-fa/pawpaw/internal/client/budget"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/privacy"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	"github.com/pawpaw-fa/pawpaw/query"
)

var defaultCap = budget.Cost{Epsilon: budget.DefaultEpsilon, Delta: budget.DefaultDelta}

func planOf(more, noise string, releases int) *plan.Plan {
	file := fmt.Sprintf("query: {onDeviceQuery: 'SELECT k, x FROM t', dimensionCols: k, %s}\nprivacy: {centralDP: {epsilon: 1, noise: %s}}\nschedule: {releases: %d, collectFor: 3d}", more, noise, releases)
	return pawtest.Must(plan.Parse(pawtest.Must(pawtest.Must(query.Parse("q.yaml", []byte(file))).Compile("CREATE TABLE t (k TEXT, x REAL);"))))
}

func fits(c, limit budget.Cost) bool {
	epsilon, delta := c.Exceeds(limit)
	return !epsilon && !delta
}

// most returns how many of something fit a cap, beside what is spent.
func most(each, spent, limit budget.Cost) float64 {
	low, high := 0.0, 1e9
	for range 80 {
		if mid := (low + high) / 2; fits(spent.Plus(each.Times(mid)), limit) {
			low = mid
		} else {
			high = mid
		}
	}
	return low
}

func TestHowManyQueriesFitADay(t *testing.T) {
	plain, gaussian := budget.CostOf(planOf("", "least", 1)), budget.CostOf(planOf("", "gaussian", 1))
	for name, c := range map[string]struct {
		each, spent budget.Cost
		want        int
	}{
		"plain":                       {plain, budget.Cost{}, 10},
		"Gaussian":                    {gaussian, budget.Cost{}, 106},
		"Gaussian with declared keys": {budget.CostOf(planOf("domain: {k: [a, b]}", "gaussian", 1)), budget.Cost{}, 100},
		"Gaussian after five plain":   {gaussian, plain.Times(5), 25},
		"plain after one Gaussian":    {plain, gaussian, 9},
		"Gaussian after ten plain":    {gaussian, plain.Times(10), 0},
		"Gaussian after a large δ":    {gaussian, budget.Cost{Epsilon: 1, Delta: 1e-6}, 0},
	} {
		if got := int(most(c.each, c.spent, defaultCap)); got != c.want {
			t.Errorf("%s: %d fit, want %d", name, got, c.want)
		}
	}
}

// Whichever way a run ends, the noise that the enclave adds must cost no more than the device has charged.
func TestTheGaussianCostCoversEveryRelease(t *testing.T) {
	const releases = 4
	for _, more := range []string{"", "domain: {k: [a]}", "maxKeysPerDevice: 3, metricCols: {mean: x, quantile: x, distinct: x}, bounds: {x: [0, 9]}"} {
		p := planOf(more, "gaussian", releases)
		cost := budget.CostOf(p)
		for last := uint32(1); last <= releases; last++ {
			var epsilon, muSquared float64
			if !p.Declared() {
				// The worst that a mechanism of the room's ε can do is to tell the truth with chance e^ε/(1 + e^ε).
				room := p.Growth()[0].Epsilon + p.Growth()[1].Epsilon
				if muSquared = math.Pi / 2 * room * room; muSquared < 8*math.Pow(math.Erfinv(math.Tanh(room/2)), 2) {
					t.Errorf("a room of ε = %g is not covered by μ² = %g", room, muSquared)
				}
			}
			for number := uint32(1); number <= last; number++ {
				noise, keys := p.NoiseOf(p.Mechanism(), number, number == last), float64(p.Shape.GetMaxKeys())
				muSquared += keys / (noise.DeviceSigma * noise.DeviceSigma)
				for i, b := range noise.Blocks {
					if norm := float64(p.Shape.GetBlocks()[i].GetNorm()); b.Flip > 0 {
						epsilon += keys * norm * math.Log((1-b.Flip)/b.Flip)
					} else {
						muSquared += keys * norm * norm / (b.Sigma * b.Sigma)
					}
				}
			}
			if epsilon > cost.Epsilon+1e-9 || math.Abs(muSquared/cost.MuSquared-1) > 1e-9 {
				t.Errorf("with %q and %d releases, the noise costs ε %v and μ² %v, and the charge is %+v", more, last, epsilon, muSquared, cost)
			}
		}
	}
}

// A server that sees each result can steer a device to any spending that fits. So the δ of
// every largest such spending, not only of each one, must add up to no more than the cap's.
func TestEveryWayToFillACapAddsUpToIt(t *testing.T) {
	for _, limit := range []budget.Cost{defaultCap, {Epsilon: 1, Delta: 1e-7}, {Epsilon: 0.3, Delta: 1e-3}, {Epsilon: 80, Delta: 1e-9}} {
		some := budget.Cost{MuSquared: 1e-12}
		delta := most(budget.Cost{Delta: 1}, some, limit)
		for muSquared := most(budget.Cost{MuSquared: 1}, budget.Cost{}, limit); muSquared > 1e-12; {
			plain := most(budget.Cost{Epsilon: 1}, budget.Cost{MuSquared: muSquared}, limit)
			delta += privacy.GaussianDelta(limit.Epsilon-plain, math.Sqrt(muSquared))
			muSquared = most(budget.Cost{MuSquared: 1}, budget.Cost{Epsilon: plain + limit.Epsilon*1e-6}, limit)
		}
		if delta > limit.Delta*(1+1e-6) || delta < limit.Delta*0.99 {
			t.Errorf("under %+v they add up to δ = %g", limit, delta)
		}
	}
}

func TestWhatIsAskedAndLeftAgreesWithWhatFits(t *testing.T) {
	gaussian := budget.CostOf(planOf("", "gaussian", 1))
	for _, plain := range []float64{0, 0.7, 9.9} {
		for _, n := range []float64{0, 1, 30, 105, 106, 150, 1e6} {
			spent := gaussian.Times(n).Plus(budget.Cost{Epsilon: plain})
			asked, left := spent.Against(defaultCap), defaultCap.Less(spent)
			if fit := fits(spent, defaultCap); fit != fits(asked, defaultCap) || fit && math.Abs(asked.Epsilon+left.Epsilon-defaultCap.Epsilon) > 1e-9 || fit && !fits(spent.Plus(left), defaultCap) {
				t.Errorf("%+v is stated as %+v, and leaves %+v", spent, asked, left)
			}
		}
	}
}
