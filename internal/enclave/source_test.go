package enclave

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/privacy"
	planv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/plan/v1"
)

// checkCount fails by chance once in 10^12 calls, by Bernstein's inequality.
func checkCount(t *testing.T, what string, at [2]int64, got, draws int, chance float64) {
	t.Helper()
	const logOdds = 28.4
	want := float64(draws) * chance
	if math.Abs(float64(got)-want) > math.Sqrt(2*want*logOdds)+2*logOdds/3 {
		t.Errorf("%s: %v came %d times, want about %.0f", what, at, got, want)
	}
}

func TestEachPointOfAStaircaseHasItsChance(t *testing.T) {
	t.Parallel()
	for _, box := range []privacy.Staircase{{Decay: 0.7, Gamma: 0.4, Bounds: []uint64{1, 3}}, {Decay: 3, Gamma: 0.25, Bounds: []uint64{1, 4}}} {
		const draws = 100_000
		s, seen := newSource(plan.Noise{Box: box, Blocks: make([]plan.BlockNoise, 1)}), map[[2]int64]int{}
		for range draws {
			level := s.level()
			seen[[2]int64{s.draw(deviceCount, 1, level), s.draw(0, box.Bounds[1], level)}]++
		}
		// A point weighs e^(−ε·L), where L is the first box that holds it.
		weights, total, bound := map[[2]int64]float64{}, 0.0, float64(box.Bounds[1])
		for x := int64(-40); x <= 40; x++ {
			for y := int64(-130); y <= 130; y++ {
				first := max(math.Abs(float64(x)), math.Ceil((math.Abs(float64(y))-math.Floor(box.Gamma*bound))/bound))
				weights[[2]int64{x, y}] = math.Exp(-box.Decay * first)
				total += math.Exp(-box.Decay * first)
			}
		}
		// Whole columns too, in which a small error adds up.
		got, want := map[int64]int{}, map[int64]float64{}
		for at, w := range weights {
			checkCount(t, "a point", at, seen[at], draws, w/total)
			got[at[0]], want[at[0]] = got[at[0]]+seen[at], want[at[0]]+w/total
		}
		for x := range want {
			checkCount(t, "a count", [2]int64{x}, got[x], draws, want[x])
		}
	}
}

func TestGaussianNoiseHasItsChances(t *testing.T) {
	t.Parallel()
	for _, sigma := range []float64{0.3, 5.1, 1 << 14, 3e9, 1 << 48} {
		const draws = 60_000
		s, all := newSource(plan.Noise{DeviceSigma: sigma}), make([]int64, draws)
		for i := range all {
			all[i] = s.draw(deviceCount, 1, 0)
		}
		for _, sigmas := range []float64{0.01, 0.5, 1, 2, 3, 4.5} {
			for _, sign := range []int64{-1, 1} {
				from, got := int64(math.Ceil(sigmas*sigma)), 0
				for _, z := range all {
					if sign*z >= from {
						got++
					}
				}
				checkCount(t, "a tail", [2]int64{sign * from}, got, draws, privacy.Tail((float64(from)-0.5)/sigma))
			}
		}
	}
}

// No number of draws reaches the tails on which δ rests, so this works out their chances from the sampler's tables.
func TestGaussianNoiseKeepsItsShapeFarOut(t *testing.T) {
	logOf := func(f fraction) (log float64) {
		for i, word := range f {
			log += math.Ldexp(float64(word), 64*i-256)
		}
		return math.Log(log)
	}
	for _, sigma := range []float64{0.1, 5.1, 1e6} {
		g := newGaussian(sigma)
		weight := func(x int64) (log float64) {
			for bit, chance := range g.offer {
				if x>>bit&1 == 1 {
					log += logOf(chance) - math.Log1p(-math.Exp(logOf(chance)))
				}
			}
			for bit, chance := range g.keep {
				if (x-g.centre)*(x-g.centre)>>bit&1 == 1 {
					log += logOf(chance)
				}
			}
			return log
		}
		fine := math.Ldexp(sigma, g.grid)
		for _, sigmas := range []float64{1, 3, 8, 17} {
			x := int64(sigmas * fine)
			got := float64(x) / math.Sqrt(2*(weight(0)-weight(x)))
			// Rounding at random with r = 4 is right to 1e-136.
			if !(got*got >= fine*fine+16 && got <= fine*(1+plan.SigmaMargin)) {
				t.Errorf("at %g times %g, the chance is that of σ = %.3f on a grid where it should be %.3f", sigmas, sigma, got, fine)
			}
		}
	}
}

