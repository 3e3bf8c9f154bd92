package ondevice

import (
	"encoding/json"
	"math"
	"os"
	"testing"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/privacy"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
)

// vectors were computed by a separate program in Python.
type vectors struct {
	Polya    []struct{ Epsilon, L1, Variance float64 }
	Response []struct {
		Epsilon, P, Q, Variance float64
		Mechanism               string
		Domain                  int
	}
}

func readVectors(t *testing.T) (v vectors) {
	pawtest.OK(t, json.Unmarshal(pawtest.Must(os.ReadFile("testdata/vectors.json")), &v))
	if len(v.Polya) == 0 || len(v.Response) == 0 {
		t.Fatal("a list of vectors is empty")
	}
	return v
}

func near(got, want float64) bool { return math.Abs(got-want) <= 1e-6*math.Abs(want) }

func TestResponsesMatchVectors(t *testing.T) {
	all := readVectors(t)
	for _, v := range all.Response {
		r := UnaryResponse(v.Epsilon)
		if v.Mechanism == "krr" {
			r = KaryResponse(v.Epsilon, v.Domain)
		}
		if !near(r.P, v.P) || !near(r.Q, v.Q) || !near(r.Variance(), v.Variance) {
			t.Errorf("%+v: got %+v with variance %v", v, r, r.Variance())
		}
		if got := r.Debias(30*v.P+70*v.Q, 100); !near(got, 30) {
			t.Errorf("%+v: the expected support of 30 holders reads as %v", v, got)
		}
	}
}

func TestBestResponseChangesAtTheKnownSize(t *testing.T) {
	for _, epsilon := range []float64{0.1, 1, 4} {
		last := int(3*math.Exp(epsilon) + 2)
		if BestResponse(epsilon, last).Unary || !BestResponse(epsilon, last+1).Unary {
			t.Errorf("ε %g: k-ary response should win up to %d categories", epsilon, last)
		}
	}
}

func TestPolyaMatchesVectors(t *testing.T) {
	for _, v := range readVectors(t).Polya {
		p := Polya{Decay: v.Epsilon / v.L1}
		if got := p.Variance(1); !near(got, v.Variance) || !near(p.Variance(2.5), 2.5*v.Variance) {
			t.Errorf("%+v: got variance %v", v, got)
		}
	}
}

func TestPolyaReach(t *testing.T) {
	for _, decay := range []float64{1e-9, 0.001, 0.1, 1, 3, 100} {
		// At load 1 the noise is discrete Laplace: P[|z| > k] = 2a^(k+1)/(1+a).
		want := max(0, math.Ceil(-math.Log(0.025*(1+math.Exp(-decay)))/decay-1))
		if got := (Polya{decay}).Reach95(1); math.Abs(got-want) > want*1e-3 {
			t.Errorf("decay %g: got %v, want %v", decay, got, want)
		}
	}
	p := Polya{Decay: 0.1}
	if got, want := p.Reach95(1000), privacy.Z95*math.Sqrt(p.Variance(1000)); math.Abs(got/want-1) > 0.005 {
		t.Errorf("many shares should be nearly normal: got %v, want %v", got, want)
	}
}
