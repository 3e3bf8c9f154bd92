package query_test

import (
	"math"
	"math/big"
	"math/rand/v2"
	"strconv"
	"strings"
	"testing"

	"github.com/pawpaw-fa/pawpaw/internal/recipe/metric"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	recipev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/recipe/v1"
	"github.com/pawpaw-fa/pawpaw/query"
)

func TestRewriteChangesOnlyTheLimits(t *testing.T) {
	const privacy = "privacy: {noDP: {}}\n"
	// In each file, «a|b» is a before and b after.
	for name, marked := range map[string]string{
		"block": "# why\nquery:\n  onDeviceQuery: SELECT k, x FROM t  # all rows\n\n  metricCols: {sum: [x]}\n«|  bounds: {x: [-1.5, 20]}\n  maxKeysPerDevice: 32\n»\n# who\n" + privacy,
		"block, all set": "query:\n    maxRowsPerKey: 1 # as it is\n    # keys\n    maxKeysPerDevice:   «4|32»   # 4 was a guess\n    onDeviceQuery: SELECT k, x FROM t\n    metricCols: {sum: x}\n" +
			"    bounds:\n      X:\n      - «0|-1.5» # low\n      - 2e1\n" + privacy,
		"another column's bounds":    "query:\n  onDeviceQuery: SELECT k, x FROM t\n  bounds:\n    k: [0, 1]\n«|    x: [-1.5, 20]\n»  # metrics\n  metricCols:\n    sum:\n    - x\n    - k\n«|  maxKeysPerDevice: 32\n»" + privacy,
		"SQL last, with no line end": privacy + "query:\n  metricCols: {sum: x}\n  onDeviceQuery: |\n    SELECT k, x\n\n    FROM t«|\n  bounds: {x: [-1.5, 20]}\n  maxKeysPerDevice: 32»",
		"empty fields":               "query:\n  onDeviceQuery: SELECT k, x FROM t\n  bounds:«| {x: [-1.5, 20]}» # later\n  maxKeysPerDevice: «~|32»\n  metricCols: {sum: x}\n" + privacy,
		"empty braces":               "query:\n  onDeviceQuery: SELECT k, x FROM t\n  bounds: {«|x: [-1.5, 20]»}\n  maxKeysPerDevice: '«1|32»'\n  metricCols: {sum: x}\n" + privacy,
		"flow":                       "query: {onDeviceQuery: 'SELECT ''é日本 }'' k, x FROM t', metricCols: {sum: x}, bounds: {x: [«1|-1.5», «1|20»]}«|, maxKeysPerDevice: 32»} # 1\n" + privacy,
		"flow, with a comma":         "query: {\n  onDeviceQuery: 'SELECT k, x FROM t',\n  metricCols: {sum: x},\n«|  bounds: {x: [-1.5, 20]},\n  maxKeysPerDevice: 32,\n»}\n" + privacy,
		"flow, with a comment":       "query: {\n«|  maxKeysPerDevice: 32,\n  bounds: {x: [-1.5, 20]},\n»  onDeviceQuery: 'SELECT k, x FROM t',\n  metricCols: {sum: x} # last\n}\n" + privacy,
		"JSON":                       "{\n  \"query\": {\n    \"onDeviceQuery\": \"SELECT k, x\\nFROM t\",\n    \"metricCols\": {\"sum\": [\"x\"]}«|,\n    \"bounds\": {\"x\": [-1.5, 20]},\n    \"maxKeysPerDevice\": 32»\n  },\n  \"privacy\": {\"noDP\": {}}\n}\n",
		"JSON on a line":             `{"query":{"onDeviceQuery":"SELECT \"k\", x, '\u00e9\t1' FROM t","maxKeysPerDevice":«1|32»,"metricCols":{"sum":["x"]},"bounds":{"x":[«0|-1.5»,«1|20»]}},"privacy":{"noDP":{}}}`,
		"from Windows":               "\ufeffquery:\r\n  onDeviceQuery: SELECT k, x FROM t\r\n  metricCols: {sum: x}\r\n«|  bounds: {x: [-1.5, 20]}\r\n  maxKeysPerDevice: 32\r\n»privacy: {noDP: {}}\r\n",
	} {
		var before, after string
		for i, part := range strings.FieldsFunc(marked, func(r rune) bool { return r == '«' || r == '»' }) {
			was, is := part, part
			if i%2 == 1 {
				was, is, _ = strings.Cut(part, "|")
			}
			before, after = before+was, after+is
		}
		q, err := query.Parse("q.yaml", []byte(before))
		if err != nil {
			t.Fatalf("%s: %v", name, err)
		}
		got, err := q.Rewrite(32, 0, []*recipev1.Bounds{{Column: "x", Low: -1.5, High: 20}})
		if err != nil || string(got) != after {
			t.Errorf("%s: got %v\n%s\nwant\n%s", name, err, got, after)
		}
	}
}