// Where the grid is coarse, a whole number with too few of its points would stand out, and show the sum.
func TestEachWholeNumberGetsTheSameShareOfTheGrid(t *testing.T) {
	t.Parallel()
	for grid := range 5 {
		points := map[int64]int{}
		for x := int64(-100); x <= 100; x++ {
			for coin := range int64(2) {
				g := gaussian{grid: grid}
				if points[g.round(x, coin)]++; g.round(x, coin) != -g.round(-x, 1-coin) {
					t.Errorf("with %d bits, %d is not rounded as %d is", grid, x, -x)
				}
			}
		}
		for z := int64(-5); z <= 5; z++ {
			if points[z] != 2<<grid {
				t.Errorf("with %d bits, %d has %d half points", grid, z, points[z])
			}
		}
	}
}

func TestLaplaceNoiseHasItsTails(t *testing.T) {
	t.Parallel()
	for _, decay := range []float64{1e-9, 0.01, 1, 4} {
		const draws = 30_000
		s := newSource(plan.Noise{Box: privacy.Staircase{Decay: 1, Bounds: []uint64{1}}, Blocks: []plan.BlockNoise{{Decay: decay}}})
		all := make([]int64, draws)
		for i := range all {
			all[i] = s.draw(0, 1, 0)
		}
		for _, scales := range []float64{0.1, 1, 2, 5} {
			for _, sign := range []int64{-1, 1} {
				from, got := int64(math.Ceil(scales/decay)), 0
				for _, z := range all {
					if sign*z >= from {
						got++
					}
				}
				checkCount(t, "a tail", [2]int64{sign * from}, got, draws, math.Exp(-decay*float64(from))/(1+math.Exp(-decay)))
			}
		}
	}
}

// At the largest ε, a step's chance is e^-100. With 53 bits it would be zero, and the noise none.
func TestRareStepsStayPossible(t *testing.T) {
	g := newGeometric(plan.MaxEpsilon)
	chance := 0.0
	for i, word := range g[0] {
		chance += math.Ldexp(float64(word), 64*i-256)
	}
	if ratio := chance / math.Exp(-plan.MaxEpsilon); !(ratio >= 1 && ratio < 1+1e-9) {
		t.Errorf("a step has the chance %g", chance)
	}
}

func TestEveryDrawTakesTheSameRandomness(t *testing.T) {
	s := newSource(plan.Noise{Box: privacy.Staircase{Decay: 0.3, Gamma: 0.5, Bounds: []uint64{1, 1000}}, Blocks: []plan.BlockNoise{{}, {Decay: 0.1}}})
	used := map[int]bool{}
	for i := range 200 {
		seed := [32]byte{byte(i)}
		s.rng = rand.NewChaCha8(seed)
		level := s.level()
		for block := deviceCount; block < 2; block++ {
			s.draw(block, 1000, level)
		}
		words, next := 0, s.rng.Uint64()
		for again := rand.NewChaCha8(seed); again.Uint64() != next; {
			words++
		}
		used[words] = true
	}
	if len(used) != 1 {
		t.Errorf("the draws took these numbers of words: %v", used)
	}
}

// The plan bounds the Gaussian σ, and takes the staircase only where that is less. This is the draw in which every bit is set.
func TestTheLargestDrawFitsInSixtyFourBits(t *testing.T) {
	largest := func(g geometric) float64 { return math.Exp2(float64(len(g))) }
	nearest := 0.0
	for _, epsilon := range []float64{plan.MinEpsilon, 0.3, 1, 30, plan.MaxEpsilon} {
		for _, keys := range []uint32{1, 12} {
			for bound := uint64(1); bound <= plan.MaxNorm; bound *= 4 {
				blocks := []*planv1.Block{{Slots: 1, Norm: bound, SlotBound: bound, Weight: 1}, {Slots: 2, Norm: bound, SlotBound: bound, Weight: 1}}
				for _, blocks := range [][]*planv1.Block{blocks[:1], blocks[1:], blocks} {
					p, err := plan.New(&planv1.Plan{
						Version: plan.Version, Shape: &planv1.Shape{DomainSize: keys, MaxKeys: keys, Blocks: blocks},
						Privacy: &planv1.Privacy{Model: planv1.Model_MODEL_CENTRAL_DP, Epsilon: epsilon, Delta: plan.MinDelta, Releases: 1, LastShare: 1},
					})
					if err != nil || p.Mechanism() != plan.Staircase {
						continue
					}
					s := newSource(p.Noise(true))
					level := float64(len(s.cuts)+1) * largest(s.step)
					nearest = max(nearest, 2*(level+1)*float64(slices.Max(s.Box.Bounds)), largest(s.slots[len(blocks)-1]))
				}
			}
		}
	}
	if nearest < 1<<53 || nearest >= 1<<62 {
		t.Errorf("the largest draw has %.1f bits, want 53 to 62", math.Log2(nearest))
	}
}
