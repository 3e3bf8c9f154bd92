package audit

import (
	"math"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	planv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/plan/v1"
)

// A series is all the releases of a centralDP run, over the target's report and over an empty one.
type series struct {
	with, without *run
	noises        []plan.Noise
}

// newSeries closes the run at the given release, which may be early. It names the mechanism,
// because at an audit's large δ the plan would seldom choose the staircase.
func newSeries(m planv1.Mechanism, body, schedule string, last uint32, target device) series {
	c := pawtest.Must(tryCompile(body, auditedCentral, schedule))
	s := series{with: collect(c, []device{target}, seeded(1)), without: collect(c, []device{nil}, seeded(1))}
	for number := uint32(1); number <= last; number++ {
		s.noises = append(s.noises, c.Plan.NoiseOf(m, number, number == last))
	}
	return s
}

// divided divides the scale of the noise: that of the single totals, and that of Laplace blocks.
func (s series) divided(totals, laplace float64) series {
	for i := range s.noises {
		n := &s.noises[i]
		n.Box.Decay, n.DeviceSigma = n.Box.Decay*totals, n.DeviceSigma/totals
		for j := range n.Blocks {
			n.Blocks[j].Decay, n.Blocks[j].Sigma = n.Blocks[j].Decay*laplace, n.Blocks[j].Sigma/totals
		}
	}
	return s
}

// closedAsIfAt gives the last release the share of one that has another number.
func (s series) closedAsIfAt(number uint32) series {
	last := &s.noises[len(s.noises)-1]
	*last = s.with.Plan.NoiseOf(last.Mechanism, number, true)
	return s
}

func (s series) game(score func(plan.Noise, *planv1.Histogram) float64) game {
	side := func(r *run) func() float64 {
		var releases []func() *planv1.Histogram
		for _, n := range s.noises {
			releases = append(releases, r.sum.Releases(n))
		}
		return func() (total float64) {
			for i, next := range releases {
				total += score(s.noises[i], next())
			}
			return total
		}
	}
	return game{side(s.with), side(s.without)}
}

// likelihood scores declared keys by the likelihood ratio, which is the attacker's best test.
func (s series) likelihood() game {
	p := s.with.Plan
	shift := numbers(p, s.with.release(plan.Noise{Blocks: make([]plan.BlockNoise, len(p.Shape.GetBlocks()))}))
	return s.game(func(n plan.Noise, h *planv1.Histogram) float64 {
		seen := numbers(p, h)
		asEmpty := surprise(p, n, seen)
		for i := range seen {
			seen[i] -= shift[i]
		}
		// Rounding makes equal ratios equal scores.
		return math.Round((asEmpty-surprise(p, n, seen))*0x1p20) / 0x1p20
	})
}

// surprise returns minus the logarithm of the chance of some noise, less a constant.
func surprise(p *plan.Plan, n plan.Noise, noise []float64) (total float64) {
	blocks := append([]*planv1.Block{{Slots: 1, SlotBound: 1}}, p.Shape.GetBlocks()...)
	laws := append([]plan.BlockNoise{{Sigma: n.DeviceSigma}}, n.Blocks...)
	for len(noise) > 0 {
		firstBox := 0.0
		for i, b := range blocks {
			for _, z := range noise[:b.GetSlots()] {
				switch bound := float64(b.GetSlotBound()); {
				case n.Mechanism == plan.Gaussian:
					total += square(z/laws[i].Sigma) / 2
				case b.GetSlots() > 1:
					total += laws[i].Decay * math.Abs(z)
				default:
					firstBox = max(firstBox, math.Ceil((math.Abs(z)-math.Floor(n.Box.Gamma*bound))/bound))
				}
			}
			noise = noise[b.GetSlots():]
		}
		total += n.Box.Decay * firstBox
	}
	return total
}

