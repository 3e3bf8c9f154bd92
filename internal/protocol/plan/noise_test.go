package plan

import (
	"encoding/json"
	"math"
	"os"
	"testing"

	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	planv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/plan/v1"
)

func near(got, want float64) bool { return math.Abs(got-want) <= 1e-6*math.Abs(want) }

// The vectors were computed by a separate program in Python.
func TestGaussianNoiseMatchesVectors(t *testing.T) {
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
		m.Privacy.Mechanism, m.Privacy.Epsilon, m.Privacy.Delta, m.Shape.MaxKeys = Gaussian, v.Epsilon, v.Delta, v.Keys
		m.Privacy.Releases, m.Privacy.LastShare = v.Releases, 1/float64(v.Releases)
		for range v.Columns - 1 {
			m.Shape.Blocks = append(m.Shape.Blocks, scalar(500))
		}
		declared := pawtest.Must(New(m))
		openKeys(m)
		open := gross(m)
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
	m.Privacy.Mechanism, m.Privacy.Releases, m.Privacy.LastShare = Gaussian, 8, 1.0/8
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
		{openKeys, 20},
		{func(m *planv1.Plan) { openKeys(m); m.Privacy.Mechanism = Gaussian }, 32},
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

func TestStaircaseMatchesVectors(t *testing.T) {
	var vectors []struct {
		Epsilon, Delta float64
		Keys           uint32
		Bounds         []uint64
		Sigmas         []float64
		Threshold      int64
	}
	pawtest.OK(t, json.Unmarshal(pawtest.Must(os.ReadFile("testdata/staircase.json")), &vectors))
	if len(vectors) == 0 {
		t.Fatal("there are no vectors")
	}
	for _, v := range vectors {
		m := changed(openKeys)
		m.Privacy.Epsilon, m.Privacy.Delta, m.Shape.MaxKeys = v.Epsilon, v.Delta, v.Keys
		for _, bound := range v.Bounds[1:] {
			m.Shape.Blocks = append(m.Shape.Blocks, scalar(bound))
		}
		n := gross(m).NoiseOf(Staircase, 1, true)
		for c, b := range append([]BlockNoise{{Sigma: n.DeviceSigma}}, n.Blocks...) {
			if got := b.Sigma / float64(v.Bounds[c]); math.Abs(got-v.Sigmas[c]) > 6e-5 || n.Threshold != v.Threshold {
				t.Errorf("%+v: total %d gets σ %v and the threshold %d", v, c, got, n.Threshold)
			}
		}
	}
}

func TestTheMechanismFollowsThePlan(t *testing.T) {
	sum := block(func(*planv1.Block) {})
	keys := func(n uint32) change { return func(m *planv1.Plan) { m.Shape.DomainSize, m.Shape.MaxKeys = 100, n } }
	for name, c := range map[string]struct {
		plan *planv1.Plan
		want planv1.Mechanism
	}{
		"a count":       {changed(), Staircase},
		"open keys":     {changed(openKeys, sum), Staircase},
		"4 keys":        {changed(keys(4), sum), Staircase},
		"16 keys":       {changed(keys(16), sum), Gaussian},
		"named":         {changed(func(m *planv1.Plan) { m.Privacy.Mechanism = Gaussian }), Gaussian},
		"another model": {changed(model(planv1.Model_MODEL_NO_DP, 0, 0)), FirstGaussian},
	} {
		if got := pawtest.Must(New(c.plan)).Mechanism(); got != c.want {
			t.Errorf("%s: got %v, want %v", name, got, c.want)
		}
	}
	for _, m := range []*planv1.Plan{
		changed(func(m *planv1.Plan) { m.Privacy.Mechanism = Staircase }),
		changed(func(m *planv1.Plan) { m.Privacy.Mechanism = 9 }),
		changed(model(planv1.Model_MODEL_NO_DP, 0, 0), func(m *planv1.Plan) { m.Privacy.Mechanism = Gaussian }),
	} {
		if _, err := New(m); err == nil {
			t.Errorf("accepted %v", m.Privacy)
		}
	}
}

func TestAnEarlyCloseHasTheUnspentShare(t *testing.T) {
	m := central()
	m.Privacy.Releases, m.Privacy.LastShare = 8, 1.0/8
	p := pawtest.Must(New(m))
	for _, c := range []struct {
		mechanism planv1.Mechanism
		number    uint32
		want      float64
	}{
		{Gaussian, 1, 5.1003}, {Gaussian, 5, 5.1003 * math.Sqrt2}, {Gaussian, 8, 14.426}, {Staircase, 1, 1.357},
		// Whoever reads such a release may know no other rule.
		{FirstGaussian, 1, 14.426},
	} {
		if got := p.NoiseOf(c.mechanism, c.number, true).DeviceSigma; math.Abs(got-c.want) > 0.001 {
			t.Errorf("%+v: got σ %v", c, got)
		}
	}
}
