package enclave

import (
	"crypto/sha256"
	"encoding/binary"
	"math"
	"math/bits"

	o "github.com/pawpaw-fa/pawpaw/internal/enclave/oblivious"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
)

// A histogram is two tables. Every report adds the same number of rows to the end of each, blank where it has
// nothing to say. Folding sorts them by tag, adds up the rows that share one, and moves the blanks to the end.
//
//	a row of keys:  tag, the device count and each single total, the key's length and bytes
//	a row of cells: tag, the sum in one slot of a key's other blocks
//
// A tag is 96 bits of the key's hash, and then the complement of a number: 0 for the key, and 1 and up for its cells.
// So each key sorts just before its cells. A sum is two words, the low one first.
type histogram struct {
	plan *plan.Plan
	plan.Layout
	rows
	// salt is secret, so nobody can choose keys that collide. Two of 100 million do with chance 1e-13.
	salt []byte
	// exposed allows short cuts that show what reports hold. A server sets it only for a plan that is not Oblivious.
	exposed bool
}

type rows struct{ keys, cells sums }

const numberMask = math.MaxUint32

func newHistogram(p *plan.Plan, secret []byte, exposed bool) *histogram {
	h := &histogram{plan: p, Layout: p.Layout(), salt: derive(secret, nil, "key hash"), exposed: exposed}
	if h.rows = h.newRows(); exposed {
		h.keys.places, h.cells.places = map[[2]uint64]int{}, map[[2]uint64]int{}
	}
	return h
}

func (h *histogram) newRows() rows {
	return rows{
		sums{Table: o.Table{Width: h.KeyWords()}, each: h.Totals, perReport: h.Keys},
		sums{Table: o.Table{Width: plan.CellWords}, each: 1, perReport: h.Cells},
	}
}

func (h *histogram) textOf(key []uint64) []uint64 { return key[len(key)-h.Text:] }

// tag sets the tag of a key's row from its text.
func (h *histogram) tag(key []uint64) {
	digest := sha256.Sum256(appendWords(append(make([]byte, 0, 192), h.salt...), h.textOf(key)))
	key[0], key[1] = binary.LittleEndian.Uint64(digest[:]), binary.LittleEndian.Uint64(digest[8:])|numberMask
}

// row adds a row for a key that is no secret.
func (h *histogram) row(keys *o.Table, key string) []uint64 {
	row := keys.Add()
	text := h.textOf(row)
	text[0] = uint64(len(key))
	for i := range len(key) {
		text[1+i/8] |= uint64(key[i]) << (i % 8 * 8)
	}
	h.tag(row)
	return row
}

// put sets one slot of a key's block: in the key's own row, or in a new row of cells, which is blank under a false mask.
func (h *histogram) put(key []uint64, cells *sums, block int, slot, held, low, high uint64) {
	if at := h.Places[block]; at.Total {
		key[2+2*at.Index], key[3+2*at.Index] = low, high
	} else {
		cells.Words = append(cells.Words, key[0]&held, (key[1]-1-uint64(at.Index)-slot)&held, low, high)
	}
}

// add adds the rows of some reports.
func (h *histogram) add(r rows, reports int) {
	h.keys.add(r.keys.Table, reports*h.Keys)
	h.cells.add(r.cells.Table, reports*h.Cells)
}

// sums is a table in which each tag is followed by some sums.
type sums struct {
	o.Table
	each, perReport int
	// most is a bound on the rows that the host may know. Unless the histogram is exposed, it is their number.
	most int
	// sorted counts the rows at the front that are in order.
	sorted int
	// places is set in an exposed histogram, where it finds a tag's one row.
	places map[[2]uint64]int
}

func (t *sums) add(from o.Table, most int) {
	if t.most += most; t.places == nil {
		t.Words = append(t.Words, from.Words...)
		return
	}
	for i := range from.Len() {
		row := from.Row(i)
		if at, ok := t.places[[2]uint64(row)]; ok {
			t.addRow(o.True, t.Row(at), row)
		} else if row[1] != 0 {
			t.places[[2]uint64(row)] = t.Len()
			t.Words = append(t.Words, row...)
		}
	}
}

// addSorted saves the next fold from sorting rows that are in order.
func (t *sums) addSorted(from o.Table, most int) {
	inOrder := t.places == nil && t.sorted == t.Len()
	if t.add(from, most); inOrder {
		t.Merge(t.sorted)
		t.sorted = t.Len()
	}
}

func (t *sums) addRow(mask uint64, to, from []uint64) {
	for i := 2; i < 2+2*t.each; i += 2 {
		addWide(to[i:], from[i]&mask, from[i+1]&mask)
	}
}

func addWide(sum []uint64, low, high uint64) {
	low, carry := bits.Add64(sum[0], low, 0)
	sum[0], sum[1] = low, sum[1]+high+carry
}

// fold leaves one row for each tag, at the front, and returns how many those are. The table keeps its length.
func (t *sums) fold() uint64 {
	if t.places != nil {
		return uint64(t.Len())
	}
	t.Sort(t.sorted)
	t.sorted = t.Len()
	for i := 1; i < t.Len(); i++ {
		a, b := t.Row(i-1), t.Row(i)
		same := o.Zero(a[0] ^ b[0] | (a[1] ^ b[1]))
		t.addRow(same, b, a)
		o.Keep(^same, a)
	}
	return t.Compact()
}

// cut drops the blank rows of a folded table past some number, which must be enough for the others.
func (t *sums) cut(rows int) {
	if t.most = rows; t.places == nil {
		t.Resize(rows)
		t.sorted = rows
	}
}

func appendWords(b []byte, words []uint64) []byte {
	for _, word := range words {
		b = binary.LittleEndian.AppendUint64(b, word)
	}
	return b
}
