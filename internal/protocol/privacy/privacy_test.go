package privacy

import (
	"encoding/json"
	"math"
	"os"
	"testing"

	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
)

// vectors were computed by a separate program in Python.
type vectors struct {
	Sigma    []struct{ Epsilon, Delta, Sigma float64 }
	Delta    []struct{ Epsilon, Mu, Delta float64 }
	Sampling []struct {
		Epsilon, Delta, Rate      float64
		Threshold, ExactThreshold int64
	}
	Flip []struct{ Epsilon, Flip float64 }
}

func readVectors(t *testing.T) (v vectors) {
	pawtest.OK(t, json.Unmarshal(pawtest.Must(os.ReadFile("testdata/vectors.json")), &v))
	if min(len(v.Sigma), len(v.Delta), len(v.Sampling), len(v.Flip)) == 0 {
		t.Fatal("a list of vectors is empty")
	}
	return v
}

func near(got, want float64) bool { return math.Abs(got-want) <= 1e-6*math.Abs(want) }

func TestGaussianMatchesVectors(t *testing.T) {
	all := readVectors(t)
	for _, v := range all.Sigma {
		if got := GaussianSigma(v.Epsilon, v.Delta); !near(got, v.Sigma) {
			t.Errorf("%+v: got sigma %v", v, got)
		}
	}
	for _, v := range all.Delta {
		if got := GaussianDelta(v.Epsilon, v.Mu); !near(got, v.Delta) {
			t.Errorf("%+v: got delta %v", v, got)
		}
	}
}

// The smallest ε is what the device count is left with beside many sketches.
func TestCalibrationIsSafeAndTightAtTheExtremes(t *testing.T) {
	for _, epsilon := range []float64{1e-8, 0.001, 1, 100} {
		for _, delta := range []float64{5e-13, 1e-8, 0.01} {
			sigma := GaussianSigma(epsilon, delta)
			if !(GaussianDelta(epsilon, 1/sigma) <= delta && GaussianDelta(epsilon, 1.001/sigma) > delta) {
				t.Errorf("ε %g, δ %g: σ %g is not the smallest safe one", epsilon, delta, sigma)
			}
			for _, chances := range []float64{1, 1e8} {
				leak := chances * Tail((GaussianThreshold(sigma, chances, delta)-1)/sigma)
				if !(leak > 0.99*delta && leak < 1.01*delta) {
					t.Errorf("ε %g, δ %g, %g chances: a lone key passes with chance %g", epsilon, delta, chances, leak)
				}
			}
		}
	}
}

func TestSamplingMatchesVectors(t *testing.T) {
	for _, v := range readVectors(t).Sampling {
		rate, threshold := SampleRate(v.Epsilon), SampleThreshold(SampleRate(v.Epsilon), v.Epsilon, v.Delta)
		if !near(rate, v.Rate) || threshold != v.Threshold || threshold < v.ExactThreshold {
			t.Errorf("%+v: got rate %v and threshold %d", v, rate, threshold)
		}
	}
}

// This sums δ from its definition, over the two distributions of the published count.
func TestSampleThresholdKeepsDeltaForAnyNumberOfHolders(t *testing.T) {
	for _, epsilon := range []float64{0.05, 1, 8, 100} {
		for _, delta := range []float64{1e-12, 1e-8, 0.01} {
			p, tau := SampleRate(epsilon), int(SampleThreshold(SampleRate(epsilon), epsilon, delta))
			published := func(counts []float64) []float64 {
				out := make([]float64, len(counts)+1)
				for v, chance := range counts {
					if v < tau {
						v = 0
					}
					out[v] += chance
				}
				return out
			}
			without := []float64{1}
			for n := 0; float64(n)*p < 2*float64(tau); n++ {
				with := make([]float64, n+2)
				for v, chance := range without {
					with[v] += chance * (1 - p)
					with[v+1] += chance * p
				}
				a, b := published(without), published(with)
				var up, down float64
				for v := range a {
					up += max(0, b[v]-math.Exp(epsilon)*a[v])
					down += max(0, a[v]-math.Exp(epsilon)*b[v])
				}
				if max(up, down) > delta {
					t.Fatalf("ε %g, δ %g, %d other holders: the true δ is %g", epsilon, delta, n, max(up, down))
				}
				without = with
			}
		}
	}
}

func TestFlipsMatchVectors(t *testing.T) {
	for _, v := range readVectors(t).Flip {
		if got := FlipChance(v.Epsilon); !near(got, v.Flip) {
			t.Errorf("%+v: got %v", v, got)
		}
	}
}
