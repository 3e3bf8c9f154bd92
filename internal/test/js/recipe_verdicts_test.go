package js

import (
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"

	"github.com/pawpaw-fa/pawpaw/internal/client/budget"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/eligibility"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/metric"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	planv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/plan/v1"
	recipev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/recipe/v1"
)

// recipeMutate changes one field at any depth, mostly to a value at or just past some limit.
func recipeMutate(rng *rand.Rand, m protoreflect.Message) {
	fields := m.Descriptor().Fields()
	field := fields.Get(rng.IntN(fields.Len()))
	switch {
	case rng.IntN(60) == 0:
		m.SetUnknown([]byte{0xf8, 1, 1})
	case rng.IntN(10) == 0:
		m.Clear(field)
	case field.IsList():
		list := m.Mutable(field).List()
		if list.Len() == 0 || rng.IntN(4) == 0 {
			list.Append(list.NewElement())
		}
		if i := rng.IntN(list.Len()); rng.IntN(4) == 0 {
			for range recipePick(rng, 1, 1, 15, 16, 99, 100) {
				list.Append(list.Get(i))
			}
		} else if field.Message() != nil {
			recipeMutate(rng, list.Get(i).Message())
		} else {
			list.Set(i, recipeScalar(rng, field))
		}
	case field.Message() != nil:
		recipeMutate(rng, m.Mutable(field).Message())
	default:
		m.Set(field, recipeScalar(rng, field))
	}
}

func recipeScalar(rng *rand.Rand, field protoreflect.FieldDescriptor) protoreflect.Value {
	n := recipePick[int64](rng, 0, 1, 1, 2, 3, 17, 1000, 4092, 4096, 100_000, 1_000_000, 1<<22, 1<<46, math.MaxInt64, -2) + rng.Int64N(2)
	switch field.Kind() {
	case protoreflect.BoolKind:
		return protoreflect.ValueOf(rng.IntN(2) == 0)
	case protoreflect.EnumKind:
		return protoreflect.ValueOf(protoreflect.EnumNumber(rng.IntN(field.Enum().Values().Len()+2) - 1))
	case protoreflect.Uint32Kind:
		return protoreflect.ValueOf(uint32(n))
	case protoreflect.Uint64Kind:
		return protoreflect.ValueOf(uint64(n))
	case protoreflect.DoubleKind:
		x := recipePick(rng, 0, 1e-12, 0.001, 0.01, 0.5, 0.99, 1, 7, 100, -3, 0x1p53, -0x1p53, math.Inf(1), math.NaN())
		return protoreflect.ValueOf(recipePick(rng, x, x, math.Nextafter(x, math.Inf(1)), math.Nextafter(x, math.Inf(-1))))
	case protoreflect.StringKind:
		return protoreflect.ValueOf(recipePick(rng, "", "x", "y", "z", "7", "é"))
	case protoreflect.BytesKind:
		return protoreflect.ValueOf([]byte("7"))
	default:
		return protoreflect.ValueOf(n)
	}
}

func recipeDamage(rng *rand.Rand, b []byte) []byte {
	at := rng.IntN(len(b))
	with := recipePick(rng, nil, []byte{b[at] ^ 1<<rng.IntN(8)}, []byte{b[at] + 1}, []byte{b[at], byte(rng.Uint32())}, []byte{b[at] | 128, 0})
	return recipePick(rng, b[:at], slices.Concat(b, b), slices.Concat(b[:at], with, b[at+1:]), slices.Concat(b[:at], with, b[at+1:]))
}

func recipeMutant(rng *rand.Rand, c *metric.Codec) []byte {
	recipe := proto.CloneOf(c.Recipe)
	p := proto.CloneOf(&planv1.Plan{Version: 1, Recipe: c.Plan.Recipe, Shape: c.Plan.Shape, Privacy: c.Plan.Privacy})
	switch rng.IntN(10) {
	case 0:
		return recipeDamage(rng, c.Plan.Bytes)
	case 1:
		p.Recipe = recipeDamage(rng, p.GetRecipe())
	case 2, 3:
		recipeMutate(rng, p.ProtoReflect())
	default:
		for range 1 + rng.IntN(2) {
			recipeMutate(rng, recipePick[proto.Message](rng, recipe, recipe, recipe, p.GetPrivacy()).ProtoReflect())
		}
		if derived, err := metric.New(recipe, p.GetPrivacy()); err == nil && rng.IntN(4) > 0 {
			return derived.Plan.Bytes
		}
		p.Recipe = pawtest.Must(proto.Marshal(recipe))
	}
	return pawtest.Must(proto.Marshal(p))
}