// exposure scores open keys, which only the target holds, by how many pass a threshold that is the plan's times scale.
func (s series) exposure(scale float64) game {
	for i, n := range s.noises {
		s.noises[i].Threshold = int64(math.Ceil(float64(n.Threshold) * scale))
	}
	return s.game(func(_ plan.Noise, h *planv1.Histogram) float64 { return float64(len(h.GetBuckets())) })
}

func centralAudits() []audit {
	const (
		count    = `metricCols: {count: ["*"]}`
		moments  = bounded + "metricCols: {variance: [x]}, maxRowsPerKey: 2"
		twoKeys  = "dimensionCols: [k], domain: {k: [0, 1, 2]}, maxKeysPerDevice: 2"
		flat     = bounded + "metricCols: {quantile: [x]}, quantiles: {method: flat, buckets: 2}, maxRowsPerKey: 3"
		open     = "dimensionCols: [k]"
		openSums = bounded + "dimensionCols: [k], metricCols: {sum: [x]}, maxKeysPerDevice: 2"
		openFlat = "dimensionCols: [k], " + flat
		twice    = "releases: 2, lastReleaseShare: 0.7"
		thrice   = "releases: 3, lastReleaseShare: 0.2"
	)
	noise := func(m planv1.Mechanism, body, schedule string, last uint32, target device) func(float64) game {
		return func(s float64) game { return newSeries(m, body, schedule, last, target).divided(s, 1).likelihood() }
	}
	exposure := func(m planv1.Mechanism, body, schedule string, last uint32) func(float64) game {
		return func(s float64) game { return newSeries(m, body, schedule, last, greedy).exposure(s) }
	}
	// With declared keys the staircase spends no δ, and is held to that.
	return []audit{
		{"staircase, count", 25000, 0, noise(plan.Staircase, count, "", 1, device{{}}), 1.3, "1.3 times the ε"},
		{"staircase, four totals", 15000, 0, noise(plan.Staircase, moments, "", 1, heavy), 1.4, "1.4 times the ε"},
		{"staircase, two keys and two releases", 10000, 0, noise(plan.Staircase, twoKeys, twice, 2, greedy), 2, "the whole ε for each key"},
		{"staircase, early close", 15000, 0, func(s float64) game {
			return newSeries(plan.Staircase, count, thrice, 2, device{{}}).closedAsIfAt(uint32(2 * s)).likelihood()
		}, 0.5, "a close that forgets the first release"},
		{"staircase, Laplace block", 15000, 0, func(s float64) game {
			return newSeries(plan.Staircase, flat, "", 1, heavy).divided(1, s).likelihood()
		}, 2, "half the block's noise"},
		{"staircase, open key", 15000, claimedDelta, exposure(plan.Staircase, open, "", 1), 0.6, "0.6 times the threshold"},
		{"staircase, two open keys with sums, early close", 5000, claimedDelta, exposure(plan.Staircase, openSums, thrice, 2), 0.6, "0.6 times the threshold"},
		{"staircase, open key with a Laplace block", 8000, claimedDelta, exposure(plan.Staircase, openFlat, "", 1), 0.6, "0.6 times the threshold"},
		{"Gaussian, count", 5000, claimedDelta, noise(plan.Gaussian, count, "", 1, device{{}}), 3, "a third of the noise"},
		{"Gaussian, four totals", 2000, claimedDelta, noise(plan.Gaussian, moments, "", 1, heavy), 4, "a quarter of the noise"},
		{"Gaussian, two keys, early close", 2000, claimedDelta, noise(plan.Gaussian, twoKeys, thrice, 2, greedy), 4, "a quarter of the noise"},
		{"Gaussian, flat quantiles", 2000, claimedDelta, noise(plan.Gaussian, flat, "", 1, heavy), 4, "a quarter of the noise"},
		{"Gaussian, open key", 5000, claimedDelta, exposure(plan.Gaussian, open, "", 1), 0.5, "half the threshold"},
		{"Gaussian, two open keys with sums, early close", 2000, claimedDelta, exposure(plan.Gaussian, openSums, thrice, 2), 0.5, "half the threshold"},
	}
}
