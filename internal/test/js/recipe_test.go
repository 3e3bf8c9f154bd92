package js

import (
	"bytes"
	"encoding/hex"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/pawpaw-fa/pawpaw/internal/client/budget"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/plaintext"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/metric"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	planv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/plan/v1"
	recipev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/recipe/v1"
)

func recipeTrim(payload []byte) string { return hex.EncodeToString(bytes.TrimRight(payload, "\x00")) }

// recipeEntries fails the test if Go's parser finds that a payload breaks the shape.
func recipeEntries(t *testing.T, c *metric.Codec, trimmed string) []plaintext.Entry {
	t.Helper()
	payload := make([]byte, c.Plan.PayloadSize())
	pawtest.Must(hex.Decode(payload, []byte(trimmed)))
	entries, err := plaintext.Unmarshal(c.Plan, payload)
	if err != nil {
		t.Fatalf("%v: the payload %s: %v", c.Recipe, trimmed, err)
	}
	return entries
}

func recipeCheckFacts(t *testing.T, c *metric.Codec, got recipeAnswer) {
	t.Helper()
	p := c.Plan
	want := recipeFacts{p.ID.String(), plan.ModelName(p.Privacy.GetModel()), c.Inputs(), p.PayloadSize(), p.TooWide(), budget.LeastThreshold(p)}
	// Rounding errors reach the units of a threshold of billions.
	if math.Abs(float64(got.Facts.Threshold-want.Threshold)) <= 1e-9*float64(want.Threshold) {
		want.Threshold = got.Facts.Threshold
	}
	if fmt.Sprint(got.Facts) != fmt.Sprint(want) || !recipeSameCost(got.Cost, budget.CostOf(p)) {
		t.Fatalf("%v under %v: got %+v, want %+v at %+v", c.Recipe, p.Privacy, got, want, budget.CostOf(p))
	}
}

func recipeSameCost(a, b budget.Cost) bool {
	near := func(x, y float64) bool { return math.Abs(x-y) <= 1e-10*y }
	return near(a.Epsilon, b.Epsilon) && near(a.Delta, b.Delta) && near(a.MuSquared, b.MuSquared)
}

// recipeSamePayload allows only for the last bits of a logarithm, which reach the units of a huge share of noise.
func recipeSamePayload(t *testing.T, c *metric.Codec, got string, want []byte) bool {
	t.Helper()
	entries := recipeEntries(t, c, got)
	if c.Plan.Privacy.GetModel() != planv1.Model_MODEL_DISTRIBUTED_DP {
		return got == recipeTrim(want)
	}
	return slices.EqualFunc(entries, recipeEntries(t, c, recipeTrim(want)), func(a, b plaintext.Entry) bool {
		for i, block := range c.Plan.Shape.GetBlocks() {
			slack := math.Ceil(float64(block.GetNorm()>>20) * 1e-6)
			if !slices.EqualFunc(a.Blocks[i], b.Blocks[i], func(x, y plaintext.Cell) bool { return math.Abs(float64(x.Value-y.Value)) <= slack }) {
				return false
			}
		}
		return a.Key == b.Key
	})
}

// Both SDKs draw the same random numbers here, so the bounding and the noise must agree too.
func TestRecipePayloadsAreGos(t *testing.T) {
	sdk(t)
	rng := rand.New(rand.NewPCG(20, 1))
	var (
		cases  []recipeCase
		codecs []*metric.Codec
		rows   [][][]value.Value
	)
	for _, c := range recipeCodecs(rng, 700) {
		if c.Plan.Privacy.GetModel() == planv1.Model_MODEL_LOCAL_DP && c.Plan.PayloadSize() > 20_000 {
			continue // the peer's stream is slow
		}
		for range 2 {
			own := recipeRows(rng, c)
			if c.IsProfile() && len(own) > 0 && rng.IntN(4) > 0 {
				own = slices.Repeat(own[:1], len(own))
			}
			cases, codecs, rows = append(cases, recipeCase{Plan: c.Plan.Bytes, Rows: recipeCells(own), Seed: rng.Uint32() | 1}), append(codecs, c), append(rows, own)
		}
	}
	reached := map[string]int{}
	for i, got := range ask[recipeAnswer](t, "recipe", cases) {
		c, model := codecs[i], plan.ModelName(codecs[i].Plan.Privacy.GetModel())
		recipeCheckFacts(t, c, got)
		if want := pawtest.Must(c.Empty(recipeRand(cases[i].Seed))); !recipeSamePayload(t, c, got.Empty, want) {
			t.Fatalf("%v under %v: the empty payload is %s, want %s", c.Recipe, c.Plan.Privacy, got.Empty, recipeTrim(want))
		}
		want, losses, err := c.Encode(rows[i], recipeRand(cases[i].Seed))
		pawtest.OK(t, err)
		same := recipeSamePayload(t, c, got.Payload, want)
		// The SDKs spend their draws differently on a profile of unlike rows, and hold a full set of keys in different orders.
		keys := min(c.Recipe.GetMaxKeysPerDevice(), uint32(len(rows[i])))
		if c.IsProfile() && slices.ContainsFunc(rows[i], func(row []value.Value) bool { return !slices.Equal(row, rows[i][0]) }) || model == "localDP" && keys > 1 {
			continue
		} else if !same {
			t.Fatalf("%v under %v, with the rows %q: got %s, want %s", c.Recipe, c.Plan.Privacy, rows[i], got.Payload, recipeTrim(want))
		}
		for _, m := range c.Recipe.GetMetrics() {
			reached[model+" "+metric.Name(m.GetAggregation())]++
		}
		for _, what := range []any{
			c.Recipe.GetProfile(), c.Plan.Mechanism(), fmt.Sprint("declared ", c.Plan.Declared()), fmt.Sprint("wide ", c.Plan.TooWide()),
			fmt.Sprint("keys ", losses.OverMaxKeys > 0), fmt.Sprint("rows ", losses.OverMaxRows > 0), fmt.Sprint("long ", losses.KeyTooLong > 0),
			fmt.Sprint("undeclared ", losses.Undeclared > 0), fmt.Sprint("clamped ", losses.Clamped > 0), fmt.Sprint("whole ", len(c.Recipe.GetWholeNumbers()) > 0),
		} {
			reached[fmt.Sprint(what)]++
		}
	}
	// Those are the 27 pairs of a model and a metric, 3 kinds of profile, 4 mechanisms, and both answers to 8 questions.
	if len(reached) != 27+3+4+16 {
		t.Errorf("the cases reached only %v", reached)
	}
}