func TestRewriteQuotesAColumnThatNeedsIt(t *testing.T) {
	q := pawtest.Must(query.Parse("q.yaml", []byte("query:\n  onDeviceQuery: SELECT 1\n  metricCols: {sum: ['a: \"b\", #c']}\nprivacy: {noDP: {}}\n")))
	got, err := q.Rewrite(0, 0, []*recipev1.Bounds{{Column: `a: "b", #c`, High: 1e-7}})
	if want := `bounds: {"a: \"b\", #c": [0, 1e-7]}`; err != nil || !strings.Contains(string(got), want) {
		t.Errorf("got %s and %v, want %s", got, err, want)
	}
}

func profiled(privacy string) (own, profile *metric.Codec, err error) {
	q, err := query.Parse("q.yaml", []byte("query:\n  onDeviceQuery: SELECT k FROM t\n  dimensionCols: k\n  domain: {k: [a]}\n  profile: true\nprivacy: {"+privacy+"}"))
	if err != nil {
		return nil, nil, err
	}
	compiled, err := q.Compile("CREATE TABLE t (k)")
	if err != nil {
		return nil, nil, err
	}
	return pawtest.Must(metric.Open(compiled)), pawtest.Must(metric.Open(pawtest.Must(q.ProfilePlan(compiled)))), nil
}

func TestAQueryAndItsProfileSpendExactlyWhatTheFileSays(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 1))
	pairs := [][2]float64{{1, 1e-8}, {0.3, 1e-6}, {0.7, 1e-11}, {100, 0.01}, {0.0051, 6e-12}}
	for range 20 {
		pairs = append(pairs, [2]float64{math.Pow(10, 4*rng.Float64()-2), math.Pow(10, -2-9*rng.Float64())})
	}
	for _, pair := range pairs {
		own, profile, err := profiled("centralDP: {epsilon: " + strconv.FormatFloat(pair[0], 'g', -1, 64) + ", delta: " + strconv.FormatFloat(pair[1], 'g', -1, 64) + "}")
		pawtest.OK(t, err)
		a, b := own.Plan.Privacy, profile.Plan.Privacy
		for i, parts := range [][2]float64{{a.GetEpsilon(), b.GetEpsilon()}, {a.GetDelta(), b.GetDelta()}} {
			exact := func(x float64) *big.Rat { return new(big.Rat).SetFloat64(x) }
			if sum := new(big.Rat).Add(exact(parts[0]), exact(parts[1])); sum.Cmp(exact(pair[i])) != 0 || math.Abs(parts[1]/pair[i]-metric.ProfileShare) > 1e-9 {
				t.Errorf("%v is divided into %v", pair[i], parts)
			}
		}
		// A device answers one plan for each id and window, and an old app any plan with no new field.
		if string(own.Recipe.GetQueryId()) == string(profile.Recipe.GetQueryId()) || len(own.Needs()) > 0 || len(profile.Needs()) == 0 {
			t.Fatalf("the query needs %q and its profile %q, or they share an id", own.Needs(), profile.Needs())
		}
	}
}

func TestWhatCannotHaveAProfile(t *testing.T) {
	for privacy, want := range map[string]string{
		"localDP: {epsilon: 1}":                       "q.yaml:5: localDP cannot have a profile",
		"sampleAndThreshold: {epsilon: 1}":            "q.yaml:5: sampleAndThreshold cannot have a profile",
		"distributedDP: {epsilon: 1, minReports: 10}": "q.yaml:5: distributedDP cannot have a profile",
		"centralDP: {epsilon: 0.002}":                 "raise epsilon above 0.005",
		"centralDP: {epsilon: 1, delta: 1e-12}":       "delta above 5e-12",
	} {
		if _, _, err := profiled(privacy); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", privacy, err, want)
		}
	}
	if _, err := query.Parse("q.yaml", []byte("name: "+metric.ProfileName("q")+"\nquery: {onDeviceQuery: SELECT 1}\nprivacy: {noDP: {}}")); err == nil {
		t.Error("a query can have a profile's name")
	}
}
