package metric

import (
	"maps"
	"math"
	"slices"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	planv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/plan/v1"
)

// Cutoff is the range that a release found for a column with no bounds. A device whose
// total for a key is outside it is missing. Both ends are zero if too few devices had a value.
type Cutoff struct {
	Column    string
	Low, High float64
}

// A cut is how many rungs of each side are added up.
type cut [2]int

func (c cut) bounds() (low, high float64) {
	if c == (cut{}) {
		return 0, 0
	}
	return -sides[1].point(c[1] - 1), sides[0].point(c[0] - 1)
}

// A search looks for one column's cut in a release. All keys share it, so that small ones have one, and their sums can be compared.
type search struct {
	noise plan.BlockNoise
	// tries is how many slots and pooled slots there are.
	tries float64
	// pooled adds up the keys' slots, each weighted by its devices, since those with few have mostly noise.
	pooled  []float64
	squares float64
	// A key with large values can be too small to show in the pool. These are the highest
	// anchor of any key on each side, and the cut of the first key that has it.
	anchors, own cut
}

func (s *search) add(slots []float64, weight float64) {
	for i, x := range slots {
		s.pooled[i] += weight * x
	}
	s.squares += weight * weight
	for side, l := range sides {
		if at := anchor(l.of(slots), alarm(s.noise, 1, s.tries)); at > s.anchors[side] {
			s.anchors[side], s.own[side] = at, climb(l.of(slots), at, s.noise.Sigma)
		}
	}
}

func (s *search) cut() (c cut) {
	sigma := s.noise.Sigma * math.Sqrt(s.squares)
	for side, l := range sides {
		rungs := l.of(s.pooled)
		c[side] = max(s.own[side], climb(rungs, max(s.anchors[side], anchor(rungs, alarm(s.noise, s.squares, s.tries))), sigma))
	}
	// Below the higher side's cut a false alarm does little harm, so the other needs less proof: a few refunds
	// among the purchases are still counted. Up to an eighth of that cut they add next to no noise, and need none.
	if top := max(c[0], c[1]); top > 0 {
		for side, l := range sides {
			rungs := l.of(s.pooled)[:top]
			c[side] = max(c[side], top-3, 1, climb(rungs, anchor(rungs, 4.5*sigma), sigma))
		}
	}
	return c
}

// findCuts reads each column's cut from the noisy sums.
func (a *additive) findCuts(h *planv1.Histogram, blocks []*planv1.Block, noise plan.Noise) (map[ref]cut, error) {
	if len(a.unbounded) == 0 || noise.DeviceSigma == 0 {
		return nil, nil
	}
	searches, most := map[ref]*search{}, int64(1)
	for r := range a.unbounded {
		slots := int(blocks[r-1].GetSlots())
		tries := float64(slots * (len(h.GetBuckets()) + 1) * len(a.unbounded))
		searches[r] = &search{noise: noise.Blocks[r-1], tries: tries, pooled: make([]float64, slots), anchors: cut{-1, -1}}
	}
	for _, b := range h.GetBuckets() {
		most = max(most, b.GetDevices())
	}
	for _, b := range h.GetBuckets() {
		sums, err := splitSums(b, blocks)
		if err != nil {
			return nil, err
		}
		for r, s := range searches {
			s.add(floats(sums[r-1]), max(float64(b.GetDevices()), 0)/float64(most))
		}
	}
	cuts := map[ref]cut{}
	for r, s := range searches {
		cuts[r] = s.cut()
	}
	return cuts, nil
}

func (a *additive) cutoffs(cuts map[ref]cut) (list []Cutoff) {
	for _, r := range slices.Sorted(maps.Keys(cuts)) {
		low, high := cuts[r].bounds()
		list = append(list, Cutoff{a.unbounded[r], low, high})
	}
	return list
}
