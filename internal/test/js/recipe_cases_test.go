package js

import (
	"encoding/hex"
	"encoding/json"
	"fmt"
	"math"
	"math/rand/v2"
	"strconv"
	"strings"

	"google.golang.org/protobuf/proto"

	"github.com/pawpaw-fa/pawpaw/internal/client/budget"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/metric"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	recipev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/recipe/v1"
	"github.com/pawpaw-fa/pawpaw/query"
)

// A recipeCase asks for a plan's verdict. With a Seed it also asks for the payloads that
// recipeStream gives, and with Trials for those of the platform's own generator.
type recipeCase struct {
	Plan   []byte
	Rows   [][]string
	Seed   uint32
	Trials int
}

type recipeAnswer struct {
	Refusal string
	Facts   recipeFacts
	Cost    budget.Cost
	// Payloads are in hexadecimal, without their last zeros.
	Payload, Empty string
	Outcomes       map[string]int
}

type recipeFacts struct {
	ID, Model   string
	Inputs      []string
	PayloadSize int
	TooWide     bool
	Threshold   int64
}

// recipeStream is SplitMix64, which the peer has too.
type recipeStream uint64

func (s *recipeStream) Uint64() uint64 {
	*s += 0x9e3779b97f4a7c15
	z := uint64(*s)
	z = (z ^ z>>30) * 0xbf58476d1ce4e5b9
	z = (z ^ z>>27) * 0x94d049bb133111eb
	return z ^ z>>31
}

func recipeRand(seed uint32) *rand.Rand { return rand.New(new(recipeStream(seed))) }

func recipePick[T any](rng *rand.Rand, of ...T) T { return of[rng.IntN(len(of))] }

func recipeCells(rows [][]value.Value) (cells [][]string) {
	for _, row := range rows {
		texts := []string{}
		for _, v := range row {
			content := hex.EncodeToString([]byte(v.Bytes()))
			if v.Kind() == value.KindInt {
				content = v.String()
			} else if x, ok := v.Number(); ok {
				content = strconv.FormatUint(math.Float64bits(x), 10)
			}
			texts = append(texts, fmt.Sprint(int(v.Kind()))+content)
		}
		cells = append(cells, texts)
	}
	return cells
}

// recipeCompile compiles a query file over the columns a, b, x, y and z. The query's id is fixed, so that a test repeats.
func recipeCompile(fields, privacy, schedule string) (*metric.Codec, error) {
	file := fmt.Sprintf("query: {onDeviceQuery: 'SELECT * FROM t', %s}\nprivacy: {%s}\nschedule: {%s}", fields, privacy, schedule)
	q, err := query.Parse("q.yaml", []byte(file))
	if err != nil {
		return nil, err
	}
	compiled, err := q.Compile("CREATE TABLE t (a TEXT, b INTEGER, x REAL, y REAL, z REAL)")
	if err != nil {
		return nil, err
	}
	c := pawtest.Must(metric.Open(compiled))
	c.Recipe.QueryId = []byte("sixteen bytes id")
	return metric.New(c.Recipe, c.Plan.Privacy)
}

func recipeProfile(c *metric.Codec, kind recipev1.Profile) (*metric.Codec, error) {
	recipe := proto.CloneOf(c.Recipe)
	recipe.Profile = kind
	return metric.New(recipe, c.Plan.Privacy)
}

// recipeCodecs returns those of n random query files that compile. Some are profiles.
func recipeCodecs(rng *rand.Rand, n int) (codecs []*metric.Codec) {
	for len(codecs) < n {
		model := recipePick(rng, "centralDP", "centralDP", "centralDP", "noDP", "localDP", "sampleAndThreshold", "distributedDP")
		privacy, schedule := recipePrivacy(rng, model)
		c, err := recipeCompile(recipeFields(rng, model), privacy, schedule)
		if err == nil && metric.CanProfile(c.Plan.Privacy) == nil && rng.IntN(6) == 0 {
			c, err = recipeProfile(c, recipePick(rng, recipev1.Profile_PROFILE_ALONE, recipev1.Profile_PROFILE_COMPANION))
		}
		if err == nil {
			codecs = append(codecs, c)
		}
	}
	return codecs
}

