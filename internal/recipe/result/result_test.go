package result_test

import (
	"math"
	"testing"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/result"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
	planv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/plan/v1"
	recipev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/recipe/v1"
)

func row(key string, low, high float64) *analystv1.Row {
	return &analystv1.Row{Key: []*recipev1.Value{value.Text(key).Proto()}, Estimates: []*analystv1.Estimate{{Value: (low + high) / 2, Low: low, High: high}}}
}

func TestAnAlertNeedsTheWholeInterval(t *testing.T) {
	r := &analystv1.Result{Dimensions: []string{"k"}, Estimates: []string{"x"},
		Rows: []*analystv1.Row{row("low", 1, 2), row("wide", 5, 100), row("high", 11, 12), row("edge", 10, 11), row("null", math.NaN(), math.NaN())}}
	for _, c := range []struct {
		below        bool
		keys         []string
		state, worst string
	}{
		{false, []string{"low", "wide", "high"}, "FIRING", "high"},
		{false, []string{"low", "wide"}, "UNCLEAR", "wide"},
		{false, []string{"edge"}, "UNCLEAR", "edge"},
		{false, []string{"low"}, "QUIET", "low"},
		{true, []string{"low", "wide"}, "FIRING", "low"},
		{true, []string{"high", "edge"}, "QUIET", "edge"},
		{true, []string{"null", "absent"}, "NO_DATA", ""},
	} {
		got := result.Judge(&analystv1.Alert{Column: "x", Limit: 10, Below: c.below, Where: []*analystv1.Filter{{Dimension: "k", AnyOf: c.keys}}}, r)
		if got.GetState().String() != "ALERT_STATE_"+c.state || c.worst != "" && got.GetWorst().GetKey()[0].GetText() != c.worst {
			t.Errorf("%+v: got %v", c, got)
		}
	}
}

func TestAnAlertReadsOnlyTheNewestWindow(t *testing.T) {
	noon := pawtest.NewClock().Now()
	r := &analystv1.Result{Dimensions: []string{result.WindowColumn}, Estimates: []string{"x"},
		Rows:     []*analystv1.Row{row("2026-03-03T12:00:00Z", 20, 30), row("2026-03-04T12:00:00Z", 1, 2)},
		Releases: []*analystv1.Release{{WindowStart: timestamppb.New(noon.AddDate(0, 0, -1))}, {WindowStart: timestamppb.New(noon)}}}
	if got := result.Judge(&analystv1.Alert{Column: "x", Limit: 10}, r); got.GetState() != analystv1.AlertState_ALERT_STATE_QUIET {
		t.Errorf("got %v", got)
	}
}

// A release's share of the budget is inversely proportional to the variance of its noise.
func TestBudgetUsedAgreesWithTheNoise(t *testing.T) {
	p := pawtest.Must(plan.New(&planv1.Plan{Version: plan.Version, Shape: &planv1.Shape{DomainSize: 1, MaxKeys: 1},
		Privacy: &planv1.Privacy{Model: planv1.Model_MODEL_CENTRAL_DP, Epsilon: 1, Delta: 1e-8, Releases: 4, LastShare: 0.4}}))
	early, last := math.Pow(p.NoiseOf(plan.Gaussian, 1, false).DeviceSigma, -2), math.Pow(p.NoiseOf(plan.Gaussian, 4, true).DeviceSigma, -2)
	all, old, now := 3*early+last, plan.FirstGaussian, p.Mechanism()
	for i, pair := range [][2]float64{
		{result.BudgetUsed(p, now, 0, false), 0}, {result.BudgetUsed(p, now, 2, false), 2 * early / all}, {result.BudgetUsed(p, now, 1, true), 1},
		{result.BudgetUsed(p, old, 1, true), last / all}, {result.BudgetUsed(p, old, 3, true), (2*early + last) / all}, {result.BudgetUsed(p, old, 4, true), 1},
	} {
		if math.Abs(pair[0]-pair[1]) > 1e-9 {
			t.Errorf("case %d: got %g, want %g", i, pair[0], pair[1])
		}
	}
}
