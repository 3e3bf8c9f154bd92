package plan

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"google.golang.org/protobuf/proto"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/privacy"
	planv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/plan/v1"
)

// boxTail returns the chance that the device count's noise is t or more. It sums box by box, not by the series that calibrates.
func boxTail(box privacy.Staircase, t int64) float64 {
	// points is a box's size times its weight, scaled to stay in range.
	points := func(j float64) float64 {
		n := math.Exp(-box.Decay * j)
		for _, b := range box.Bounds {
			n *= (2*(j*float64(b)+math.Floor(box.Gamma*float64(b))) + 1) / float64(b) * min(box.Decay, 1)
		}
		return n
	}
	sum := func(from float64, f func(j float64) float64) (total float64) {
		span := (4*float64(len(box.Bounds))+40)/box.Decay + 2
		if box.Decay > 0.02 {
			for j := from; j < from+span; j++ {
				total += f(j)
			}
			return total
		}
		// So many boxes that their sum is an integral, to 1 part in 20,000. This is Simpson's rule.
		const steps = 1000
		for i, h := 0.0, span/steps; i < steps; i += 2 {
			j := from - 0.5 + i*h
			total += (f(j) + 4*f(j+h) + f(j+2*h)) * h / 3
		}
		return total
	}
	return sum(float64(t), func(j float64) float64 { return points(j) * (j - float64(t) + 1) / (2*j + 1) }) / sum(0, points)
}

// A loss is what the worst report loses.
type loss struct{ epsilon, muSquared, exposure float64 }

func (l *loss) add(t *testing.T, p *Plan, n Noise, releases uint32) {
	times, bounds := float64(p.Shape.GetMaxKeys())*float64(releases), []uint64{1}
	for i, b := range p.Shape.GetBlocks() {
		switch norm, noise := float64(b.GetNorm()), n.Blocks[i]; {
		case b.GetPresence():
			// A float64 near ½ holds a bit's ε only to about 1e-15.
			l.epsilon += times * min(norm, float64(b.GetSlots())) * (math.Log1p((1-2*noise.Flip)/noise.Flip) - 1e-15)
		case n.Box.Decay == 0:
			l.muSquared += times * norm * norm / (noise.Sigma * noise.Sigma)
		case noise.Decay > 0:
			l.epsilon += times * norm * noise.Decay
		case b.GetSlots() > 1:
			t.Fatalf("block %d of %v is in the box", i, p.Shape)
		default:
			bounds = append(bounds, b.GetSlotBound())
		}
	}
	if n.Box.Decay > 0 {
		if !slices.Equal(bounds, n.Box.Bounds) || !(n.Box.Gamma >= 0 && n.Box.Gamma < 1) {
			t.Fatalf("the box of %v is %+v", p.Shape, n.Box)
		}
		if l.epsilon += times * n.Box.Decay; !p.Declared() {
			l.exposure += times * boxTail(n.Box, n.Threshold-1) * (1 - 1e-4) // less the error of the sum
		}
	} else if l.muSquared += times / (n.DeviceSigma * n.DeviceSigma); !p.Declared() {
		// A lone key passes when the noise rounds to Threshold − 1 or more.
		lone := privacy.Tail((float64(n.Threshold) - 1.5) / (n.DeviceSigma * (1 + SigmaMargin)))
		l.exposure += times * -math.Log1p(-lone)
	}
}

// checkSpending adds up the loss of a centralDP run that ends with some release, and fails if it is more than the plan states.
func checkSpending(t *testing.T, p *Plan, m planv1.Mechanism, last uint32) {
	t.Helper()
	var l loss
	l.add(t, p, p.NoiseOf(m, last, true), 1)
	if last > 1 {
		l.add(t, p, p.NoiseOf(m, 1, false), last-1)
	}
	left, delta := p.Privacy.GetEpsilon()*(1+1e-9)-l.epsilon, -math.Expm1(-l.exposure)
	if !p.Declared() && m != FirstGaussian {
		roomEpsilon, roomDelta := roomCost(p)
		left, delta = left-roomEpsilon, delta+roomDelta
	}
	if l.muSquared > 0 {
		delta += privacy.GaussianDelta(left, math.Sqrt(l.muSquared))
	}
	if !(left > 0 && delta <= p.Privacy.GetDelta()*(1+1e-6)) {
		t.Fatalf("%v, closed at %d, spends %+v and δ %g under %v and %v", m, last, l, delta, p.Privacy, p.Shape)
	}
}

