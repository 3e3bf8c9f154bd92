package plan

import (
	"errors"
	"testing"

	planv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/plan/v1"
)

// A device charges its budget the plan's ε, so an analyst must not get more by making reports heavy.
func TestTheSizeOfSnapshotsNeverCostsMoreThanThePlansEpsilon(t *testing.T) {
	var light, heavy, refused int
	for _, epsilon := range []float64{MinEpsilon, 0.1, 1, 10} {
		for keys := uint32(1); keys < 2000; keys *= 3 {
			p, err := New(&planv1.Plan{
				Version: Version,
				Shape:   &planv1.Shape{MaxKeyBytes: 128, MaxKeys: keys, Blocks: []*planv1.Block{{Slots: 100, Norm: 100, SlotBound: 1, Weight: 1}}},
				Privacy: &planv1.Privacy{Model: planv1.Model_MODEL_CENTRAL_DP, Epsilon: epsilon, Delta: 1e-8, Releases: 1, LastShare: 1},
			})
			if errors.Is(err, ErrReportTooLarge) {
				refused++
				continue
			} else if err != nil {
				t.Fatal(err)
			}
			switch share := 256 * p.Weights().Report / p.FirstRoom() / min(1, epsilon); {
			case share > 1+1e-9, share > 1.0/32+1e-9 && p.FirstRoom() < usualFirstRoom:
				t.Errorf("with %d keys at epsilon %g, sizes cost %g of it", keys, epsilon, share)
			case p.FirstRoom() > usualFirstRoom:
				heavy++
			default:
				light++
			}
		}
	}
	if light == 0 || heavy == 0 || refused == 0 {
		t.Errorf("the plans were %d light, %d heavy and %d refused", light, heavy, refused)
	}
}
