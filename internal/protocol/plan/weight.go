package plan

import (
	"cmp"
	"math/bits"
)

// Upper bounds on the varints of a snapshot, for up to 2^35 reports and keys.
const (
	// KeyWeight is what a key takes beside its own bytes.
	KeyWeight    = 5 + 5 + 2
	cellOverhead = 5 + 2 + 4 + 5
)

// Weights are upper bounds, in bytes, on the parts of a snapshot.
type Weights struct {
	// Cell is one sum, FullKey a key with all of its sums, and Report what one report can add.
	Cell, FullKey, Report float64
}

// Weights returns those of the plan's shape.
func (p *Plan) Weights() (w Weights) {
	var cellsPerEntry, cellsPerKey float64
	for _, b := range p.Shape.GetBlocks() {
		w.Cell = max(w.Cell, float64(cellOverhead+bits.Len64(2*b.GetSlotBound())/7+1))
		cellsPerEntry += float64(min(uint64(b.GetSlots()), b.GetNorm()))
		cellsPerKey += float64(b.GetSlots())
	}
	key := float64(KeyWeight + p.KeyBytes())
	w.FullKey, w.Report = key+cellsPerKey*w.Cell, float64(p.Shape.GetMaxKeys())*(key+cellsPerEntry*w.Cell)
	return w
}

const (
	usualFirstRoom = 64 << 20
	maxFirstRoom   = 1 << 30
)

// FirstRoom returns the size, before it is rounded up to a power of two, up to which
// a snapshot of open keys follows the number of reports alone. Past it the size doubles,
// at an extra ε of 256 reports' weight over the room. That is 1/32 of the plan's ε,
// or of 1 if that is less, while the room is usual, and never more than all of it.
func (p *Plan) FirstRoom() float64 {
	least := 256 * p.Weights().Report / min(1, cmp.Or(p.Privacy.GetEpsilon(), 1))
	room := min(32*least, usualFirstRoom)
	if p.Privacy.GetEpsilon() == 0 {
		return room
	}
	return max(room, least)
}
