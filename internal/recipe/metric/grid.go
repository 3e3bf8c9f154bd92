package metric

import (
	"math"
	"math/big"
	"strconv"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/histogram"
)

// A grid is a fixed-point encoding: x becomes round((x − origin)·10^digits) − offset.
// Powers of ten keep whole numbers and prices exact.
type grid struct {
	origin float64
	digits int
	offset int64
	// bound is the largest absolute value of an encoding. It is a float because
	// it may be too large to use.
	bound float64
}

// sumSteps is the least number of steps across a column's range.
const sumSteps = 1e6

// digitsFor returns the fewest digits, from least up, that cut width into steps.
func digitsFor(width, steps float64, least int) int {
	digits := least
	for width*math.Pow10(digits) < steps {
		digits++
	}
	return digits
}

// plainGrid keeps zero at zero, so that a total needs no count.
func plainGrid(low, high float64) grid {
	digits := digitsFor(high-low, sumSteps, 0)
	return grid{digits: digits, bound: math.Round(max(-low, high) * math.Pow10(digits))}
}

// centredGrid puts zero in the middle of the range, which halves the sensitivity at least.
func centredGrid(low, high float64, digits int) grid {
	steps := math.Round((high - low) * math.Pow10(digits))
	half := math.Floor(steps / 2)
	return grid{origin: low, digits: digits, offset: int64(half), bound: steps - half}
}

func (g grid) encode(x float64) int64 {
	steps := math.Round((x-g.origin)*math.Pow10(g.digits)) - float64(g.offset)
	return int64(min(max(steps, -g.bound), g.bound))
}

// step returns the value of one unit.
func (g grid) step() float64 { return math.Pow10(-g.digits) }

// centre returns the value that is encoded as zero.
func (g grid) centre() float64 { return g.origin + float64(g.offset)*g.step() }

// total returns, without rounding, the total of count values whose encodings add up to sum.
func (g grid) total(sum, count histogram.Sum) *big.Rat {
	n := count.Big()
	steps := new(big.Int).Mul(n, big.NewInt(g.offset))
	total := new(big.Rat).SetInt(steps.Add(steps, sum.Big()))
	total.Mul(total, decimal(g.step()))
	return total.Add(total, new(big.Rat).Mul(decimal(g.origin), new(big.Rat).SetInt(n)))
}

// rounding returns the most that rounding can have moved an encoding of one of a column's values.
func (g grid) rounding(c column) float64 {
	if c.whole {
		return 0
	}
	return g.step() / 2
}

// negligible is the most, as a part of a result, that rounding may be taken not to have happened.
const negligible = 1e-3

// looksWhole reports whether a noiseless total is evidently one of whole numbers, which the grid holds exactly. A total of
// other values comes out whole at most once in a hundred times, which a 95% interval allows, and is then off by a negligible part.
func (g grid) looksWhole(total *big.Rat, count float64) bool {
	return g.digits >= 2 && total.IsInt() && count*g.step()/2 <= negligible*math.Abs(toFloat(total))
}

// beside returns what rounding adds to an interval that reaches so far for noise. Under a hundredth of that,
// it changes how often the interval holds by too little to matter, and results keep the intervals that they were published with.
func beside(noise, rounding float64) float64 {
	if rounding <= noise/100 {
		return 0
	}
	return rounding
}

// decimal returns the number that was written as f, such as exactly one tenth for 0.1.
func decimal(f float64) *big.Rat {
	r, _ := new(big.Rat).SetString(strconv.FormatFloat(f, 'g', -1, 64)) // f is finite
	return r
}

func toFloat(r *big.Rat) float64 {
	f, _ := r.Float64()
	return f
}