func recipePrivacy(rng *rand.Rand, model string) (privacy, schedule string) {
	settings := fmt.Sprint("epsilon: ", recipePick(rng, 0.01, 0.3, 1, 1, 2, 8, 100, 0.001+4*rng.Float64()))
	delta := fmt.Sprint(", delta: ", recipePick(rng, 1e-12, 1e-8, 1e-6, 0.01))
	switch model {
	case "centralDP":
		settings += delta + recipePick(rng, "", "", ", noise: gaussian")
		schedule = recipePick(rng, "", "", "releases: 2", "releases: 30", "releases: 8, lastReleaseShare: 0.5", "releases: 3, lastReleaseShare: 0.01")
	case "sampleAndThreshold":
		settings += delta
	case "distributedDP":
		settings += fmt.Sprint(", minReports: ", recipePick(rng, 1, 2, 10, 1000))
	case "noDP":
		settings = ""
	}
	return fmt.Sprintf("%s: {%s}%s", model, settings, recipePick(rng, "", "", "", ", kAnonThreshold: 5", ", kAnonThreshold: 60")), schedule
}

func recipeFields(rng *rand.Rand, model string) string {
	kinds, keys, rows := []string{"count", "sum", "mean", "variance", "variance", "quantile", "distinct", "histogram", "ratio"}, []int{1, 2, 5, 40}, []int{1, 3, 50, 1e6}
	methods := []string{"", "method: flat, "}
	switch model {
	case "localDP":
		kinds, rows, methods = []string{"count", "mean", "quantile", "histogram"}, rows[:1], methods[1:]
	case "sampleAndThreshold":
		kinds, keys, rows, methods = []string{"count", "quantile", "histogram"}, keys[:1], rows[:1], methods[1:]
	case "distributedDP":
		kinds = []string{"count", "sum", "mean", "ratio"}
	}
	asked, numeric := map[string]any{}, map[string]bool{}
	for range 1 + rng.IntN(4) {
		kind, columns := recipePick(rng, kinds...), recipePick(rng, []string{"x"}, []string{"x"}, []string{"y", "x"}, []string{"z"})
		if asked[kind] = columns; kind == "ratio" {
			columns, asked[kind] = []string{"x", "y"}, map[string][]string{"r": {"x", "y"}}
		} else if kind == "count" && rng.IntN(2) == 0 {
			asked[kind] = []string{"*"}
		}
		for _, name := range columns {
			numeric[name] = numeric[name] || kind != "count" && kind != "distinct"
		}
	}
	var bounds, whole []string
	for _, name := range []string{"x", "y", "z"} {
		if !numeric[name] || rng.IntN(5) == 0 {
			continue
		}
		low := recipePick(rng, 0, 0, 0, 1, 1, -5, 0.1, -1e9, 5e-324, 1<<53-100, rng.NormFloat64())
		high := low + recipePick(rng, 1, 9, 10, 63, 100, 999, 1023, 5000, 1e6, 1e12, 1e-9, 2e-12, 0.3, math.Exp(10*rng.NormFloat64()))
		if bounds = append(bounds, fmt.Sprintf("%s: [%v, %v]", name, low, high)); low == math.Floor(low) && high == math.Floor(high) && rng.IntN(2) == 0 {
			whole = append(whole, name)
		}
	}
	fields := fmt.Sprintf("metricCols: %s, bounds: {%s}, wholeNumbers: [%s], maxRowsPerKey: %d",
		pawtest.Must(json.Marshal(asked)), strings.Join(bounds, ", "), strings.Join(whole, ", "), recipePick(rng, rows...))
	if asked["quantile"] != nil || asked["histogram"] != nil {
		method := recipePick(rng, methods...)
		if method != "" || asked["histogram"] != nil {
			method += fmt.Sprintf("buckets: %d, ", recipePick(rng, 2, 3, 10, 10, 16, 100, 4096))
		}
		fields += fmt.Sprintf(", quantiles: {%sscale: %s}", method, recipePick(rng, "linear", "log"))
	}
	domain := func() string {
		return recipePick(rng, `{from: 0, to: 6}`, `{from: -2, to: 300}`, `{from: 9223372036854775805, to: 9223372036854775807}`, `[7, 4.1, "x", null]`,
			`["07", "4.10", 1e-7, 1e21, 0]`, `["7", "07", "e\u0301", ""]`, `["\u00e9", "e\u0301", " 7 ", 9223372036854775807, "1.0"]`)
	}
	if dimensions := recipePick(rng, "", "[a]", "[a, b], maxKeyBytes: 20", "[b], maxKeyBytes: 300", "[a], domain: {a: "+domain()+"}", "[b], domain: {b: "+domain()+"}",
		"[a, b], domain: {a: "+domain()+", b: [1, 7]}"); dimensions != "" {
		fields += fmt.Sprintf(", maxKeysPerDevice: %d, dimensionCols: %s", recipePick(rng, keys...), dimensions)
	}
	return fields
}