func TestRecipeChancesAreGos(t *testing.T) {
	sdk(t)
	const trials = 12_000
	const keyed = "dimensionCols: [b], domain: {b: {from: 0, to: 3}}, bounds: {x: [0, 4]}, "
	var rows [][]value.Value
	for _, row := range [][2]int64{{0, 1}, {0, 2}, {0, 9}, {1, 3}, {0, 0}, {2, 1}, {1, 4}, {7, 1}} {
		rows = append(rows, []value.Value{value.Int(row[0]), value.Int(row[1])})
	}
	compile := func(fields, privacy string) *metric.Codec {
		return pawtest.Must(recipeCompile(keyed+fields, privacy, ""))
	}
	bounded := compile("metricCols: {sum: [x]}, maxKeysPerDevice: 2, maxRowsPerKey: 2", "noDP: {}")
	codecs := []*metric.Codec{
		bounded, pawtest.Must(recipeProfile(bounded, recipev1.Profile_PROFILE_ALONE)), pawtest.Must(recipeProfile(bounded, recipev1.Profile_PROFILE_COMPANION)),
		compile("metricCols: {mean: [x]}, maxKeysPerDevice: 2", "localDP: {epsilon: 3}"),
		compile("metricCols: {mean: [x]}, maxKeysPerDevice: 4", "localDP: {epsilon: 1}"),
		compile("metricCols: {histogram: [x]}, quantiles: {buckets: 2}", "sampleAndThreshold: {epsilon: 1}"),
		compile("metricCols: {count: [x], sum: [x]}", "distributedDP: {epsilon: 2, minReports: 2}"),
	}
	var cases []recipeCase
	for _, c := range codecs {
		cases = append(cases, recipeCase{Plan: c.Plan.Bytes, Rows: recipeCells(rows), Trials: trials})
	}
	rng := rand.New(rand.NewPCG(20, 2))
	for i, got := range ask[recipeAnswer](t, "recipe", cases) {
		// An event is a whole payload, a key, or a slot with a value of some sign and number of binary digits.
		c, events := codecs[i], map[string][2]float64{}
		count := func(side int, payload string, n int) {
			names := []string{payload}
			for _, e := range recipeEntries(t, c, payload) {
				names = append(names, fmt.Sprintf("key %x", e.Key))
				for block, cells := range e.Blocks {
					for _, cell := range cells {
						names = append(names, fmt.Sprintf("key %x block %d slot %d %t %g", e.Key, block, cell.Slot, cell.Value > 0, math.Logb(float64(cell.Value))))
					}
				}
			}
			for _, name := range names {
				both := events[name]
				both[side] += float64(n)
				events[name] = both
			}
		}
		for payload, n := range got.Outcomes {
			count(0, payload, n)
		}
		for range trials {
			payload, _, err := c.Encode(rows, rng)
			pawtest.OK(t, err)
			count(1, recipeTrim(payload), 1)
		}
		// Of an event's m occurrences, the sides' shares differ by d with chance under 2·exp(−d²/2m) (Hoeffding).
		logOdds := math.Log(2 * float64(len(events)*len(codecs)) / 1e-7)
		for name, n := range events {
			if math.Abs(n[0]-n[1]) > math.Sqrt(2*(n[0]+n[1])*logOdds) {
				t.Errorf("%v under %v: %s came %g times, and %g in Go", c.Recipe, c.Plan.Privacy, name, n[0], n[1])
			}
		}
		if len(got.Outcomes) < 3 {
			t.Errorf("%v under %v left little to chance: %v", c.Recipe, c.Plan.Privacy, got.Outcomes)
		}
	}
}
