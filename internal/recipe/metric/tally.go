package metric

import (
	"slices"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/plaintext"
)

// A tally counts the rows in each slot of a block. One serves every block of a report in turn.
type tally struct {
	counts map[uint32]int64
	used   []uint32
}

func (t *tally) add(slot uint32) {
	if t.counts == nil {
		t.counts = map[uint32]int64{}
	}
	if t.counts[slot]++; t.counts[slot] == 1 {
		t.used = append(t.used, slot)
	}
}

// take returns the counts in order of slot, each cut to most, and clears them.
func (t *tally) take(most int64) []plaintext.Cell {
	slices.Sort(t.used)
	cells := make([]plaintext.Cell, len(t.used))
	for i, slot := range t.used {
		cells[i] = plaintext.Cell{Slot: slot, Value: min(t.counts[slot], most)}
		delete(t.counts, slot)
	}
	t.used = t.used[:0]
	return cells
}