var recipeOddValues = func() []value.Value {
	values := []value.Value{{}, value.Blob(nil), value.Blob([]byte("7")), value.Blob([]byte{0, 255}), value.Text(strings.Repeat("long ", 30))}
	for _, n := range []int64{0, 1, 2, 6, 7, -1, -2, 64, 300, 1<<53 + 1, math.MaxInt64, math.MaxInt64 - 1, math.MinInt64} {
		values = append(values, value.Int(n), value.Real(float64(n)), value.Text(fmt.Sprint(n)))
	}
	for _, x := range []float64{math.MaxFloat64, 5e-324, 1e-13, 0x1p-40, 0, 0.5, 2.5, 4.1, 1e-7, 1e21, 0.49999999999999994} {
		values = append(values, value.Real(x), value.Real(-x))
	}
	for text := range strings.SplitSeq("|x|07|7.0| 7 |+7|7.|7\n|-0|4.1|4.10|1e-7|0.0000001|1e+21|1.0|é|e\u0301|\xff|\xc3|\ufeffx|😀|a\x00b|7.00000000000000000001|9223372036854775808", "|") {
		values = append(values, value.Text(text))
	}
	return values
}()

// recipeValue returns one for an input. Most dimensions are in their domain, and many numbers are at a bucket's edge or a grid's half step.
func recipeValue(rng *rand.Rand, c *metric.Codec, input int) value.Value {
	if dimensions := c.Recipe.GetDimensions(); input < len(dimensions) && rng.IntN(3) > 0 {
		if d := dimensions[input]; d.GetRange() != nil {
			return value.Int(d.GetRange().GetFrom() + rng.Int64N(3))
		} else if len(d.GetValues()) > 0 {
			return value.FromProto(recipePick(rng, d.GetValues()...))
		}
		return value.Int(rng.Int64N(3))
	} else if input < len(dimensions) || rng.IntN(4) == 0 {
		return recipePick(rng, recipeOddValues...)
	}
	low, high := -100.0, 100.0
	for _, b := range c.Recipe.GetBounds() {
		if b.GetColumn() == c.Inputs()[input] {
			low, high = b.GetLow(), b.GetHigh()
		}
	}
	n := recipePick(rng, 2, 3, 10, 16, 100, 4096, 2e6)
	edge, unit := float64(rng.IntN(int(n)+1))/n, recipePick(rng, 1, max(low, 0))
	x := recipePick(rng, low+(high-low)*(1.2*rng.Float64()-0.1), low+(high-low)*edge, low+unit*math.Expm1(edge*math.Log1p((high-low)/unit)))
	return value.Real(recipePick(rng, x, x, math.Round(x), math.Round(2*x)/2, math.Nextafter(x, low)))
}

func recipeRows(rng *rand.Rand, c *metric.Codec) [][]value.Value {
	rows := make([][]value.Value, recipePick(rng, 0, 1, 1, 2, 5, 12, 40))
	for i := range rows {
		for input := range c.Inputs() {
			rows[i] = append(rows[i], recipeValue(rng, c, input))
		}
	}
	return rows
}
