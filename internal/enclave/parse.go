package enclave

import (
	"encoding/binary"
	"math/bits"

	o "github.com/pawpaw-fa/pawpaw/internal/enclave/oblivious"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
)

// parse turns a payload into rows, and enforces the plan's bounds. A report that breaks them gives
// blank rows, as an empty one does: refusing it would tell the host something of what it holds.
//
//	entries, each: key length, key, then for each block:
//	    cells, each: slot, value (zigzag)
//
// It reads as many entries and cells as a report could have, and masks those that this one lacks.
func (h *histogram) parse(payload []byte) rows {
	out, shape, longest := h.newRows(), h.plan.Shape, h.plan.EntrySize()
	spare := 8 * (longest/8 + 2)
	r := reader{rest: make([]byte, len(payload)&^7+8+spare), spare: spare, exposed: h.exposed}
	copy(r.rest, payload)
	window, previous := make([]byte, spare), make([]uint64, h.Text)
	entries := r.number(o.True, uint64(shape.GetMaxKeys()))
	for i := range uint64(shape.GetMaxKeys()) {
		held := o.Less(i, entries)
		if h.exposed && held == 0 {
			break
		}
		// Skipping costs as much as there is left, so an entry is read from a copy of its own.
		entry := reader{rest: r.rest, spare: spare, exposed: h.exposed}
		if !h.exposed {
			entry.rest = window[:copy(window, r.rest)]
		}
		key := out.keys.Add()
		text := h.textOf(key)
		h.parseKey(&entry, held, text)
		// The order is what stops a report from naming a key twice.
		entry.bad |= held &^ o.Zero(i) &^ ascending(previous, text)
		copy(previous, text)
		h.tag(key)
		key[2] = 1 // the device
		h.parseBlocks(&entry, held, key, &out.cells)
		o.Keep(held, key)
		r.bad |= entry.bad
		r.skip(r.within(entry.read, uint64(longest)), longest)
	}
	r.within(r.read, uint64(len(payload)))
	o.Keep(^r.bad, out.keys.Words)
	o.Keep(^r.bad, out.cells.Words)
	return out
}

// parseKey fills text with a key's length, and then its bytes.
func (h *histogram) parseKey(r *reader, held uint64, text []uint64) {
	length := r.number(held, uint64(h.plan.KeyBytes()))
	text[0] = length
	for i := range uint64(len(text) - 1) {
		inside := o.Less(i, length>>3) | o.Zero(i^length>>3)&(1<<(length&7*8)-1)
		text[1+i] = binary.LittleEndian.Uint64(r.rest[8*i:]) & inside
	}
	r.skip(length, h.plan.KeyBytes())
	if h.plan.Declared() {
		index := bits.ReverseBytes64(text[1]) >> 32
		r.bad |= held &^ (o.Zero(length^plan.DeclaredKeyBytes) & o.Less(index, uint64(h.plan.Shape.GetDomainSize())))
	}
}

// ascending returns the mask of one key's bytes coming before another's.
func ascending(a, b []uint64) uint64 {
	_, borrow := bits.Sub64(a[0], b[0], 0)
	for i := len(a) - 1; i > 0; i-- {
		_, borrow = bits.Sub64(bits.ReverseBytes64(a[i]), bits.ReverseBytes64(b[i]), borrow)
	}
	return -borrow
}

func (h *histogram) parseBlocks(r *reader, held uint64, key []uint64, cells *sums) {
	for i, b := range h.plan.Shape.GetBlocks() {
		var next, norm uint64
		count := r.number(held, plan.MostCells(b))
		for j := range plan.MostCells(b) {
			held := o.Less(j, count)
			if h.exposed && held == 0 {
				break
			}
			slot, zigzag := r.number(held, uint64(b.GetSlots()-1)), r.number(held, 2*b.GetSlotBound())
			norm = r.within(norm+(zigzag+1)>>1, b.GetNorm())
			r.bad |= held & (o.Less(slot, next) | o.Zero(zigzag))
			next = slot + 1
			negative := -(zigzag & 1)
			if b.GetPresence() {
				r.bad |= negative // it could clear what another device has set
			}
			h.put(key, cells, i, slot, held, zigzag>>1^negative, negative)
		}
	}
}

// A reader's place in its bytes is a secret, so it stays at their start, and skips by moving them all.
type reader struct {
	// rest has at least spare bytes. What it holds past the end of its input means nothing.
	rest  []byte
	spare int
	// read counts the bytes skipped, and bad is the mask of a bound having been broken.
	read, bad uint64
	exposed   bool
}

// within returns x, or zero if it breaks a limit.
func (r *reader) within(x, limit uint64) uint64 {
	over := o.Less(limit, x)
	r.bad |= over
	return x &^ over
}

// number reads a varint under a true mask. Seven bytes hold any that a plan allows.
func (r *reader) number(held, limit uint64) (x uint64) {
	word, length := binary.LittleEndian.Uint64(r.rest), uint64(0)
	for i := range 7 {
		x, length = x|(word&0x7f&held)<<(7*i), length+held&1
		held, word = held&-(word>>7&1), word>>8
	}
	r.bad |= held
	r.skip(length, 7)
	return r.within(x, limit)
}

// skip passes over n bytes, which are at most some public number.
func (r *reader) skip(n uint64, most int) {
	b, le := r.rest, binary.LittleEndian
	if r.read += n; r.exposed {
		r.rest = b[min(int(n), len(b)-r.spare):]
		return
	}
	for step := 8; step <= most; step *= 2 {
		mask := ^o.Zero(n & uint64(step))
		for i := 0; i+step+8 <= len(b); i += 8 {
			le.PutUint64(b[i:], o.Pick(mask, le.Uint64(b[i+step:]), le.Uint64(b[i:])))
		}
	}
	for shift := n & 7 * 8; len(b) >= 16; b = b[8:] {
		le.PutUint64(b, le.Uint64(b)>>shift|le.Uint64(b[8:])<<1<<(63-shift))
	}
}
