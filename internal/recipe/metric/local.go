package metric

import (
	"context"
	"math/rand/v2"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/plaintext"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/privacy/ondevice"
	planv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/plan/v1"
)

// local is the scheme of localDP. The report is one key with a slot for each
// category, and is private before it leaves the device.
type local struct {
	*categories
	// slots counts the categories. The last is "no data", so an empty report is randomised too.
	slots    int
	response ondevice.Response
}

func newLocal(s *spec) (*local, error) {
	l := &local{categories: newCategories(s, 1/float64(s.maxKeys))}
	if l.cells > plan.MaxCells/s.keys.size {
		return nil, s.explain(plan.ErrReportTooLarge)
	}
	l.slots = s.keys.size*l.cells + 1
	l.response = ondevice.BestResponse(s.privacy.GetEpsilon(), l.slots)
	return l, nil
}

func (l *local) shape() *planv1.Shape {
	block := &planv1.Block{Slots: uint32(l.slots), Norm: 1, SlotBound: 1, Weight: 1}
	if l.response.Unary {
		block.Norm = uint64(l.slots)
	}
	return &planv1.Shape{DomainSize: 1, MaxKeys: 1, Blocks: []*planv1.Block{block}}
}

func (l *local) encode(_ context.Context, groups []*group, rng *rand.Rand) []plaintext.Entry {
	truth := l.slots - 1
	if key, cell, ok := l.pick(groups, rng); ok {
		truth = int(plan.KeyIndex(key))*l.cells + cell
	}
	// Comparing with <= rounds the chance of a false answer up, so it never becomes zero.
	var cells []plaintext.Cell
	switch {
	case l.response.Unary:
		for slot := range l.slots {
			if u := rng.Float64(); slot == truth && u < l.response.P || slot != truth && u <= l.response.Q {
				cells = append(cells, plaintext.Cell{Slot: uint32(slot), Value: 1})
			}
		}
	case rng.Float64() <= l.response.Q*float64(l.slots-1):
		cells = []plaintext.Cell{{Slot: uint32((truth + 1 + rng.IntN(l.slots-1)) % l.slots), Value: 1}}
	default:
		cells = []plaintext.Cell{{Slot: uint32(truth), Value: 1}}
	}
	return []plaintext.Entry{{Key: plan.DeclaredKey(0), Blocks: [][]plaintext.Cell{cells}}}
}

// noise sums each report's variance. Unary bits are independent; a k-ary report
// supports exactly one category, which makes the counts covary.
func (l *local) noise(reports float64) cellNoise {
	p, q := l.response.P, l.response.Q
	return cellNoise{variance: func(w weighted) float64 {
		if l.response.Unary {
			return (reports*q*(1-q)*w.squares + (p*(1-p)-q*(1-q))*w.deviceSquares) / square(p-q)
		}
		return reports*(q*w.squares-square(q*w.weights))/square(p-q) + ((1-p+q)*w.deviceSquares-2*q*w.weights*w.deviceWeights)/(p-q)
	}}
}

func (l *local) decode(h *planv1.Histogram, _ plan.Noise, emit func(string, subtotal) error) error {
	for _, b := range h.GetBuckets() {
		sums, err := splitSums(b, l.shape().GetBlocks())
		if err != nil {
			return err
		}
		// The bucket's own count leaves out any report that broke its bounds.
		reports, cells := float64(b.GetDevices()), floats(sums[0])
		for i, supporters := range cells {
			cells[i] = l.response.Debias(supporters, reports)
		}
		noise := l.noise(reports)
		for key := range l.keys.size {
			if err := emit(plan.DeclaredKey(key), l.subtotal(cells[key*l.cells:][:l.cells], &noise)); err != nil {
				return err
			}
		}
	}
	return nil
}

func (l *local) predict(_ plan.Noise, reports float64) []precision {
	return l.categories.predict(l.noise(reports))
}
