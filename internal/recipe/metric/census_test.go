package metric

import (
	"fmt"
	"math/rand/v2"
	"runtime"
	"testing"

	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	planv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/plan/v1"
	recipev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/recipe/v1"
)

func TestAProfileHoldsNoMoreThanItSays(t *testing.T) {
	const rows, mostNeed = 20_000, 1 << 19
	c := pawtest.Must(New(&recipev1.Recipe{
		Profile: recipev1.Profile_PROFILE_ALONE, MaxKeysPerDevice: 4, MaxRowsPerKey: 2, SampleRate: 1, MaxKeyBytes: 4000,
		Dimensions: []*recipev1.Dimension{{Column: "k"}}, Metrics: []*recipev1.Metric{{Aggregation: kindMean, Column: "x"}},
	}, &planv1.Privacy{Model: planv1.Model_MODEL_NO_DP, Releases: 1, LastShare: 1}))
	all := make([][]value.Value, rows)
	for i := range all {
		all[i] = []value.Value{value.Text(fmt.Sprintf("%500d", i)), value.Int(int64(i))}
	}
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	e := c.NewEncoder(rand.New(rand.NewPCG(1, 1)))
	for i, row := range all {
		if e.Add(row); e.Held() > e.Need(i+1) {
			t.Fatalf("after %d rows it holds %d bytes, and needs %d", i+1, e.Held(), e.Need(i+1))
		}
	}
	_, _, err := e.Payload(t.Context())
	runtime.ReadMemStats(&after)
	if took, said := int64(after.TotalAlloc-before.TotalAlloc), e.Held()+e.ToFinish(); err != nil || took > said*5/4 || e.Need(rows) > mostNeed {
		t.Errorf("it allocated %d bytes, said %d and needs %d: %v", took, said, e.Need(rows), err)
	}
}
