package demand_test

import (
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/pawpaw-fa/pawpaw/internal/server/demand"
)

func flags(reports []uint64) (text string) {
	for _, usual := range usuals(reports) {
		text += string(".x"[min(usual, 1)])
	}
	return text
}

func TestWhichWindowsAreLow(t *testing.T) {
	for want, reports := range map[string][]uint64{
		"..xxxxx..xxxxx": {300, 300, 0, 0, 0, 0, 0, 300, 290, 40, 0, 0, 0, 100},
		".xxx":           {1000, 0, 0, 0},
		".....":          {0, 3, 40, 900, 20000},
		"......":         {9, 0, 12, 1, 8, 0},
		"...x.":          {1000, 1000, 510, 490, 1000},
		"........":       {1000, 1000, 1000, 9000, 1000, 1000, 1000, 1000},
	} {
		if got := flags(reports); got != want {
			t.Errorf("%v gives %s, want %s", reports, got, want)
		}
	}
	lasting := func(n uint64) []uint64 { return usuals(append([]uint64{1000}, slices.Repeat([]uint64{n}, 60)...)) }
	if shrunk, silent := lasting(200), lasting(0); shrunk[28] != 1000 || shrunk[29] != 0 || silent[60] != 1000 {
		t.Errorf("a smaller fleet must become usual, and silence never: %v, %v", shrunk, silent)
	}
}

func TestChanceRaisesAlmostNoFlag(t *testing.T) {
	rng, raised := rand.New(rand.NewPCG(5, 6)), 0
	for _, mean := range []float64{1, 5, 15, 30, 60, 200} {
		reports := make([]uint64, 5000)
		for i := range reports {
			for at := rng.ExpFloat64(); at < mean; at += rng.ExpFloat64() {
				reports[i]++
			}
		}
		raised += len(slices.DeleteFunc(usuals(reports), func(usual uint64) bool { return usual == 0 }))
	}
	if t.Logf("%d of 30,000 windows", raised); raised > 3 {
		t.Error("that is too many")
	}
}

func usuals(reports []uint64) (all []uint64) {
	var b demand.Baseline
	for _, n := range reports {
		all = append(all, b.Judge(n))
	}
	return all
}
