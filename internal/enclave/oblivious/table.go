package oblivious

import "math/bits"

// A Table is rows of Width words. A row's first two words are its tag. A row whose second word is zero is blank.
type Table struct {
	Width int
	Words []uint64
}

// Len returns the number of rows, blank ones too.
func (t Table) Len() int { return len(t.Words) / t.Width }

// Row returns a row, which shares the table's memory.
func (t Table) Row(i int) []uint64 { return t.Words[i*t.Width:][:t.Width] }

// Resize cuts the table, or adds blank rows.
func (t *Table) Resize(rows int) {
	size := rows * t.Width
	t.Words = append(t.Words, make([]uint64, max(0, size-len(t.Words)))...)[:size]
}

// Add adds a blank row, and returns it.
func (t *Table) Add() []uint64 {
	t.Words = append(t.Words, make([]uint64, t.Width)...)
	return t.Words[len(t.Words)-t.Width:]
}

// Before returns the mask of a's tag being greater than b's.
func Before(a, b []uint64) uint64 {
	_, borrow := bits.Sub64(b[1], a[1], 0)
	_, borrow = bits.Sub64(b[0], a[0], borrow)
	return -borrow
}

func swap(mask uint64, a, b []uint64) {
	b = b[:len(a)]
	for i, x := range a {
		d := (x ^ b[i]) & mask
		a[i], b[i] = x^d, b[i]^d
	}
}

// Sort puts the greatest tags first. The rows before sorted are in that order already.
func (t Table) Sort(sorted int) {
	t.sort(sorted, t.Len())
	t.Merge(sorted)
}

// Merge is Sort where the rows from middle on are in order too.
func (t Table) Merge(middle int) { t.merge(0, middle, t.Len()) }

// sort is Batcher's bitonic network.
func (t Table) sort(low, high int) {
	if high-low > 1 {
		middle := low + 1<<(bits.Len(uint(high-low-1))-1)
		t.sort(low, middle)
		t.sort(middle, high)
		t.merge(low, middle, high)
	}
}

// merge thinks of each half as filled up to a power of two, with great tags before low and small ones
// from high on. Those would never move, so their comparisons are left out.
func (t Table) merge(low, middle, high int) {
	if low == middle || middle == high {
		return
	}
	for i := range min(middle-low, high-middle) {
		a, b := t.Row(middle-1-i), t.Row(middle+i)
		swap(Before(b, a), a, b)
	}
	half := 1 << bits.Len(uint(max(middle-low, high-middle)-1))
	t.clean(middle-half, half, low, high)
	t.clean(middle, half, low, high)
}

// clean sorts size rows whose tags fall and then rise, or are a rotation of that.
func (t Table) clean(from, size, low, high int) {
	half := size / 2
	for i := max(from, low); i < min(from+half, high-half); i++ {
		a, b := t.Row(i), t.Row(i+half)
		swap(Before(b, a), a, b)
	}
	if half > 1 && from < high && from+size > low {
		t.clean(from, half, low, high)
		t.clean(from+half, half, low, high)
	}
}

// Compact moves the rows that are not blank to the front, in order, and returns how many they are. Each
// moves by the number of blanks before it, one bit of that at a time, and no two ever meet (Goodrich, 2011).
func (t Table) Compact() (rows uint64) {
	moves := make([]uint64, t.Len())
	for i := range moves {
		held := ^Zero(t.Row(i)[1])
		moves[i], rows = (uint64(i)-rows)&held, rows+held&1
	}
	for bit := range bits.Len(uint(len(moves))) {
		for i := 1 << bit; i < len(moves); i++ {
			t.move(moves, bit, i, i-1<<bit)
		}
	}
	return rows
}

// Expand is Compact backwards. It moves each row that is not blank to the place that its first word names.
// Those rows must be at the front, and their places must rise.
func (t Table) Expand() {
	moves := make([]uint64, t.Len())
	for i := range moves {
		moves[i] = (t.Row(i)[0] - uint64(i)) &^ Zero(t.Row(i)[1])
	}
	for bit := bits.Len(uint(len(moves))) - 1; bit >= 0; bit-- {
		for i := len(moves) - 1 - 1<<bit; i >= 0; i-- {
			t.move(moves, bit, i, i+1<<bit)
		}
	}
}

func (t Table) move(moves []uint64, bit, from, to int) {
	mask := -(moves[from] >> bit & 1)
	d := moves[from] & mask
	moves[from], moves[to] = moves[from]^d, moves[to]^d
	swap(mask, t.Row(from), t.Row(to))
}
