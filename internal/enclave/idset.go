package enclave

import (
	"bytes"
	cryptorand "crypto/rand"
	"encoding/binary"
	"math/bits"
	"math/rand/v2"
	"slices"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/report"
)

// An idSet takes about 15 bytes for an id of 12, where a map would take 20 to 40.
//
// It is split into tables, so that growing copies a small part at a time. Each
// is probed linearly, and is between 68% and 90% full. Probing reads only tags,
// 64 to a cache line, so even a full table costs about one miss.
type idSet struct {
	// multiplier is secret, so that no device can choose ids that crowd together.
	multiplier uint64
	tables     [1 << tableBits]idTable
	// warmth keeps the compiler from dropping the reads in warm.
	warmth byte
}

const (
	tableBits = 8
	restSize  = report.IDSize - 1
)

type idTable struct {
	// tags has each slot's last byte, with 0 for an empty slot. So ids that differ
	// only in ending in 0 or 1 are one id, which adds under 1% to the chance of a collision.
	tags  []byte
	rests []byte
	used  int
}

// newIDSet does not use math/rand, whose seed may be predictable under EGo.
func newIDSet() *idSet {
	var secret [8]byte
	cryptorand.Read(secret[:])
	return &idSet{multiplier: binary.LittleEndian.Uint64(secret[:]) | 1}
}

// home returns an id's table, and the slot at which probing starts.
func (s *idSet) home(id []byte) (*idTable, int) {
	hash := binary.LittleEndian.Uint64(id) * s.multiplier
	t := &s.tables[hash>>(64-tableBits)]
	slot, _ := bits.Mul64(hash<<tableBits, uint64(len(t.tags)))
	return t, int(slot)
}

// warm starts fetching an id's memory. Over a batch, the cache misses then overlap.
func (s *idSet) warm(id report.ID) {
	if t, slot := s.home(id[:]); len(t.tags) > 0 {
		s.warmth += t.tags[slot] + t.rests[slot*restSize]
	}
}

// add reports whether the id is new.
func (s *idSet) add(id report.ID) bool {
	t, slot := s.home(id[:])
	if 10*(t.used+1) > 9*len(t.tags) {
		s.grow(t)
		_, slot = s.home(id[:])
	}
	tag := max(id[restSize], 1)
	for ; t.tags[slot] != 0; slot = t.after(slot) {
		if t.tags[slot] == tag && bytes.Equal(t.rest(slot), id[:restSize]) {
			return false
		}
	}
	t.put(slot, tag, id[:restSize])
	return true
}

func (s *idSet) grow(t *idTable) {
	old := *t
	// The step varies, so that the tables are not all at their emptiest together.
	memory := slices.Grow([]byte(nil), (len(old.tags)*(120+rand.N(12))/100+4)*report.IDSize)
	slots := cap(memory) / report.IDSize
	*t = idTable{tags: memory[:slots], rests: memory[slots : slots*report.IDSize]}
	for i, tag := range old.tags {
		if tag != 0 {
			_, slot := s.home(old.rest(i))
			for t.tags[slot] != 0 {
				slot = t.after(slot)
			}
			t.put(slot, tag, old.rest(i))
		}
	}
}

func (t *idTable) after(slot int) int {
	if slot+1 == len(t.tags) {
		return 0
	}
	return slot + 1
}

func (t *idTable) rest(slot int) []byte { return t.rests[slot*restSize:][:restSize] }

func (t *idTable) put(slot int, tag byte, rest []byte) {
	t.tags[slot], t.used = tag, t.used+1
	*(*[restSize]byte)(t.rest(slot)) = [restSize]byte(rest)
}
