package plan

import (
	"encoding/json"
	"math"
	"math/rand/v2"
	"os"
	"testing"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/privacy"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	planv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/plan/v1"
)

func near(got, want float64) bool { return math.Abs(got-want) <= 1e-6*math.Abs(want) }

// The vectors were computed by a separate program in Python.
func TestNoiseMatchesVectors(t *testing.T) {
	var vectors struct {
		Thresholds []struct {
			Epsilon, Delta, OpenSigma, DeclaredSigma, Threshold float64
			Keys, Releases, Columns                             uint32
		}
	}
	pawtest.OK(t, json.Unmarshal(pawtest.Must(os.ReadFile("testdata/vectors.json")), &vectors))
	if len(vectors.Thresholds) == 0 {
		t.Fatal("there are no vectors")
	}
	for _, v := range vectors.Thresholds {
		m := central()
		m.Privacy.Epsilon, m.Privacy.Delta, m.Shape.MaxKeys = v.Epsilon, v.Delta, v.Keys
		m.Privacy.Releases, m.Privacy.LastShare = v.Releases, 1/float64(v.Releases)
		for range v.Columns - 1 {
			m.Shape.Blocks = append(m.Shape.Blocks, scalar(500))
		}
		declared := pawtest.Must(New(m))
		openKeys(m)
		open := pawtest.Must(New(m))
		for _, last := range []bool{false, true} {
			if n := declared.Noise(last); !near(n.DeviceSigma, v.DeclaredSigma) || n.Threshold != 0 {
				t.Errorf("%+v: declared keys get %+v", v, n)
			}
			n := open.Noise(last)
			threshold := 1 + (v.Threshold-1)*(1+SigmaMargin)
			if !near(n.DeviceSigma, v.OpenSigma) || float64(n.Threshold) != math.Ceil(threshold+0.5) {
				t.Errorf("%+v: open keys get %+v", v, n)
			}
			for _, b := range n.Blocks {
				if !near(b.Sigma, 500*v.OpenSigma) {
					t.Errorf("%+v: a column bounded by 500 gets σ %v", v, b.Sigma)
				}
			}
		}
	}
}

func TestEightReleasesComposeExactly(t *testing.T) {
	m := central()
	m.Privacy.Releases, m.Privacy.LastShare = 8, 1.0/8
	if got := pawtest.Must(New(m)).Noise(true).DeviceSigma; math.Abs(got-14.426) > 0.001 {
		t.Errorf("got σ %v, want 14.426", got)
	}
	m.Privacy.LastShare = 0.5
	p := pawtest.Must(New(m))
	if last, earlier := p.Noise(true).DeviceSigma, p.Noise(false).DeviceSigma; !near(last, 5.10031*math.Sqrt2) || !near(earlier, 5.10031*math.Sqrt(14)) {
		t.Errorf("with half kept for the last release, got σ %v for it and %v before", last, earlier)
	}
}

func TestKAnonThresholdOnlyRaises(t *testing.T) {
	for _, c := range []struct {
		change func(*planv1.Plan)
		least  int64
	}{
		{func(*planv1.Plan) {}, 0},
		{openKeys, 32},
		{model(planv1.Model_MODEL_SAMPLE_AND_THRESHOLD, 1, 1e-8), 36},
		{func(m *planv1.Plan) { openKeys(m); model(planv1.Model_MODEL_NO_DP, 0, 0)(m) }, 1},
	} {
		for _, k := range []uint32{0, 10, 1000} {
			m := central()
			c.change(m)
			m.Privacy.KAnonThreshold = k
			if got, want := pawtest.Must(New(m)).Noise(true).Threshold, max(c.least, int64(k)); got != want {
				t.Errorf("%v: got threshold %d, want %d", m, got, want)
			}
		}
	}
}

// checkSpending adds up what the worst report loses under a centralDP plan's
// noise, over all its releases, and fails if that is more than the plan states.
func checkSpending(t *testing.T, p *Plan) {
	t.Helper()
	keys := float64(p.Shape.GetMaxKeys())
	var muSquared, flipEpsilon, exposure float64
	for last, times := range map[bool]float64{true: keys, false: keys * float64(p.Privacy.GetReleases()-1)} {
		n := p.Noise(last)
		muSquared += times / (n.DeviceSigma * n.DeviceSigma)
		for i, b := range p.Shape.GetBlocks() {
			if norm, flip := float64(b.GetNorm()), n.Blocks[i].Flip; b.GetPresence() {
				// A float64 near ½ holds a bit's ε only to about 1e-15.
				flipEpsilon += times * min(norm, float64(b.GetSlots())) * (math.Log1p((1-2*flip)/flip) - 1e-15)
			} else {
				muSquared += times * norm * norm / (n.Blocks[i].Sigma * n.Blocks[i].Sigma)
			}
		}
		if !p.Declared() {
			// A lone key passes when the noise rounds to Threshold − 1 or more.
			lone := privacy.Tail((float64(n.Threshold) - 1.5) / (n.DeviceSigma * (1 + SigmaMargin)))
			exposure += times * math.Log1p(-lone)
		}
	}
	epsilon := p.Privacy.GetEpsilon()*(1+1e-9) - flipEpsilon
	delta := privacy.GaussianDelta(epsilon, math.Sqrt(muSquared)) - math.Expm1(exposure)
	if !(epsilon > 0 && delta <= p.Privacy.GetDelta()*(1+1e-6)) {
		t.Fatalf("the flips spend ε %g, and the rest δ %g, under %v and %v", flipEpsilon, delta, p.Privacy, p.Shape)
	}
}

func TestNoPlanSpendsMoreThanItStates(t *testing.T) {
	rng := rand.New(rand.NewPCG(3, 3))
	between := func(low, high float64) float64 { return low * math.Pow(high/low, rng.Float64()) }
	accepted := 0
	for range 2000 {
		m := central()
		m.Privacy.Epsilon, m.Privacy.Delta = between(MinEpsilon, MaxEpsilon), between(MinDelta, MaxDelta)
		m.Shape.MaxKeys = uint32(between(1, 100))
		if m.Privacy.Releases = uint32(between(1, MaxReleases)); m.Privacy.Releases > 1 {
			m.Privacy.LastShare = between(MinLastShare, MaxLastShare)
		}
		if rng.IntN(2) == 0 {
			openKeys(m)
		}
		for range rng.IntN(5) {
			b := scalar(uint64(between(1, 1e6)))
			b.Slots, b.Weight, b.Presence = uint32(between(1, 100)), between(0.01, 100), rng.IntN(3) == 0
			m.Shape.Blocks = append(m.Shape.Blocks, b)
		}
		if p, err := New(m); err == nil {
			accepted++
			checkSpending(t, p)
		}
	}
	if accepted < 1900 {
		t.Errorf("only %d plans were accepted", accepted)
	}
}
