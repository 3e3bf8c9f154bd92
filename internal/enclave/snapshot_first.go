package enclave

import (
	"encoding/binary"
	"math"
	"slices"

	o "github.com/pawpaw-fa/pawpaw/internal/enclave/oblivious"
)

// absorbFirst reads a snapshot of version 1. That is not oblivious, and neither was the enclave that wrote it. It has these varints:
//
//	the number of keys, and for each: its number, devices, length, bytes
//	until the end: a key's number, block, slot, sum
func (h *histogram) absorbFirst(b []byte, reports int) (ok bool) {
	ok = true
	// next reads a number that is below limit.
	next := func(limit int) int {
		x, n := binary.Uvarint(b)
		if n <= 0 || x >= uint64(limit) {
			b, ok = nil, false
			return 0
		}
		b = b[n:]
		return int(x)
	}
	read, blocks := h.newRows(), h.plan.Shape.GetBlocks()
	places := make([]int, 1+next(len(b)))
	for i := 0; i+1 < len(places) && ok; i++ {
		number, devices := next(len(places)), next(math.MaxInt)
		length := min(next(h.plan.KeyBytes()+1), len(b))
		h.row(&read.keys.Table, string(b[:length]))[2] = uint64(devices)
		places[number], b = i, b[length:]
	}
	for len(b) > 0 {
		key, block := places[next(len(places))], next(len(blocks))
		if !ok || key >= read.keys.Len() {
			return false
		}
		slot := next(int(blocks[block].GetSlots()))
		// The sum is a zigzag varint of up to 128 bits.
		var low, high uint64
		end := slices.IndexFunc(b, func(c byte) bool { return c < 0x80 })
		for _, c := range slices.Backward(b[:end+1]) {
			low, high = low<<7|uint64(c&0x7f), high<<7|low>>57
		}
		h.put(read.keys.Row(key), &read.cells, block, uint64(slot), o.True, (low>>1|high<<63)^-(low&1), high>>1^-(low&1))
		if b, ok = b[end+1:], ok && end >= 0; !ok {
			return false
		}
	}
	h.add(read, reports)
	return ok
}
