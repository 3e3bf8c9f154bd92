package metric

import (
	"math"
	"math/rand/v2"
	"testing"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/plaintext"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	planv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/plan/v1"
	recipev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/recipe/v1"
)

func TestStreamedRowsAreKeptUniformly(t *testing.T) {
	const keys, rowsPerKey, trials = 5, 4, 4000
	c := pawtest.Must(New(&recipev1.Recipe{
		MaxKeysPerDevice: 2, MaxRowsPerKey: 2, SampleRate: 1, MaxKeyBytes: 8,
		Dimensions: []*recipev1.Dimension{{Column: "k"}},
		Metrics:    []*recipev1.Metric{{Aggregation: kindQuantile, Column: "x"}},
		Bounds:     []*recipev1.Bounds{{Column: "x", High: rowsPerKey}},
		Quantiles:  &recipev1.Quantiles{At: []float64{0.5}, FlatBuckets: rowsPerKey},
	}, &planv1.Privacy{Model: planv1.Model_MODEL_NO_DP, Releases: 1, LastShare: 1}))
	type row struct {
		key  string
		slot uint32
	}
	kept, rng := map[row]float64{}, rand.New(rand.NewPCG(1, 1))
	for range trials {
		e := c.NewEncoder(rng)
		for i := range int64(keys * rowsPerKey) {
			e.Add([]value.Value{value.Int(i % keys), value.Real(float64(i/keys) + 0.5)})
		}
		payload, losses, err := e.Payload(t.Context())
		if want := (Losses{Rows: 20, OverMaxKeys: 12, OverMaxRows: 4}); err != nil || losses != want || e.Held() > e.Need(20) {
			t.Fatalf("got %+v, %v, and %d of %d bytes; want %+v", losses, err, e.Held(), e.Need(20), want)
		}
		for _, entry := range pawtest.Must(plaintext.Unmarshal(c.Plan, payload)) {
			for _, cell := range entry.Blocks[0] {
				kept[row{entry.Key, cell.Slot}] += float64(cell.Value)
			}
		}
	}
	const chance = 0.2
	for key := range int64(keys) {
		for slot := range uint32(rowsPerKey) {
			if n := kept[row{value.Key(value.Int(key)), slot}]; math.Abs(n-trials*chance) > 4*math.Sqrt(trials*chance*(1-chance)) {
				t.Errorf("row %d of key %d was kept %g times in %d", slot, key, n, trials)
			}
		}
	}
}