func TestRecipeVerdictsAreGos(t *testing.T) {
	sdk(t)
	rng := rand.New(rand.NewPCG(20, 3))
	var cases []recipeCase
	seen := map[string]bool{}
	for _, c := range recipeCodecs(rng, 300) {
		for range 30 {
			if mutant := recipeMutant(rng, c); !seen[string(mutant)] {
				cases, seen[string(mutant)] = append(cases, recipeCase{Plan: mutant}), true
			}
		}
	}
	const mismatch = "shape does not match"
	unreached := []string{
		"reading the plan:", "reading the plan's recipe:", "has a field that", "has version", "either declared or open", "keys or blocks", "a block of", "their noise could overflow",
		"a release would be", "bytes, over the limit", "16 GiB", "releases are out", "privacy model", "not valid under", "limits are out", "more than 100 metrics", "more than 16 dimensions",
		"leaves out", "key size", "domain has more", "ends before", "twice", "metric that", "by itself", "needs bounds", "must be above", "the sums of", "log scale", "in wholeNumbers",
		"no metric reads", "too few or too many", "a profile that", "cannot have a profile", "cannot have a sum", "tree quantiles", "several rows", "several keys", "have open keys", mismatch,
	}
	accepted := 0
	for i, got := range ask[recipeAnswer](t, "recipe", cases) {
		c, err := metric.Open(cases[i].Plan)
		// A shape that differs must not hide a check that is missing. Only Go gives up early on one that is too large for any plan.
		hidden := err != nil && strings.Contains(got.Refusal, mismatch) && !strings.Contains(err.Error(), mismatch) &&
			(!strings.HasSuffix(err.Error(), "too large") && !strings.HasSuffix(err.Error(), "overflow") || !errors.As(err, new(*metric.Refusal)))
		if (err == nil) != (got.Refusal == "") || hidden {
			t.Fatalf("the plan %x: the refusal is %q, and Go's is %v", cases[i].Plan, got.Refusal, err)
		} else if err == nil {
			accepted++
			recipeCheckFacts(t, c, got)
		}
		unreached = slices.DeleteFunc(unreached, func(reason string) bool { return strings.Contains(got.Refusal, reason) })
	}
	if len(unreached) > 0 || accepted < len(cases)/5 {
		t.Errorf("%d of %d plans were accepted, and none was refused for %q", accepted, len(cases), unreached)
	}
}

func TestRecipeRoomIsGos(t *testing.T) {
	sdk(t)
	rng := rand.New(rand.NewPCG(20, 4))
	var cases [][3][3]float64
	for range 2000 {
		limit := [3]float64{recipePick(rng, 0, 0.1, 1, 10, 1000), recipePick(rng, 0, 1e-9, 1e-5, 0.1)}
		part := func() [3]float64 {
			return [3]float64{
				limit[0] * recipePick(rng, 0, 0.1, 0.5, 0.9, rng.Float64()/2), limit[1] * recipePick(rng, 0, 0.05, rng.Float64()), recipePick(rng, 0, math.Exp(4*rng.NormFloat64()-3)),
			}
		}
		cases = append(cases, [3][3]float64{limit, part(), part()})
	}
	type verdict struct{ Epsilon, Delta bool }
	type answer struct {
		Left    budget.Cost
		Exceeds verdict
	}
	cost := func(c [3]float64) budget.Cost { return budget.Cost{Epsilon: c[0], Delta: c[1], MuSquared: c[2]} }
	reached := map[verdict]bool{}
	for i, got := range ask[answer](t, "room", cases) {
		limit, total := cost(cases[i][0]), cost(cases[i][1]).Plus(cost(cases[i][2]))
		want := answer{Left: limit.Less(total)}
		want.Exceeds.Epsilon, want.Exceeds.Delta = total.Exceeds(limit)
		if reached[want.Exceeds] = true; got.Exceeds != want.Exceeds || !recipeSameCost(got.Left, want.Left) {
			t.Fatalf("%+v of %+v: got %+v, want %+v", total, limit, got, want)
		}
	}
	if len(reached) != 4 {
		t.Errorf("the cases reached only %v", reached)
	}
}

func TestRecipeEligibilityIsGos(t *testing.T) {
	sdk(t)
	rng := rand.New(rand.NewPCG(20, 5))
	text := func() string {
		return recipePick(rng, "", "", "", "", "v", "vv", " ", "-", "\u0085", "\ufeff") +
			recipePick(rng, "4", "4", "4.0", "4.2", "4.10", "04", "04.2", "0", "00", "4.", "", "é", "e\u0301", "18446744073709551615", "18446744073709551616", "4.0000000000000000000000002") +
			recipePick(rng, "", "", "", "", ".0", "-beta", "+1.2", " x", "\n", "\u00a0")
	}
	type question struct {
		Tests  [][]string
		Device eligibility.Attributes
	}
	cases := make([]question, 20_000)
	for i := range cases {
		cases[i].Device = eligibility.Attributes{}
		for attribute := range 1 + rng.IntN(2) {
			tests, name := []string{}, fmt.Sprint(attribute)
			for range recipePick(rng, 0, 1, 1, 1, 2, 4) {
				tests = append(tests, recipePick(rng, "", "", "=", "!=", "<", "<=", ">", ">=", "==", "!", "=>")+text())
			}
			for range recipePick(rng, 0, 1, 1, 1, 3) {
				cases[i].Device[name] = append(cases[i].Device[name], text())
			}
			cases[i].Tests = append(cases[i].Tests, tests)
		}
	}
	reached := map[string]int{}
	for i, got := range ask[string](t, "eligibility", cases) {
		var conditions []*recipev1.Condition
		for attribute, tests := range cases[i].Tests {
			conditions = append(conditions, &recipev1.Condition{Attribute: fmt.Sprint(attribute), AnyOf: tests})
		}
		if want, _ := eligibility.Unmet(conditions, cases[i].Device); got != want {
			t.Fatalf("%q: the unmet condition is %q, want %q", cases[i], got, want)
		}
		reached[got]++
	}
	if min(reached[""], reached["0"], reached["1"]) < 500 {
		t.Errorf("the cases reached only %v", reached)
	}
}