// randomPlans makes half its plans small, as most are, and the rest anywhere within the limits.
func randomPlans(t *testing.T, rng *rand.Rand) (plans []*Plan) {
	const n = 3000
	between := func(low, high float64) float64 { return low * math.Pow(high/low, rng.Float64()) }
	for i := range n {
		m, keys, releases, norm := central(), 100.0, float64(MaxReleases), 100.0
		if i%2 == 0 {
			keys, releases, norm = 4, 4, 3
		}
		m.Privacy.Epsilon, m.Privacy.Delta = between(MinEpsilon, MaxEpsilon), between(MinDelta, MaxDelta)
		m.Shape.DomainSize, m.Shape.MaxKeys = 100, uint32(between(1, keys))
		if m.Privacy.Releases = uint32(between(1, releases)); m.Privacy.Releases > 1 {
			m.Privacy.LastShare = between(MinLastShare, MaxLastShare)
		}
		if rng.IntN(2) == 0 {
			openKeys(m)
		}
		for range rng.IntN(5) {
			b := scalar(uint64(between(1, 1e6)))
			if b.Weight, b.Presence = between(0.01, 100), rng.IntN(5) == 0; rng.IntN(3) == 0 {
				b.Slots, b.Norm = uint32(between(2, 100)), b.SlotBound*uint64(between(1, norm))
				b.Norm = min(b.Norm, b.SlotBound*uint64(b.Slots))
			}
			m.Shape.Blocks = append(m.Shape.Blocks, b)
		}
		if p, err := New(m); err == nil {
			plans = append(plans, p)
		}
	}
	if len(plans) < n*9/10 {
		t.Fatalf("only %d plans were accepted", len(plans))
	}
	return plans
}

func TestNoPlanSpendsMoreThanItStates(t *testing.T) {
	t.Parallel()
	rng := rand.New(rand.NewPCG(3, 3))
	for _, p := range randomPlans(t, rng) {
		releases := p.Privacy.GetReleases()
		for _, m := range []planv1.Mechanism{FirstGaussian, p.Mechanism()} {
			checkSpending(t, p, m, releases)
			if releases > 1 {
				early := 1 + rng.Uint32N(releases-1)
				checkSpending(t, p, m, early)
				if got, least := p.NoiseOf(m, early, true).Threshold, p.LeastThreshold(m); got < least {
					t.Fatalf("%v, closed at %d, has the threshold %d, and the least is said to be %d", p.Privacy, early, got, least)
				}
			}
		}
	}
}

// The first version did not pay for the room of open keys, so it is given the budget that the room leaves.
func TestNoPlanHasMoreNoiseThanGaussian(t *testing.T) {
	t.Parallel()
	rng, pure := rand.New(rand.NewPCG(4, 4)), 0
	plans := randomPlans(t, rng)
	for _, p := range plans {
		if p.Mechanism() == Staircase {
			pure++
		}
		releases, same := p.Privacy.GetReleases(), &Plan{Shape: p.Shape, Privacy: proto.CloneOf(p.Privacy)}
		same.Privacy.Epsilon, same.Privacy.Delta = p.Left(p.Mechanism())
		for number, last := range map[uint32]bool{0: false, 1 + rng.Uint32N(releases): true, releases: true} {
			now, first := p.NoiseOf(p.Mechanism(), number, last), same.NoiseOf(FirstGaussian, number, last)
			worse := now.DeviceSigma > first.DeviceSigma || now.Threshold > first.Threshold
			for i, b := range now.Blocks {
				worse = worse || b.Sigma > first.Blocks[i].Sigma || b.Flip > first.Blocks[i].Flip
			}
			if worse {
				t.Fatalf("release %d of %v and %v has %+v, and had %+v", number, p.Privacy, p.Shape, now, first)
			}
		}
	}
	if min(pure, len(plans)-pure) < 500 {
		t.Errorf("%d of %d plans take the staircase, so one mechanism is hardly tested", pure, len(plans))
	}
}
