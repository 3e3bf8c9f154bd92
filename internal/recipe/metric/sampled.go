package metric

import (
	"context"
	"encoding/binary"
	"math/rand/v2"
	"slices"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/plaintext"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/privacy"
	planv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/plan/v1"
)

// cellBytes is the length of the cell number that ends an open key.
const cellBytes = 4

// sampled is the scheme of sampleAndThreshold. Each category is a key of its
// own, so that the enclave thresholds every count that it releases.
type sampled struct{ *categories }

func newSampled(s *spec) (sampled, error) {
	c := sampled{newCategories(s, privacy.SampleRate(s.privacy.GetEpsilon()))}
	if s.keys.declared() && c.cells > plan.MaxCells/s.keys.size {
		return c, s.explain(plan.ErrTooManyCells)
	}
	return c, nil
}

func (s sampled) shape() *planv1.Shape {
	if s.keys.declared() {
		return &planv1.Shape{DomainSize: uint32(s.keys.size * s.cells), MaxKeys: 1}
	}
	return &planv1.Shape{MaxKeyBytes: uint32(s.keys.maxBytes + cellBytes), MaxKeys: 1}
}

// encode tosses the coin. The loser's report is empty, and is sent all the same.
func (s sampled) encode(_ context.Context, groups []*group, rng *rand.Rand) []plaintext.Entry {
	key, cell, ok := s.pick(groups, rng)
	switch {
	case !ok || rng.Float64() >= s.keyChance:
		return nil
	case s.keys.declared():
		return []plaintext.Entry{{Key: plan.DeclaredKey(int(plan.KeyIndex(key))*s.cells + cell)}}
	default:
		return []plaintext.Entry{{Key: string(binary.BigEndian.AppendUint32([]byte(key), uint32(cell)))}}
	}
}

func (s sampled) split(category []byte) (key string, cell int, ok bool) {
	if len(category) < cellBytes {
		return "", 0, false
	}
	end := len(category) - cellBytes
	n := int64(binary.BigEndian.Uint32(category[end:]))
	if s.keys.declared() {
		return plan.DeclaredKey(int(n / int64(s.cells))), int(n % int64(s.cells)), true
	}
	return string(category[:end]), int(n), n < int64(s.cells)
}

func sampledNoise(n plan.Noise) cellNoise {
	return cellNoise{variance: func(weighted) float64 { return 0 }, hidden: float64(n.Threshold)}
}

func (s sampled) decode(h *planv1.Histogram, noise plan.Noise, emit func(string, subtotal) error) error {
	counts := map[string][]float64{}
	for _, b := range h.GetBuckets() {
		if key, cell, ok := s.split(b.GetKey()); ok {
			if counts[key] == nil {
				counts[key] = make([]float64, s.cells)
			}
			counts[key][cell] = float64(b.GetDevices())
		}
	}
	shared := sampledNoise(noise)
	for key, cells := range counts {
		if err := emit(key, s.subtotal(cells, &shared)); err != nil {
			return err
		}
	}
	return nil
}

func (s sampled) predict(noise plan.Noise, _ float64) []precision {
	return s.categories.predict(sampledNoise(noise))
}

// fullestCell returns the chance that a device adds to its key's fullest cell,
// if the values are spread evenly. A key appears once one cell passes the threshold.
func (s sampled) fullestCell() float64 { return slices.Max(s.expect(1, cellNoise{})) }
