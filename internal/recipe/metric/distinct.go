package metric

import (
	"crypto/sha256"
	"encoding/binary"
	"math"
	"math/bits"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/plaintext"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
	planv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/plan/v1"
)

// distinctWeight gives the sketch nine parts of ε to the device count's one. The
// sketch's error is a percentage, and the count's is a few dozen devices.
const distinctWeight = 9

// distinct counts different values across devices with Sketch-Flip-Merge (Hehir,
// Ting and Cormode, 2023). Every device hashes a value to the same cell, and the
// enclave releases each cell as one randomised bit.
type distinct struct {
	sketch sketch
	cells  ref
}

// sketch is a bitmap in which each level is hit half as often as the one before.
type sketch struct{ buckets, levels int }

var distinctSketch = sketch{buckets: 4096, levels: 24}

func newDistinct(a *additive, m metric) (aggregation, error) {
	d := distinct{sketch: distinctSketch}
	slots := d.sketch.buckets * d.sketch.levels
	d.cells = a.measure(measureID{what: "sketch", column: m.column.name}, measure{
		block: &planv1.Block{Slots: uint32(slots), Norm: uint64(min(a.maxRows, slots)), SlotBound: 1, Weight: distinctWeight, Presence: true},
		encode: func(g *group, hit *tally) []plaintext.Cell {
			for cell := range g.numbers(m.column.sketchPlace) {
				hit.add(uint32(cell))
			}
			return hit.take(1)
		},
	})
	return d, nil
}

func (s sketch) cell(salt []byte, v value.Value, scratch *[]byte) uint32 {
	*scratch = value.AppendKey((*scratch)[:0], value.Text("pawpaw/v1 distinct"), value.Blob(salt), v)
	hash := sha256.Sum256(*scratch)
	level := min(bits.TrailingZeros64(binary.BigEndian.Uint64(hash[8:])), s.levels-1)
	return uint32(level*s.buckets) + binary.BigEndian.Uint32(hash[:])%uint32(s.buckets)
}

// logMiss returns the log of the chance that one value misses a given cell of a level.
func (s sketch) logMiss(level int) float64 {
	return math.Log1p(-math.Ldexp(1, -min(level+1, s.levels-1)) / float64(s.buckets))
}

// chances returns the chances that a released bit of a level is 1 and 0, after n values.
func (s sketch) chances(level int, n, flip float64) (one, zero float64) {
	logEmpty := n * s.logMiss(level)
	return flip - (1-2*flip)*math.Expm1(logEmpty), flip + (1-2*flip)*math.Exp(logEmpty)
}

// estimate returns the n of greatest likelihood, given the ones on each level.
func (s sketch) estimate(ones []float64, flip float64) float64 {
	term := func(count, chance float64) float64 { return count * math.Log(max(chance, math.SmallestNonzeroFloat64)) }
	score := func(t float64) (sum float64) {
		for level, count := range ones {
			one, zero := s.chances(level, math.Expm1(t), flip)
			sum += term(count, one) + term(float64(s.buckets)-count, zero)
		}
		return sum
	}
	// Search t = ln(1 + n) coarsely, then on ever finer grids around the best.
	best, step, span := 0.0, 0.25, 110
	top := score(best)
	for range 12 {
		centre := best
		for i := -span; i <= span; i++ {
			if t := centre + float64(i)*step; t > 0 {
				if next := score(t); next > top {
					best, top = t, next
				}
			}
		}
		step, span = step/4, 4
	}
	return math.Expm1(best)
}

// standardError comes from the Fisher information. It covers the hashing as well as the flips.
func (s sketch) standardError(n, flip float64) float64 {
	information := 0.0
	for level := range s.levels {
		one, zero := s.chances(level, n, flip)
		if slope := (zero - flip) * s.logMiss(level); slope != 0 {
			information += float64(s.buckets) * slope * slope / (one * zero)
		}
	}
	return 1 / math.Sqrt(information)
}

// reach returns half the width of the 95% interval. The Fisher information takes
// the bits as independent, as if n itself were a Poisson draw, of variance n.
func (s sketch) reach(n, flip float64) float64 { return reachOf(square(s.standardError(n, flip)) - n) }

func (d distinct) decode(t totals) answer {
	// The union of sketches whose bits have been flipped is soon all noise: of seven at epsilon 1, no better than one at 0.03.
	if t.more > 0 {
		return answer{Estimate: null}
	}
	ones, flip := make([]float64, d.sketch.levels), t.slots[d.cells].Flip
	for slot, bit := range t.sums[d.cells] {
		ones[slot/d.sketch.buckets] += min(bit.Float(), 1)
	}
	n := math.Round(d.sketch.estimate(ones, flip))
	// A sketch that is all noise can say anything, up to what it can hold.
	capacity := math.Ldexp(float64(d.sketch.buckets), d.sketch.levels+4)
	return answer{Estimate: around(n, math.Ceil(d.sketch.reach(n, flip))).within(0, capacity)}
}

func (d distinct) predict(n noises) precision {
	return func(devices float64) (reach, size float64) {
		return d.sketch.reach(devices, n.slots[d.cells].Flip), devices
	}
}
