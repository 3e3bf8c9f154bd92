package metric

import (
	"encoding/json"
	"math"
	"math/rand/v2"
	"os"
	"slices"
	"testing"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/histogram"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/privacy"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	planv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/plan/v1"
)

// vectors were computed by a separate program in Python.
type vectors struct {
	Tree []struct {
		Branching, Levels               int
		MeanPrefix, MaxPrefix, MeanRank float64
	}
	Consistency []struct {
		Branching int
		Levels    [][]float64
		Leaves    []float64
	}
	Moments []struct {
		Low, High, N, S, W, Sigma, Mean, Variance, VarianceError float64
		MeanInterval                                             [2]float64
	}
	SketchError    []struct{ Flip, Relative float64 }
	SketchEstimate []struct {
		Epsilon, Estimate float64
		Buckets           int
		Ones              []float64
	}
}

func readVectors(t *testing.T) (v vectors) {
	pawtest.OK(t, json.Unmarshal(pawtest.Must(os.ReadFile("testdata/vectors.json")), &v))
	if min(len(v.Tree), len(v.Consistency), len(v.Moments), len(v.SketchError), len(v.SketchEstimate)) == 0 {
		t.Fatal("a list of vectors is empty")
	}
	return v
}

func near(got, want float64) bool { return math.Abs(got-want) <= 1e-6*math.Abs(want) }

func TestTreeMatchesVectors(t *testing.T) {
	all := readVectors(t)
	for _, v := range all.Consistency {
		if got := (tree{v.Branching, len(v.Levels)}).consistent(v.Levels); !slices.EqualFunc(got, v.Leaves, near) {
			t.Errorf("got leaves %v, want %v", got, v.Leaves)
		}
	}
	for _, v := range all.Tree {
		tr, levels := tree{v.Branching, v.Levels}, float64(v.Levels)
		var meanPrefix, maxPrefix, meanRank float64
		for x := 1; x <= 4096; x++ {
			meanPrefix += levels * tr.prefixCovariance(x, x) / 4096
			maxPrefix = max(maxPrefix, levels*tr.prefixCovariance(x, x))
			meanRank += levels * tr.rankVariance(x, 4096, float64(x)/4096) / 4096
		}
		if !near(meanPrefix, v.MeanPrefix) || !near(maxPrefix, v.MaxPrefix) || !near(meanRank, v.MeanRank) {
			t.Errorf("%+v: got %v, %v and %v", v, meanPrefix, maxPrefix, meanRank)
		}
	}
}

// The consistent tree is linear, so a variance is the sum of its squared responses to each node.
func TestRankVarianceIsThatOfTheConsistentTree(t *testing.T) {
	const rank = 0.3
	tr, want := tree{4, 3}, make([]float64, 65)
	for node := range 4 + 16 + 64 {
		nodes := make([]float64, 4+16+64)
		nodes[node] = 1
		leaves := tr.consistent([][]float64{nodes[:4], nodes[4:20], nodes[20:]})
		for x := range want {
			want[x] += square(total(leaves[:x]) - rank*total(leaves))
		}
	}
	for x := range want {
		if got := tr.rankVariance(x, tr.leaves(), rank); !near(got, want[x]) {
			t.Errorf("at leaf %d: got %v, want %v", x, got, want[x])
		}
	}
}

func TestMomentsMatchVectors(t *testing.T) {
	for _, v := range readVectors(t).Moments {
		m := metric{kind: kindVariance, column: column{name: "x", numeric: true, whole: true, low: v.Low, high: v.High}}
		a := pawtest.Must(newAdditive(&spec{metrics: []metric{m}, maxRows: 1}))
		moments := a.aggregations[0].(variance)
		// The vectors give totals and noise for a bound of 1.
		released := totals{sums: make([][]histogram.Sum, 4), noises: noises{slots: []plan.BlockNoise{{Sigma: v.Sigma}, {}, {}, {}}}}
		for r, x := range map[ref]float64{moments.mean.count: v.N, moments.mean.total: v.S, moments.squares: v.W} {
			norm := float64(a.measures[r-1].block.GetNorm())
			released.sums[r], released.slots[r].Sigma = []histogram.Sum{histogram.Sum{}.Add(int64(x * norm))}, v.Sigma*norm
		}
		if e := moments.mean.decode(released); !near(e.Value, v.Mean) || !near(e.Low, v.MeanInterval[0]) || !near(e.High, v.MeanInterval[1]) {
			t.Errorf("%+v: got the mean %+v", v, e)
		}
		widening := 1 / math.Sqrt(1-square(privacy.Z95*v.Sigma/v.N))
		if e := moments.decode(released); !near(e.Value, v.Variance) || !near(halfWidth(e.Estimate), privacy.Z95*v.VarianceError*widening) {
			t.Errorf("%+v: got the variance %+v", v, e)
		}
	}
}

func TestSketchMatchesVectors(t *testing.T) {
	all := readVectors(t)
	for _, v := range all.SketchError {
		if got := (sketch{4096, 24}).standardError(1e6, v.Flip) / 1e6; !near(got, v.Relative) {
			t.Errorf("%+v: got %v", v, got)
		}
	}
	for _, v := range all.SketchEstimate {
		if got := (sketch{v.Buckets, len(v.Ones)}).estimate(v.Ones, privacy.FlipChance(v.Epsilon)); math.Round(got) != v.Estimate {
			t.Errorf("%+v: got %v", v, got)
		}
	}
}

func TestSketchReadsItsExpectedBitsAtEverySize(t *testing.T) {
	s, flip := sketch{4096, 24}, privacy.FlipChance(0.9)
	for n := 10.0; n <= 1e10; n *= 10 {
		ones := make([]float64, s.levels)
		for level := range ones {
			one, _ := s.chances(level, n, flip)
			ones[level] = one * float64(s.buckets)
		}
		if got := s.estimate(ones, flip); math.Abs(got/n-1) > 1e-3 {
			t.Errorf("got %v, want %v", got, n)
		}
	}
}

// The sum of n draws of shape 1/n is geometric. By the Dvoretzky–Kiefer–Wolfowitz
// inequality, chance moves the distribution by this tolerance once in a billion runs.
func TestNoiseSharesAddUpToAGeometricDraw(t *testing.T) {
	const trials = 10_000
	tolerance := math.Sqrt(math.Log(2e9) / (2 * trials))
	rng := rand.New(rand.NewPCG(1, 1))
	for _, decay := range []float64{1e-11, 0.01, 1, 4} {
		for _, shares := range []int{1, 50} {
			sums := make([]int64, trials)
			for i := range sums {
				for range shares {
					sums[i] += negativeBinomial(1/float64(shares), decay, rng)
				}
			}
			slices.Sort(sums)
			for i := 0; i < trials; i += 100 {
				atMost, _ := slices.BinarySearch(sums, sums[i]+1)
				if want := -math.Expm1(-decay * float64(sums[i]+1)); math.Abs(float64(atMost)/trials-want) > tolerance {
					t.Fatalf("decay %g, %d shares: %d of %d are at most %d, want a share of %.3f", decay, shares, atMost, trials, sums[i], want)
				}
			}
		}
	}
}

func TestABucketMustHaveItsPlansSums(t *testing.T) {
	for _, b := range [][]byte{{1}, {1, 2, 3}, {1, 2, 0x80}} {
		_, err := splitSums(&planv1.Bucket{Sums: b}, []*planv1.Block{{Slots: 2}})
		pawtest.WantError(t, err, "do not match the plan")
	}
}
