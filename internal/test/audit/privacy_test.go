package audit

import (
	"fmt"
	"math"
	"slices"
	"testing"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/histogram"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/plaintext"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/privacy"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/metric"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	planv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/plan/v1"
)

// A game is played by someone who knows every other report, sees the raw
// releases, and wants to tell whether the target's report was real or empty.
// Each call of a side plays once, and returns a score that is higher for a real one.
type game struct{ real, empty func() float64 }

// Every audit claims ε = 1. Where there is a δ it is 0.01, because no number of
// trials that a test can afford sees events as rare as 1e-8.
const (
	claimedEpsilon, claimedDelta = 1, 0.01
	auditedCentral               = "centralDP: {epsilon: 1, delta: 0.01}"
)

// leastEpsilon returns an ε that the game's mechanism has at least. It tries each
// event "the score is at least a cut" and its complement, against the definition
// P[event] ≤ e^ε·P'[event] + δ, with both chances taken at their least telling.
func (g game) leastEpsilon(trials int, delta float64) float64 {
	const cuts = 50
	// The cuts come from separate plays, so that they do not fit the counted ones.
	var pilot, with, without []float64
	for range cuts * 5 {
		pilot = append(pilot, g.real(), g.empty())
	}
	for range trials {
		with, without = append(with, g.real()), append(without, g.empty())
	}
	slices.Sort(pilot)
	slices.Sort(with)
	slices.Sort(without)
	found := 0.0
	try := func(often, seldom int) {
		low, _ := plausible(often, trials, 2*cuts)
		if _, high := plausible(seldom, trials, 2*cuts); low > delta {
			found = max(found, math.Log((low-delta)/high))
		}
	}
	for i := range cuts {
		cut := pilot[(2*i+1)*len(pilot)/(2*cuts)]
		if i == 0 {
			cut = math.SmallestNonzeroFloat64 // that a key shows at all can be too rare for the pilot
		}
		a, _ := slices.BinarySearch(with, cut)
		b, _ := slices.BinarySearch(without, cut)
		try(trials-a, trials-b)
		try(b, a)
	}
	return found
}

// numbers returns all that a release of declared keys holds.
func numbers(p *plan.Plan, h *planv1.Histogram) (out []float64) {
	slots := 0
	for _, b := range p.Shape.GetBlocks() {
		slots += int(b.GetSlots())
	}
	for _, b := range h.GetBuckets() {
		out = append(out, float64(b.GetDevices()))
		rest := b.GetSums()
		for range slots {
			s, after, err := histogram.ParseSum(rest)
			out, rest = append(out, pawtest.Must(s, err).Float()), after
		}
	}
	return out
}

// encodingGame encodes every report afresh for each play. The enclave's threshold is the plan's times scale.
func encodingGame(c *metric.Codec, others []device, target device, scale float64, score func(*planv1.Histogram) float64) game {
	rng, n := seeded(6), c.Plan.Noise(true)
	n.Threshold = int64(math.Ceil(float64(n.Threshold) * scale))
	side := func(last device) func() float64 {
		devices := append(slices.Clip(others), last)
		return func() float64 { return score(collect(c, devices, rng).release(n)) }
	}
	return game{side(target), side(nil)}
}

func firstCount(h *planv1.Histogram) float64 {
	if len(h.GetBuckets()) == 0 {
		return 0
	}
	return float64(h.GetBuckets()[0].GetDevices())
}

// localGame releases the target's report alone. It scores the true category against "no data", the last.
func localGame(body string, target device, category int, epsilon float64) game {
	c := compile(body, fmt.Sprintf("localDP: {epsilon: %g}", epsilon))
	return encodingGame(c, nil, target, 1, func(h *planv1.Histogram) float64 {
		slots := numbers(c.Plan, h)[1:]
		return slots[category] - slots[len(slots)-1]
	})
}

// distributedGame has exactly minReports reports. Its score is the likelihood ratio of Laplace noise.
func distributedGame(body string, target device, shift []float64, epsilon float64) game {
	c := compile(body, fmt.Sprintf("distributedDP: {epsilon: %g, minReports: 4}", epsilon))
	return encodingGame(c, make([]device, 3), target, 1, func(h *planv1.Histogram) (score float64) {
		for i, x := range numbers(c.Plan, h)[1:] {
			score += min(max(x/shift[i], 0), 1)
		}
		return score
	})
}

