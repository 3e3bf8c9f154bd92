// Package plaintext is what a report holds before it is sealed. Devices write it with Marshal.
// The enclave has a parser of its own, and tests compare that with Unmarshal.
package plaintext

import (
	"encoding/binary"
	"errors"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	planv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/plan/v1"
)

// Entry is what one device adds to one key.
type Entry struct {
	Key string
	// Blocks has one list for each block of the plan, in ascending order of slot.
	Blocks [][]Cell
}

// Cell is a value other than zero in one slot of a block.
type Cell struct {
	Slot  uint32
	Value int64
}

// ErrBounds says that a report does not keep to its plan's shape. It has no
// detail, because the detail would be the report's content.
var ErrBounds = errors.New("the report does not keep to the plan's bounds")

// Check enforces the shape on entries, which must be in ascending order of key.
// The order is what stops a report from naming a key or a slot twice.
func Check(p *plan.Plan, entries []Entry) error {
	blocks := p.Shape.GetBlocks()
	if len(entries) > int(p.Shape.GetMaxKeys()) {
		return ErrBounds
	}
	for i, e := range entries {
		if !validKey(p, e.Key) || i > 0 && e.Key <= entries[i-1].Key || len(e.Blocks) != len(blocks) {
			return ErrBounds
		}
		for j, cells := range e.Blocks {
			if uint64(len(cells)) > plan.MostCells(blocks[j]) || !validCells(blocks[j], cells) {
				return ErrBounds
			}
		}
	}
	return nil
}

func validKey(p *plan.Plan, key string) bool {
	if !p.Declared() {
		return len(key) <= p.KeyBytes()
	}
	index := plan.KeyIndex(key)
	return index >= 0 && index < int64(p.Shape.GetDomainSize())
}

func validCells(b *planv1.Block, cells []Cell) bool {
	bound, left := int64(b.GetSlotBound()), int64(b.GetNorm())
	for i, c := range cells {
		if c.Slot >= b.GetSlots() || i > 0 && c.Slot <= cells[i-1].Slot || c.Value == 0 || c.Value < -bound || c.Value > bound {
			return false
		}
		// A negative value could clear what another device has set.
		if b.GetPresence() && c.Value < 0 {
			return false
		}
		if left -= max(c.Value, -c.Value); left < 0 {
			return false
		}
	}
	return true
}

// Marshal returns the payload of a report: these varints, then zeros up to the
// plan's payload size.
//
//	entries, each: key length, key, then for each block:
//	    cells, each: slot, value (zigzag)
func Marshal(p *plan.Plan, entries []Entry) ([]byte, error) {
	if err := Check(p, entries); err != nil {
		return nil, err
	}
	payload := make([]byte, p.PayloadSize())
	b := binary.AppendUvarint(payload[:0], uint64(len(entries)))
	for _, e := range entries {
		b = append(binary.AppendUvarint(b, uint64(len(e.Key))), e.Key...)
		for _, cells := range e.Blocks {
			b = binary.AppendUvarint(b, uint64(len(cells)))
			for _, c := range cells {
				b = binary.AppendVarint(binary.AppendUvarint(b, uint64(c.Slot)), c.Value)
			}
		}
	}
	if len(b) > len(payload) {
		return nil, ErrBounds
	}
	return payload, nil
}

// Unmarshal reads an untrusted payload, and returns only entries that pass Check.
func Unmarshal(p *plan.Plan, payload []byte) ([]Entry, error) {
	r := reader{rest: payload}
	entries := make([]Entry, r.count(int(p.Shape.GetMaxKeys())))
	for i := 0; i < len(entries) && !r.failed; i++ {
		before := len(r.rest)
		length := r.count(p.KeyBytes())
		entries[i] = Entry{Key: string(r.rest[:length]), Blocks: make([][]Cell, len(p.Shape.GetBlocks()))}
		r.rest = r.rest[length:]
		for j, b := range p.Shape.GetBlocks() {
			cells := make([]Cell, r.count(int(plan.MostCells(b))))
			for k := range cells {
				cells[k].Slot = uint32(min(r.uvarint(), uint64(b.GetSlots())))
				zigzag := r.uvarint()
				cells[k].Value = int64(zigzag>>1) ^ -int64(zigzag&1)
			}
			entries[i].Blocks[j] = cells
		}
		r.failed = r.failed || before-len(r.rest) > p.EntrySize()
	}
	if r.failed || Check(p, entries) != nil {
		return nil, ErrBounds
	}
	return entries, nil
}

// reader returns zeros once it has failed.
type reader struct {
	rest   []byte
	failed bool
}

func (r *reader) uvarint() uint64 {
	x, n := binary.Uvarint(r.rest)
	if n <= 0 || n > 7 {
		*r = reader{failed: true}
		return 0
	}
	r.rest = r.rest[n:]
	return x
}

// count reads a number of things that each take at least a byte.
func (r *reader) count(limit int) int {
	x := r.uvarint()
	if x > uint64(min(limit, len(r.rest))) {
		*r = reader{failed: true}
		return 0
	}
	return int(x)
}
