package metric

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/plaintext"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	planv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/plan/v1"
	recipev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/recipe/v1"
)

// Package audit tests results, through the enclave. These tests are of plans that no query file gives.

// samples has a codec of each model, with every aggregation that the model allows.
func samples() (codecs []*Codec) {
	for _, privacy := range []*planv1.Privacy{
		{Model: planv1.Model_MODEL_CENTRAL_DP, Epsilon: 1, Delta: 1e-8},
		{Model: planv1.Model_MODEL_NO_DP},
		{Model: planv1.Model_MODEL_LOCAL_DP, Epsilon: 1},
		{Model: planv1.Model_MODEL_SAMPLE_AND_THRESHOLD, Epsilon: 1, Delta: 1e-8},
		{Model: planv1.Model_MODEL_DISTRIBUTED_DP, Epsilon: 1, MinReports: 10},
	} {
		privacy.Releases, privacy.LastShare = 1, 1
		recipe := &recipev1.Recipe{
			MaxKeysPerDevice: 1, MaxRowsPerKey: 1, SampleRate: 1,
			Dimensions: []*recipev1.Dimension{{Column: "k", Range: &recipev1.Range{To: 2}}},
			Bounds:     []*recipev1.Bounds{{Column: "x", High: 10}},
			Quantiles:  &recipev1.Quantiles{At: []float64{0.5, 0.999}, FlatBuckets: 4, HistogramBuckets: 5},
		}
		if restricted[privacy.GetModel()].needsBounds {
			recipe.Bounds = append(recipe.Bounds, &recipev1.Bounds{Column: "y", High: 10})
		}
		for _, kind := range Aggregations {
			if restricted[privacy.GetModel()].aggregations[kind] != (obstacle{}) {
				continue
			} else if kind == kindRatio {
				recipe.Metrics = append(recipe.Metrics, &recipev1.Metric{Aggregation: kind, Name: "r", Column: "x", Denominator: "y"})
			} else {
				recipe.Metrics = append(recipe.Metrics, &recipev1.Metric{Aggregation: kind, Column: "x"})
			}
		}
		codecs = append(codecs, pawtest.Must(New(recipe, privacy)))
	}
	return codecs
}

// forge returns a codec's plan after a change to it.
func forge(c *Codec, change func(*recipev1.Recipe, *planv1.Plan)) []byte {
	recipe := proto.CloneOf(c.Recipe)
	m := &planv1.Plan{Version: plan.Version, Shape: proto.CloneOf(c.Plan.Shape), Privacy: proto.CloneOf(c.Plan.Privacy)}
	change(recipe, m)
	m.Recipe = pawtest.Must(proto.Marshal(recipe))
	return pawtest.Must(proto.Marshal(m))
}

func TestOpenRefusesAShapeThatIsNotTheRecipes(t *testing.T) {
	for _, c := range samples() {
		changes := []func(*recipev1.Recipe, *planv1.Plan){
			func(_ *recipev1.Recipe, m *planv1.Plan) { m.Shape.DomainSize++ },
			func(r *recipev1.Recipe, _ *planv1.Plan) { r.Dimensions[0].Range.To++ },
		}
		for i := range c.Plan.Shape.GetBlocks() {
			changes = append(changes,
				func(_ *recipev1.Recipe, m *planv1.Plan) {
					if b := m.Shape.Blocks[i]; b.Norm < plan.MaxNorm {
						b.Norm++
					} else {
						b.SlotBound--
					}
				},
				func(_ *recipev1.Recipe, m *planv1.Plan) { m.Shape.Blocks[i].Presence = !m.Shape.Blocks[i].Presence })
		}
		for _, change := range changes {
			_, err := Open(forge(c, change))
			pawtest.WantError(t, err, "does not match its recipe")
		}
	}
}

// Under any model but its own, the enclave would add no noise to a centralDP report.
func TestOpenRefusesACentralShapeUnderAnotherModel(t *testing.T) {
	all := samples()
	for _, other := range all[2:] {
		central := pawtest.Must(New(other.Recipe, all[0].Plan.Privacy))
		if _, err := Open(forge(central, func(_ *recipev1.Recipe, m *planv1.Plan) { m.Privacy = other.Plan.Privacy })); err == nil {
			t.Errorf("%v was accepted", other.Plan.Privacy)
		}
	}
}

