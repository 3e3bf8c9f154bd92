package metric

import (
	"math"
	"math/big"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/plaintext"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	planv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/plan/v1"
)

// The ladders of a column with no bounds reach from about 1e-12 to the largest 64-bit integer. Slot 0 is for NULL.
const (
	leastPower, powers = -40, 104
	largestPoint       = 1 << (leastPower + powers - 1)
)

// sides has the ladder of positive totals, and that of negative ones.
var sides = [2]ladder{{1, leastPower, powers}, {1 + powers, leastPower, powers}}

// A forecast takes a typical value to be this part of the cut-off.
const typicalInCutoffs = 1.0 / 16

// unboundedSum is the total of a column with no bounds. A device puts its own total for a key on a
// ladder. Each rung has the same noise, so the decoder adds them up only as far as they hold values.
type unboundedSum struct {
	column column
	block  ref
	// share is what a device adds to the block.
	share float64
	// count is the device count, unless the values have one of their own.
	count   ref
	maxRows int
}

func newUnboundedSum(a *additive, c column) unboundedSum {
	share := int64(1 << 19)
	s := unboundedSum{column: c, maxRows: a.maxRows}
	if a.noiseless() || a.maxRows > 1 && a.has(kindMean, c) {
		s.count = a.values(c)
	}
	if a.noiseless() {
		share = plan.MaxNorm
	}
	s.share, s.block = float64(share), a.measure(measureID{what: "ladders", column: c.name}, measure{
		block: &planv1.Block{Slots: 1 + 2*powers, Norm: uint64(share), SlotBound: uint64(share), Weight: 1, MaxNonzero: 2},
		encode: func(g *group, _ *tally) []plaintext.Cell {
			total, held := 0.0, false
			for x := range g.numbers(c.place) {
				total, held = total+x, true
			}
			switch {
			case !held:
				return oneCell(share)
			case total < 0:
				return sides[1].split(-total, share)
			}
			return sides[0].split(total, share)
		},
	})
	a.unbounded[s.block] = c.name
	return s
}

// exactTotal adds up every rung without rounding.
func (s unboundedSum) exactTotal(t totals) *big.Rat {
	total := new(big.Int)
	for rung := powers - 1; rung >= 0; rung-- {
		total.Lsh(total, 1).Add(total, t.sums[s.block][sides[0].first+rung].Big()).Sub(total, t.sums[s.block][sides[1].first+rung].Big())
	}
	return new(big.Rat).SetFrac(total, new(big.Int).Lsh(big.NewInt(int64(s.share)), -leastPower))
}

func (s unboundedSum) amount(t totals) (a amount) {
	var size, weights float64
	upTo, slots := t.cuts[s.block], floats(t.sums[s.block])
	if t.exact() {
		upTo = cut{powers, powers}
	} else if upTo == (cut{}) {
		return amount{value: math.NaN()}
	}
	for side, sign := range [2]float64{1, -1} {
		for rung, slot := range sides[side].of(slots)[:upTo[side]] {
			part, point := slot/s.share, sides[side].point(rung)
			a.value, size, a.squares, weights = a.value+sign*part*point, size+part*point, a.squares+part*point*point, weights+square(point/s.share)
			a.negative = a.negative || sign < 0 && slot > 4*t.sigma(s.block)
		}
	}
	a.noise, a.sigma, a.squares = s.block, t.sigma(s.block)*math.Sqrt(weights), max(a.squares, 0)
	// A split is off by half a unit of its rung, or of the first. Adding up a device's rows loses as much as a float64 does.
	a.rounding = max(size, 0)*(0.5/s.share+float64(s.maxRows-1)*0x1p-53) + max(t.sum(devicesRef).Float(), 0)*sides[0].point(0)/2/s.share
	if t.exact() {
		total := s.exactTotal(t)
		// Whole numbers split exactly, and others are most unlikely to add up to one.
		if a.value = toFloat(total); total.IsInt() && a.rounding < 0.005 {
			a.rounding = 0
		}
	} else {
		a.doubt = s.doubtOf(t, slots, a)
	}
	return a
}

// z is for one ladder, whose top rung has three quarters of the variance.
func (s unboundedSum) z(n noises) float64 {
	if n.exact() {
		return 0
	}
	const slots = 4.0 / 3
	return n.slotsReach(s.block, slots) / (n.sigma(s.block) * math.Sqrt(slots))
}

func (s unboundedSum) decode(t totals) answer {
	a := s.amount(t)
	if t.exact() && !t.sum(s.count).Positive() {
		return answer{Estimate: null}
	}
	return answer{Estimate: a.doubt.mark(around(a.value, s.z(t.noises)*a.sigma+a.rounding))}
}

// expected is in units of the cut-off.
func (s unboundedSum) expected(devices float64, n noises) amount {
	return amount{value: devices * typicalInCutoffs, sigma: n.sigma(s.block) / s.share * math.Sqrt(4.0/3), noise: s.block}
}

func (s unboundedSum) predict(n noises) precision {
	return func(devices float64) (reach, size float64) {
		a := s.expected(devices, n)
		return s.z(n) * a.sigma, a.value
	}
}

// unboundedMean is that total over the number of values.
type unboundedMean struct{ unboundedSum }

func newUnboundedMean(a *additive, c column) unboundedMean {
	return unboundedMean{newUnboundedSum(a, c)}
}

// values returns their number. With one row a device it needs no budget of its own: it is the devices, less those with NULL.
func (m unboundedMean) values(t totals) amount {
	a := amount{value: t.sum(m.count).Float(), sigma: t.sigma(m.count), noise: m.count}
	if m.count == devicesRef {
		a.value, a.sigma = a.value-t.sum(m.block).Float()/m.share, math.Hypot(a.sigma, t.sigma(m.block)/m.share)
	}
	return a
}

func (m unboundedMean) decode(t totals) answer {
	total, n := m.amount(t), m.values(t)
	if math.IsNaN(total.value) || t.exact() && n.value == 0 {
		return answer{Estimate: null}
	}
	e := quotient(total, n, t.noises)
	if !t.exact() {
		e = e.within(t.cuts[m.block].bounds())
	}
	// A rung's squares exceed those of its values by up to an eighth, which is much if they are all alike.
	count := max(n.value, 1)
	e.Sampling = meanSampling(max(total.squares/count-square(e.Value), 0), count, 1, true)
	if m.maxRows > 1 {
		e.Sampling.Error = (math.Sqrt(total.squares) + math.Abs(e.Value)*math.Sqrt(count*float64(m.maxRows))) / count
	}
	return answer{Estimate: total.doubt.mark(e)}
}

func (m unboundedMean) predict(n noises) precision {
	return func(devices float64) (reach, size float64) {
		e := quotient(m.expected(devices, n), amount{value: devices, sigma: n.sigma(m.count), noise: m.count}, n)
		return min(halfWidth(e), 1), typicalInCutoffs
	}
}
