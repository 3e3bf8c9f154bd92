package oblivious_test

import (
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/pawpaw-fa/pawpaw/internal/enclave/oblivious"
)

func tableOf(rows [][]uint64) oblivious.Table {
	return oblivious.Table{Width: 3, Words: slices.Concat(rows...)}
}

func descending(a, b []uint64) int { return slices.Compare(b, a) }

func TestSortAgreesWithAPlainSortAtEveryLength(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 2))
	for n := range 70 {
		for sorted := range n + 1 {
			// Few values, so that tags tie in one word and in both. The third word must travel with its tag.
			rows, values := make([][]uint64, n), 2+rng.Uint64N(9)
			for i := range rows {
				high, low := rng.Uint64N(values)<<60, rng.Uint64N(values)<<60
				rows[i] = []uint64{high, low, high ^ low>>8}
			}
			slices.SortFunc(rows[:sorted], descending)
			table := tableOf(rows)
			table.Sort(sorted)
			if slices.SortFunc(rows, descending); !slices.Equal(table.Words, tableOf(rows).Words) {
				t.Fatalf("%d rows, of which %d were in order, became %x", n, sorted, table.Words)
			}
		}
	}
}

func TestCompactKeepsTheOrderAndExpandUndoesIt(t *testing.T) {
	rng := rand.New(rand.NewPCG(3, 4))
	for trial := range 3000 {
		rows, share := make([][]uint64, trial%150), rng.Float64()
		var held [][]uint64
		for i := range rows {
			if rows[i] = make([]uint64, 3); rng.Float64() < share {
				rows[i] = []uint64{uint64(i), 1 + rng.Uint64N(9), rng.Uint64()}
				held = append(held, rows[i])
			}
		}
		table, want := tableOf(rows), tableOf(held)
		want.Resize(len(rows))
		if n := table.Compact(); n != uint64(len(held)) || !slices.Equal(table.Words, want.Words) {
			t.Fatalf("%v became %v, with %d rows", rows, table.Words, n)
		}
		if table.Expand(); !slices.Equal(table.Words, tableOf(rows).Words) {
			t.Fatalf("%v came back as %v", rows, table.Words)
		}
	}
}
