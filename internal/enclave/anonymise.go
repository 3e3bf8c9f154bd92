package enclave

import (
	"encoding/binary"
	"slices"

	o "github.com/pawpaw-fa/pawpaw/internal/enclave/oblivious"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
)

// candidates returns a folded copy of the histogram, with a row for each declared key.
// Empty buckets get noise too: otherwise a row's presence would reveal a device.
func (h *histogram) candidates() rows {
	c := h.rows
	c.keys.Words, c.cells.Words, c.keys.places, c.cells.places = slices.Clone(c.keys.Words), slices.Clone(c.cells.Words), nil, nil
	domain := int(h.plan.Shape.GetDomainSize())
	for i := range domain {
		h.row(&c.keys.Table, plan.DeclaredKey(i))
	}
	c.cells.Sort(c.cells.sorted)
	if domain == 0 {
		c.keys.Sort(c.keys.sorted)
	} else {
		c.keys.fold()
		c.keys.cut(domain)
	}
	return c
}

// choose adds noise to the single totals, and leaves in keys only those that are released: at most places of
// them, and then blanks. It returns how many passed the threshold, which is a secret even though it is noisy.
func (h *histogram) choose(keys *o.Table, noise *source, places int) (passed uint64) {
	// If open keys outgrow the release, the largest stay. That reads noisy counts only.
	ranks := o.Table{Width: 2, Words: make([]uint64, 0, 2*keys.Len())}
	for i := range keys.Len() {
		key, level := keys.Row(i), noise.level()
		addNoise(key[2:], noise.draw(deviceCount, 1, level))
		for block, at := range h.Places {
			if at.Total {
				addNoise(key[2+2*at.Index:], noise.draw(block, h.plan.Shape.GetBlocks()[block].GetSlotBound(), level))
			}
		}
		passes := ^o.Zero(key[1])
		if noise.Threshold > 0 {
			passes &^= o.LessSigned(int64(key[2]), noise.Threshold)
		}
		o.Keep(passes, key)
		passed += passes & 1
		ranks.Words = append(ranks.Words, key[2], key[0])
	}
	if places < keys.Len() {
		ranks.Sort(0)
		for i := range keys.Len() {
			key := keys.Row(i)
			o.Keep(o.Before([]uint64{key[2], key[0]}, ranks.Row(places)), key)
		}
	}
	if keys.Compact(); h.exposed {
		places = min(places, int(passed))
	}
	keys.Resize(places)
	return passed
}

func addNoise(sum []uint64, z int64) { addWide(sum, uint64(z), uint64(z>>63)) }

// spread returns a row for every slot of some keys, in order, with its sum in the last two words.
func (h *histogram) spread(keys, cells o.Table) o.Table {
	t := o.Table{Width: plan.CellWords, Words: slices.Clone(cells.Words)}
	for i := range keys.Len() {
		copy(t.Add(), keys.Row(i)[:2])
	}
	t.Merge(cells.Len())
	// Each cell of these keys now follows its key, so it can learn its place.
	var owner [2]uint64
	var seen uint64
	for i := range t.Len() {
		row := t.Row(i)
		number := ^row[1] & numberMask
		isKey := o.Zero(number)
		owner, seen = [2]uint64{o.Pick(isKey, row[0], owner[0]), o.Pick(isKey, row[1], owner[1])}, seen+isKey&1
		owned := o.Zero(row[0]^owner[0]|(row[1]|numberMask^owner[1])) &^ isKey
		row[0] = (seen-1)*uint64(h.Slots) + number - 1
		o.Keep(owned, row)
	}
	t.Compact()
	t.Resize(keys.Len() * h.Slots)
	t.Expand()
	return t
}

// appendRelease appends the body of a release, with fresh noise. It uses up the keys of c.
func (h *histogram) appendRelease(b []byte, c rows, f form, noise *source) []byte {
	passed := h.choose(&c.keys.Table, noise, f.places)
	b = appendWords(b, []uint64{f.reports, passed, uint64(h.Text), uint64(f.sumBytes)})
	// Spreading all the slots at once could take gigabytes.
	together := max(1, max(c.cells.Len(), 1<<16)/max(1, h.Slots))
	for words := range slices.Chunk(c.keys.Words, together*c.keys.Width) {
		keys, slots := o.Table{Width: c.keys.Width, Words: words}, o.Table{}
		if h.Slots > 0 {
			slots = h.spread(keys, c.cells.Table)
		}
		for i := range keys.Len() {
			key := keys.Row(i)
			b = appendWords(binary.LittleEndian.AppendUint64(b, key[2]), h.textOf(key))
			for block, at := range h.Places {
				if at.Total {
					b = appendSum(b, key[2+2*at.Index:], f.widths[block])
					continue
				}
				shape := h.plan.Shape.GetBlocks()[block]
				for slot := range int(shape.GetSlots()) {
					sum := slots.Row(i*h.Slots + at.Index + slot)[2:]
					if shape.GetPresence() {
						sum[0], sum[1] = (^o.Zero(sum[0]|sum[1])&^uint64(int64(sum[1])>>63)^noise.flip(block))&1, 0
					} else {
						addNoise(sum, noise.draw(block, shape.GetSlotBound(), 0))
					}
					b = appendSum(b, sum, f.widths[block])
				}
			}
		}
	}
	return b
}

// appendSum appends a zigzag varint that is filled up to a width.
func appendSum(b []byte, sum []uint64, width int) []byte {
	sign := uint64(int64(sum[1]) >> 63)
	high, low := (sum[1]<<1|sum[0]>>63)^sign, sum[0]<<1^sign
	for range width - 1 {
		b = append(b, byte(low)|0x80)
		high, low = high>>7, low>>7|high<<57
	}
	return append(b, byte(low)&0x7f)
}