func TestOpenRefusesABadRecipe(t *testing.T) {
	for reason, changes := range map[string][]func(*recipev1.Recipe){
		"out of range": {
			func(r *recipev1.Recipe) { r.MaxKeysPerDevice = 0 },
			func(r *recipev1.Recipe) { r.MaxRowsPerKey = math.MaxUint32 },
			func(r *recipev1.Recipe) { r.SampleRate = math.NaN() },
			func(r *recipev1.Recipe) { r.Quantiles.At = []float64{2} },
			func(r *recipev1.Recipe) { r.Quantiles.FlatBuckets = 1 },
			func(r *recipev1.Recipe) { r.Dimensions[0].Range = nil },
		},
		"does not know": {
			func(r *recipev1.Recipe) { r.Metrics[0].Aggregation = 99 },
			func(r *recipev1.Recipe) { r.Metrics[1].Column = "" },
			func(r *recipev1.Recipe) { r.Bounds[0].ProtoReflect().SetUnknown([]byte{0xf8, 0x01, 0x01}) },
		},
		"above the first": {func(r *recipev1.Recipe) { r.Bounds[0].Low = math.NaN() }},
		"overflow":        {func(r *recipev1.Recipe) { r.Bounds[0].High = math.Inf(1) }},
		"more than": {func(r *recipev1.Recipe) {
			r.Dimensions[0].Range = &recipev1.Range{From: math.MinInt64, To: math.MaxInt64}
		}},
	} {
		for _, c := range samples() {
			for _, change := range changes {
				_, err := Open(forge(c, func(r *recipev1.Recipe, _ *planv1.Plan) { change(r) }))
				pawtest.WantError(t, err, reason)
			}
		}
	}
}

func TestEachWindowIsItsOwnRun(t *testing.T) {
	c, day := samples()[0], time.UnixMilli(0)
	first := pawtest.Must(c.ForWindow(day, day.Add(time.Hour)))
	second := pawtest.Must(c.ForWindow(day.Add(time.Hour), day.Add(2*time.Hour)))
	if first.Plan.ID == second.Plan.ID || c.Recipe.GetWindow() != nil || pawtest.Must(Open(second.Plan.Bytes)).Recipe.GetWindow().GetEnd() != 7_200_000 {
		t.Error("the window does not reach the plan, or reaches the query")
	}
}

func TestViews(t *testing.T) {
	c := samples()[0]
	want := []string{"devices", "count_x", "sum_x", "mean_x", "variance_x", "p50_x", "p99_9_x", "distinct_x", "ratio_r"}
	if got := pawtest.Must(c.Header(View{})).Estimates; !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
	for reason, view := range map[string]View{
		"not a quantile column": {CDF: "y"}, "between 0 and 1": {Quantiles: []float64{99}}, "twice": {Quantiles: []float64{0.5, 0.5}},
	} {
		_, err := c.Decode(&planv1.Histogram{}, view)
		pawtest.WantError(t, err, reason)
	}
	_, err := samples()[4].Header(View{CDF: "x"})
	pawtest.WantError(t, err, "no quantile column")
	_, err = c.Decode(&planv1.Histogram{Buckets: []*planv1.Bucket{{Key: []byte(plan.DeclaredKey(0))}}}, View{})
	pawtest.WantError(t, err, "do not match the plan")
}

// Whatever recipe a device accepts, it must be able to answer, within the bounds that the enclave checks.
func FuzzRecipe(f *testing.F) {
	for _, c := range samples() {
		f.Add(c.Plan.Recipe, pawtest.Must(proto.Marshal(c.Plan.Privacy)), 3.5)
	}
	f.Fuzz(func(t *testing.T, recipeBytes, privacyBytes []byte, x float64) {
		var recipe recipev1.Recipe
		var privacy planv1.Privacy
		if plan.UnmarshalStrict(recipeBytes, &recipe) != nil || plan.UnmarshalStrict(privacyBytes, &privacy) != nil {
			return
		}
		compiled, err := New(&recipe, &privacy)
		if err != nil {
			return
		}
		c, err := Open(compiled.Plan.Bytes)
		pawtest.OK(t, err)
		var rows [][]value.Value
		for _, v := range []value.Value{value.Real(x), value.Real(-1e300), value.Real(1e300), {}, value.Text("a")} {
			for key := range int64(2) {
				row := slices.Repeat([]value.Value{v}, len(c.Inputs()))
				for i := range c.Dimensions() {
					row[i] = value.Int(key)
				}
				rows = append(rows, row)
			}
		}
		for _, rows := range [][][]value.Value{nil, rows[:1], rows} {
			payload, _, err := c.Encode(rows, rand.New(rand.NewPCG(1, 1)))
			pawtest.OK(t, err)
			_, err = plaintext.Unmarshal(c.Plan, payload)
			pawtest.OK(t, err)
		}
	})
}
