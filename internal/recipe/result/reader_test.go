package result

import (
	"errors"
	"testing"

	"github.com/pawpaw-fa/pawpaw/internal/recipe/metric"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	planv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/plan/v1"
	recipev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/recipe/v1"
)

func TestAViewCannotGrowWithoutLimit(t *testing.T) {
	c := pawtest.Must(metric.New(&recipev1.Recipe{
		MaxKeysPerDevice: 1, MaxRowsPerKey: 1, SampleRate: 1, MaxKeyBytes: 16, Dimensions: []*recipev1.Dimension{{Column: "k"}},
		Metrics: []*recipev1.Metric{{Aggregation: recipev1.Aggregation_AGGREGATION_QUANTILE, Column: "x"}},
		Bounds:  []*recipev1.Bounds{{Column: "x", High: 1}}, Quantiles: &recipev1.Quantiles{At: []float64{0.5}},
	}, &planv1.Privacy{Model: planv1.Model_MODEL_NO_DP, Releases: 1, LastShare: 1}))
	view := metric.View{Rollup: []string{"k", "K", "k"}}
	for i := range metric.MaxQuantiles {
		view.Quantiles = append(view.Quantiles, float64(i)/metric.MaxQuantiles)
	}
	r := pawtest.Must(NewReader(c, view, true, ""))
	if len(r.view.Rollup) != 1 {
		t.Errorf("it adds up over %q", r.view.Rollup)
	}
	release := &planv1.Histogram{Number: 1, Last: true}
	pawtest.OK(t, r.Add(c, release))
	r.rows = make([]metric.Row, 50_000) // as from many windows
	if err := r.Add(c, release); !errors.Is(err, metric.ErrViewTooLarge) {
		t.Errorf("ten million quantiles give %v", err)
	}
}
