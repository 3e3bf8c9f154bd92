package plan

import (
	"cmp"

	planv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/plan/v1"
)

// Every report costs an oblivious sum as much as the largest could. Past either of these, that can be tens of milliseconds.
// Only an oblivious sum's snapshots are in order, so a change here needs a new version of those.
const (
	MaxObliviousNumbers = 4096
	MaxObliviousBytes   = 64 << 10
)

// CellWords is the width of a row that holds one slot's sum.
const CellWords = 4

// Layout is how the enclave holds a plan's histogram: in a row for each key, and a row for each slot that has a sum.
type Layout struct {
	// Places are by block.
	Places []Place
	// Totals counts the sums in a key's own row, with the device count, and Slots the key's other sums.
	Totals, Slots int
	// Text is the words that hold a key's length and bytes.
	Text int
	// Keys and Cells are the rows of each kind that one report can fill.
	Keys, Cells int
}

// A Place is a block's position among a key's totals, or its first among the other slots.
type Place struct {
	Total bool
	Index int
}

// MostCells returns how many slots of a block one key of a report can set.
func MostCells(b *planv1.Block) uint64 {
	return min(uint64(b.GetSlots()), b.GetNorm(), cmp.Or(uint64(b.GetMaxNonzero()), MaxNorm))
}

// Layout returns that of the plan's shape.
func (p *Plan) Layout() Layout {
	l := Layout{Totals: 1, Text: 1 + (p.KeyBytes()+7)/8, Keys: int(p.Shape.GetMaxKeys())}
	for _, b := range p.Shape.GetBlocks() {
		if b.GetSlots() == 1 && !b.GetPresence() {
			l.Places, l.Totals = append(l.Places, Place{true, l.Totals}), l.Totals+1
		} else {
			l.Places, l.Slots = append(l.Places, Place{false, l.Slots}), l.Slots+int(b.GetSlots())
			l.Cells += l.Keys * int(MostCells(b))
		}
	}
	return l
}

// KeyWords returns the width of a key's row.
func (l Layout) KeyWords() int { return 2 + 2*l.Totals + l.Text }

// Numbers returns how many sums one report can add to.
func (l Layout) Numbers() int { return l.Keys*l.Totals + l.Cells }

// Bytes returns the size of some rows of each kind.
func (l Layout) Bytes(keys, cells int) int64 {
	return 8 * (int64(keys)*int64(l.KeyWords()) + int64(cells)*CellWords)
}

// secret reports whether the plan's promise rests on the enclave hiding what reports hold.
func (p *Plan) secret() bool {
	return p.Privacy.GetModel() != planv1.Model_MODEL_NO_DP && p.Privacy.GetModel() != planv1.Model_MODEL_LOCAL_DP
}

// TooWide reports whether the reports are secret, and yet the time that the enclave takes over them can show what they hold.
func (p *Plan) TooWide() bool {
	return p.secret() && (p.Layout().Numbers() > MaxObliviousNumbers || p.payloadSize() > MaxObliviousBytes)
}

// Oblivious reports whether the enclave takes the same steps whatever the reports hold.
func (p *Plan) Oblivious() bool { return p.secret() && !p.TooWide() }
