package metric

import (
	"math"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/privacy"
)

// A boxLaw gives the intervals of staircase noise. Its totals share one box, so they are
// neither Gaussian nor independent. Within a box they are uniform, which makes a sum's chances easy to add up.
type boxLaw struct {
	privacy.Staircase
	// levels has the boxes that matter. Where there are very many, each stands for its neighbours.
	levels []level
	// bounds and sigmas are by ref.
	bounds []uint64
	sigmas []float64
	// known has the reach of some terms, in units of the largest one's σ.
	known map[[3]term]float64
}

type level struct {
	number int64
	chance float64
}

func newBoxLaw(box privacy.Staircase, slots []plan.BlockNoise) *boxLaw {
	law := &boxLaw{Staircase: box, bounds: make([]uint64, len(slots)), sigmas: make([]float64, len(slots)), known: map[[3]term]float64{}}
	rest := box.Bounds
	for r, slot := range slots {
		if slot.Decay == 0 && slot.Flip == 0 {
			law.bounds[r], law.sigmas[r], rest = rest[0], slot.Sigma, rest[1:]
		}
	}
	d := float64(len(box.Bounds))
	stride, top, sum := int64(max(1, 1/(8*box.Decay))), math.Inf(-1), 0.0
	for j := stride / 2; float64(j) < (d+6*math.Sqrt(d)+10)/box.Decay+d+1; j += stride {
		weight := -box.Decay * float64(j)
		for _, b := range box.Bounds {
			weight += math.Log(2*float64(box.HalfWidth(b, j)) + 1)
		}
		law.levels, top = append(law.levels, level{j, weight}), max(top, weight)
	}
	for i := range law.levels {
		law.levels[i].chance = math.Exp(law.levels[i].chance - top)
		sum += law.levels[i].chance
	}
	for i := range law.levels {
		law.levels[i].chance /= sum
	}
	return law
}

// z is noises.z. Only the terms' proportions matter, and it remembers them, because a result has many keys.
func (law *boxLaw) z(terms []term) float64 {
	var key [3]term
	var largest, variance float64
	for _, t := range terms {
		largest = max(largest, math.Abs(t.factor)*law.sigmas[t.ref])
	}
	if !(largest > 0 && largest < math.Inf(1)) {
		return privacy.Z95
	}
	const steps = 16
	for i, t := range terms {
		share := math.Abs(t.factor) * law.sigmas[t.ref] / largest
		part := math.Round(steps*share) / steps
		if math.Abs(terms[0].factor)*law.sigmas[terms[0].ref] == largest {
			// A count's noise is often exactly zero or at the interval's end, and then the least of the others decides.
			part = math.Exp2(math.Ceil(4*steps*math.Log2(share)) / (4 * steps))
		}
		if variance += share * share; part > 0 {
			key[i] = term{t.ref, part / law.sigmas[t.ref]}
		}
	}
	if _, ok := law.known[key]; !ok {
		// By Chebyshev's inequality, it is below √20 standard deviations, and there are at most three parts.
		law.known[key] = covering(math.Sqrt(20*3), func(t float64) float64 { return law.within(key, t) })
	}
	return law.known[key] / math.Sqrt(variance)
}

// within returns the chance that the terms add up to at most t either way. The count is taken value
// by value while it has few, because whole numbers matter then. The others have fine grids.
func (law *boxLaw) within(terms [3]term, t float64) (chance float64) {
	const fewValues = 41
	for _, l := range law.levels {
		if l.chance < 1e-7 {
			continue
		}
		var half [3]float64
		for i, each := range terms {
			half[i] = each.factor * (float64(law.HalfWidth(law.bounds[each.ref], l.number)) + 0.5)
		}
		values := 2*float64(law.HalfWidth(law.bounds[terms[0].ref], l.number)) + 1
		switch {
		case half[0] == 0:
			chance += l.chance * (2*uniformsBelow(t, half[1], half[2]) - 1)
		case half[1]+half[2] == 0:
			chance += l.chance * min(1, (2*math.Floor(t/terms[0].factor)+1)/values)
		default:
			n := min(values, fewValues)
			for i := 0.5; i < n; i++ {
				chance += l.chance * (2*uniformsBelow(t+half[0]*(2*i/n-1), half[1], half[2]) - 1) / n
			}
		}
	}
	return chance
}

// uniformsBelow returns the chance that the sum of two uniform draws, within ±a and ±b, is below x. One of a and b is positive.
func uniformsBelow(x, a, b float64) float64 {
	a, b = max(a, b), min(a, b)
	switch distance := math.Abs(x); {
	case distance <= a-b:
		return 0.5 + x/(2*a)
	case distance < a+b:
		return 0.5 + math.Copysign(0.5-square(a+b-distance)/(8*a*b), x)
	}
	return 0.5 + math.Copysign(0.5, x)
}
