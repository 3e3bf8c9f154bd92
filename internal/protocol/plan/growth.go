package plan

import (
	"cmp"
	"math"

	planv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/plan/v1"
)

// Growth is how the room of one table of open keys grows, and its price. The room is counted in reports: it has
// as many rows as that many could fill. So one more report raises the room that is needed by 0 or 1.
//
// Step i ends when that need, plus geometric noise, passes a threshold with Laplace noise. If both decay by d, that costs
// ε = 2d however often it is tried. The step's margin above its threshold is Scales/d, and grows as (i+1)², so all the steps
// together cost 2·(π²/6)·Scales/Margin. A step also ends if the need passes the margin, which the noise allows with
// chance e^−Scales/2. Over the 400 steps that any memory could hold, in both tables, that costs under RoomDelta.
type Growth struct {
	Epsilon float64
	// Margin is the first step's, in reports.
	Margin, Scales float64
}

// RoomDelta is the room's part of δ.
const RoomDelta = 1.0 / 1024

const (
	// A table whose first room would be this large even if it had all of ε is far too heavy. Others take the square root of their
	// fraction of it, as their share of ε: the more a report weighs, the more both the noise and the room must give.
	heavyBytes   = 1 << 30
	maxFirstRoom = 16 << 30
	// exactRoom is the first margin under noDP, where there is no ε to keep.
	exactRoom = 8 << 20
)

// Growth returns that of the table of keys, and then that of the table of cells, which is zero if there are none.
func (p *Plan) Growth() (both [2]Growth) {
	l, epsilon := p.Layout(), min(p.Privacy.GetEpsilon(), 1)
	scales := 14 - math.Log(cmp.Or(p.Privacy.GetDelta(), 1e-8))
	for i, report := range [2]float64{float64(l.Bytes(l.Keys, 0)), float64(l.Bytes(0, l.Cells))} {
		if price := scales * math.Pi * math.Pi / 3; report > 0 && epsilon > 0 {
			share := epsilon * min(math.Sqrt(1.5*price/epsilon*report/heavyBytes), 0.25)
			both[i] = Growth{Epsilon: share, Margin: math.Ceil(price / share), Scales: scales}
		} else if report > 0 {
			both[i] = Growth{Margin: math.Ceil(exactRoom / report), Scales: scales}
		}
	}
	return both
}

// firstRoom returns the bytes that open keys can take before any step.
func (p *Plan) firstRoom() float64 {
	l, g := p.Layout(), p.Growth()
	return 1.5 * (g[0].Margin*float64(l.Bytes(l.Keys, 0)) + g[1].Margin*float64(l.Bytes(0, l.Cells)))
}

// Step returns a step's threshold and room, in reports, and the decay of its noise.
func (g Growth) Step(i uint32) (threshold, room int64, decay float64) {
	n := float64(i) + 1
	margin := g.Margin * n * n
	return int64(margin * n / 2), int64(margin*n/2 + margin), g.Scales / margin
}

// Left returns the ε and δ that a run has for its releases. One that the first version of the enclave began did not pay for its room.
func (p *Plan) Left(m planv1.Mechanism) (epsilon, delta float64) {
	if p.Declared() || m == FirstGaussian {
		return p.Privacy.GetEpsilon(), p.Privacy.GetDelta()
	}
	g := p.Growth()
	return p.Privacy.GetEpsilon() - g[0].Epsilon - g[1].Epsilon, p.Privacy.GetDelta() * (1 - RoomDelta)
}
