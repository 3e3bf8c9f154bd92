package metric

import (
	"math"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/plaintext"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
)

// A ladder is a run of slots, which stand for the powers of two from 2^least up. A value between two of them splits
// a device's share between their slots in proportion, so the slots times their points add up to the value, however large.
type ladder struct{ first, least, rungs int }

// point returns the value of a rung.
func (l ladder) point(rung int) float64 { return math.Ldexp(1, l.least+rung) }

// split returns the cells of x ≥ 0, in order. Below the first rung, part of the share is for zero, which has no slot.
func (l ladder) split(x float64, share int64) (cells []plaintext.Cell) {
	rung, up := -1, x/l.point(0)
	if fraction, exponent := math.Frexp(min(x, l.point(l.rungs-1))); up >= 1 {
		rung, up = exponent-1-l.least, 2*fraction-1
	}
	upper := int64(math.Round(up * float64(share)))
	for i, part := range [2]int64{share - upper, upper} {
		if rung+i >= 0 && part > 0 {
			cells = append(cells, plaintext.Cell{Slot: uint32(l.first + rung + i), Value: part})
		}
	}
	return cells
}

// of returns the ladder's own part of a block's slots.
func (l ladder) of(slots []float64) []float64 { return slots[l.first:][:l.rungs] }

// falseAlarm is the chance that noise alone lifts a release's cut-off far above its values, which would ruin its sums.
const falseAlarm = 1e-9

// alarm returns what the noise on a weighted sum of slots reaches with chance under falseAlarm in some tries.
// No weight is above 1, and their squares add up to squares.
func alarm(noise plan.BlockNoise, squares, tries float64) float64 {
	logOdds := math.Log(tries / falseAlarm)
	switch {
	case noise.Decay == 0:
		return noise.Sigma * math.Sqrt(2*squares*logOdds)
	case squares <= 1:
		return (logOdds - math.Ln2) / noise.Decay
	}
	// Chernoff's bound, which holds for each u.
	least := math.Inf(1)
	for u := 0.98; u > 1e-4; u *= 0.95 {
		least = min(least, (logOdds-squares*math.Log1p(-u*u))/u/noise.Decay)
	}
	return least
}

// anchor returns the highest rung that passes a level, or -1.
func anchor(rungs []float64, level float64) int {
	rung := len(rungs) - 1
	for rung >= 0 && rungs[rung] <= level {
		rung--
	}
	return rung
}

// climb returns how many rungs to add up, given one that surely holds values. It takes up to
// three more while they stand out from noise of some σ, and then one. A mistake there costs little.
func climb(rungs []float64, anchor int, sigma float64) int {
	if anchor < 0 {
		return 0
	}
	n := anchor + 1
	for n < len(rungs) && n <= anchor+3 && rungs[n] > math.Sqrt2*sigma {
		n++
	}
	return min(n+1, len(rungs))
}