// sketchGame has a sketch of one bit, since the other 98,303 would only slow it down.
// The bit has the sketch's real part of the budget, times scale.
func sketchGame(scale float64) game {
	c := compile("metricCols: {distinct: [x]}", auditedCentral)
	p := pawtest.Must(plan.New(&planv1.Plan{Version: plan.Version, Privacy: c.Plan.Privacy, Shape: &planv1.Shape{
		DomainSize: 1, MaxKeys: 1, Blocks: []*planv1.Block{{Slots: 1, Norm: 1, SlotBound: 1, Weight: 1, Presence: true}},
	}}))
	n := c.Plan.Noise(true)
	n.Blocks[0].Flip = privacy.FlipChance(scale * math.Log(1/n.Blocks[0].Flip-1))
	hit := pawtest.Must(plaintext.Marshal(p, []plaintext.Entry{{Key: plan.DeclaredKey(0), Blocks: [][]plaintext.Cell{{{Value: 1}}}}}))
	side := func(r *run) func() float64 { return func() float64 { return numbers(p, r.release(n))[1] } }
	// Three devices of one user set the bit just as one does.
	return game{side(collectRaw(p, hit, hit, hit)), side(collectRaw(p, nil, nil, nil))}
}

// An audit plays one mechanism as it is, and weakened.
type audit struct {
	name   string
	trials int
	delta  float64
	// play is given 1 for the product as it is, and weak for the weakened one.
	play      func(float64) game
	weak      float64
	weakening string
}

const bounded = "bounds: {x: [0, 100]}, "

// The targets have more keys and rows than they may, and values out of bounds.
var (
	greedy = slices.Repeat(device{row(0, 1e9), row(1, 1e9), row(2, 1e9)}, 3)
	heavy  = slices.Repeat(device{row(1e9)}, 5)
)

func TestAuditFindsNoMoreThanEpsilonAndCatchesAWeakening(t *testing.T) {
	statistical(t)
	const sampled = "sampleAndThreshold: {epsilon: 1, delta: 0.01}"
	for _, a := range append(centralAudits(), []audit{
		{"centralDP, distinct", 10000, claimedDelta, sketchGame, 2, "twice the ε"},
		{"localDP, k-ary", 30000, 0, func(s float64) game {
			return localGame("dimensionCols: [k], domain: {k: [0, 1]}", device{row(1)}, 1, s)
		}, 1.3, "1.3 times the ε"},
		{"localDP, unary", 30000, 0, func(s float64) game {
			return localGame("dimensionCols: [k], domain: {k: {from: 0, to: 19}}", device{row(5)}, 5, s)
		}, 1.3, "1.3 times the ε"},
		{"localDP, mean", 30000, 0, func(s float64) game {
			return localGame(bounded+"metricCols: {mean: [x]}", heavy, 1, s)
		}, 1.3, "1.3 times the ε"},
		{"sampleAndThreshold, alone", 10000, claimedDelta, func(s float64) game {
			return encodingGame(compile("dimensionCols: [k]", sampled), nil, greedy, s, firstCount)
		}, 0.01, "no threshold"},
		{"sampleAndThreshold, at the threshold", 10000, claimedDelta, func(s float64) game {
			c := compile("dimensionCols: [k]", sampled)
			others := slices.Repeat([]device{{row(0)}}, int(c.Plan.Noise(true).Threshold)+8)
			g := encodingGame(c, others, device{row(0)}, 1, firstCount)
			if s != 1 {
				g.real = encodingGame(c, append(others, slices.Repeat([]device{{row(0)}}, int(s)-1)...), device{row(0)}, 1, firstCount).real
			}
			return g
		}, 10, "ten reports from the target"},
		{"distributedDP, count", 20000, 0, func(s float64) game {
			return distributedGame(`metricCols: {count: ["*"]}`, device{{}}, []float64{1}, s)
		}, 1.3, "1.3 times the ε"},
		{"distributedDP, sum", 20000, 0, func(s float64) game {
			return distributedGame(bounded+"metricCols: {sum: [x]}, maxRowsPerKey: 2", heavy, []float64{1, 2e6}, s)
		}, 1.5, "1.5 times the ε"},
	}...) {
		t.Run(a.name, func(t *testing.T) {
			slowIf(t, a.name, "localDP, unary", "localDP, mean", "at the threshold", "distributedDP, sum")
			t.Parallel()
			if *full {
				a.trials *= 10
			}
			honest, weakened := a.play(1).leastEpsilon(a.trials, a.delta), a.play(a.weak).leastEpsilon(a.trials, a.delta)
			t.Logf("ε ≥ %.2f; with %s, ε ≥ %.2f; %d trials", honest, a.weakening, weakened, a.trials)
			if honest > claimedEpsilon {
				t.Errorf("the mechanism has ε ≥ %.2f, and claims %d", honest, claimedEpsilon)
			}
			if weakened <= claimedEpsilon {
				t.Errorf("the audit misses %s: it finds only ε ≥ %.2f", a.weakening, weakened)
			}
		})
	}
}
