package simulate

import (
	"hash/maphash"
	"math"
	"slices"

	"github.com/pawpaw-fa/pawpaw/internal/recipe/metric"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/result"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/schema"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
	recipev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/recipe/v1"
)

// Truth is the exact answer: GROUP BY over all devices' rows, with no bounds and no noise.
type Truth struct {
	metrics []*recipev1.Metric
	// inputs has each metric's position in a row, or -1. So has denominators, for ratios.
	inputs, denominators []int
	// bucketTop is set if the result is a histogram. Its last bucket ends there, and includes that value.
	bucketTop *float64
	outputs   []metric.Output
	cdf       bool
	// kept has the dimensions that are not rolled up. OverWindows is set if the windows are.
	kept        []int
	overWindows bool
	// zone is that in which windows are named.
	zone string

	// Open keys can run to millions, so a key has no allocation of its own. Index
	// has its position in groups, and from there it has one tally for each metric.
	seeds   [2]maphash.Seed
	index   map[digest]int32
	groups  []group
	tallies []tally
	// values and distinct are by the position of a tally.
	values   map[int][]float64
	distinct map[distinctValue]struct{}
	// answers counts the calls of AddDevice. Counted has each group's devices, if they can come again in another window.
	answers int32
	counted map[[2]int32]bool
}

// A digest stands for a key. Among a billion keys, two share one less than once in 10^11 times.
type digest [3]uint32

type group struct{ devices, lastAnswer int32 }

// A tally is one metric's values for one key. Squares is Welford's sum of squared deviations, or a ratio's denominator.
type tally struct{ count, sum, squares float64 }

type distinctValue struct {
	tally int
	value value.Value
}

// NewTruth returns the exact answer over no devices.
func NewTruth(c *metric.Codec, view metric.View) *Truth {
	t := &Truth{
		metrics: c.Recipe.GetMetrics(), outputs: c.Outputs(view), cdf: view.CDF != "",
		kept: c.Kept(view), overWindows: schema.Index(view.Rollup, result.WindowColumn) >= 0, counted: map[[2]int32]bool{},
		seeds: [2]maphash.Seed{maphash.MakeSeed(), maphash.MakeSeed()},
		index: map[digest]int32{}, values: map[int][]float64{}, distinct: map[distinctValue]struct{}{},
	}
	for _, m := range t.metrics {
		t.inputs = append(t.inputs, slices.Index(c.Inputs(), m.GetColumn()))
		t.denominators = append(t.denominators, slices.Index(c.Inputs(), m.GetDenominator()))
	}
	if at := t.outputs[0].Metric; at >= 0 && !t.cdf {
		t.bucketTop = new(math.NaN())
		for _, b := range c.Recipe.GetBounds() {
			if b.GetColumn() == t.metrics[at].GetColumn() && !slices.Contains(c.Recipe.GetWholeNumbers(), b.GetColumn()) {
				t.bucketTop = new(b.GetHigh())
			}
		}
	}
	return t
}

func (t *Truth) digest(key string) digest {
	a, b := maphash.String(t.seeds[0], key), maphash.String(t.seeds[1], key)
	return digest{uint32(a), uint32(a >> 32), uint32(b)}
}

// AddDevice adds the rows that one device's SQL returned for a run. In a subtotal it counts once, however many keys and windows it has there.
func (t *Truth) AddDevice(c *metric.Codec, repeat bool, device int, rows [][]value.Value) {
	t.answers++
	var window string
	if repeat && !t.overWindows && len(rows) > 0 {
		window = value.Key(result.WindowKey(c, t.zone))
	}
	for _, row := range rows {
		name, dimensions := append(make([]byte, 0, 64), window...), c.KeyOf(row)
		for _, i := range t.kept {
			name = value.AppendKey(name, dimensions[i])
		}
		key := t.digest(string(name))
		at, known := t.index[key]
		if !known {
			at = int32(len(t.groups))
			t.index[key], t.groups, t.tallies = at, append(t.groups, group{}), append(t.tallies, make([]tally, len(t.metrics))...)
		}
		if g := &t.groups[at]; g.lastAnswer != t.answers && !t.counted[[2]int32{at, int32(device)}] {
			if g.devices, g.lastAnswer = g.devices+1, t.answers; t.overWindows {
				t.counted[[2]int32{at, int32(device)}] = true
			}
		}
		for i, m := range t.metrics {
			v := value.Int(1)
			if t.inputs[i] >= 0 {
				v = row[t.inputs[i]]
			}
			t.add(int(at)*len(t.metrics)+i, m.GetAggregation(), v)
			if t.denominators[i] >= 0 {
				x, _ := row[t.denominators[i]].Number()
				t.tallies[int(at)*len(t.metrics)+i].squares += x
			}
		}
	}
}

func (t *Truth) add(at int, kind recipev1.Aggregation, v value.Value) {
	x, isNumber := v.Number()
	if v.IsNull() || metric.ReadsNumbers(kind) && !isNumber {
		return
	}
	s := &t.tallies[at]
	switch kind {
	case recipev1.Aggregation_AGGREGATION_QUANTILE, recipev1.Aggregation_AGGREGATION_HISTOGRAM:
		t.values[at] = append(t.values[at], x)
	case recipev1.Aggregation_AGGREGATION_DISTINCT:
		seen := distinctValue{at, v.Canonical()}
		if _, again := t.distinct[seen]; again {
			return
		}
		t.distinct[seen] = struct{}{}
	case recipev1.Aggregation_AGGREGATION_VARIANCE:
		// Here sum holds the running mean, which loses nothing to a large offset.
		step := x - s.sum
		s.sum += step / (s.count + 1)
		s.squares += step * (x - s.sum)
	default:
		s.sum += x
	}
	s.count++
}

// Keys returns how many keys the exact answer has.
func (t *Truth) Keys() int { return len(t.groups) }

// Row returns the exact values of a result's row, with NaN for NULL, and whether any device holds its key.
func (t *Truth) Row(row *analystv1.Row) (exact []float64, held bool) {
	at, bucket, held := t.find(row)
	if bucket != nil {
		return []float64{t.inBucket(at, held, bucket)}, held
	}
	for _, o := range t.outputs {
		switch {
		case o.Metric < 0 && held:
			exact = append(exact, float64(t.groups[at].devices))
		case o.Metric < 0:
			exact = append(exact, 0)
		case held:
			i := int(at)*len(t.metrics) + o.Metric
			exact = append(exact, t.tallies[i].read(t.metrics[o.Metric].GetAggregation(), t.values[i], o.Rank))
		default:
			exact = append(exact, tally{}.read(t.metrics[o.Metric].GetAggregation(), nil, o.Rank))
		}
	}
	return exact, held
}

// find returns a row's group, and in a histogram the ends of its bucket.
func (t *Truth) find(row *analystv1.Row) (at int32, bucket []value.Value, held bool) {
	key := make([]value.Value, len(row.GetKey()))
	for i, v := range row.GetKey() {
		key[i] = value.FromProto(v)
	}
	if t.bucketTop != nil {
		key, bucket = key[:len(key)-2], key[len(key)-2:]
	}
	at, held = t.index[t.digest(value.Key(key...))]
	return at, bucket, held
}

func (t *Truth) inBucket(at int32, held bool, bucket []value.Value) float64 {
	if !held {
		return 0
	}
	from, _ := bucket[0].Number()
	below, _ := bucket[1].Number()
	if below == *t.bucketTop {
		below = math.Nextafter(below, math.Inf(1))
	}
	values := t.values[int(at)*len(t.metrics)+t.outputs[0].Metric]
	slices.Sort(values)
	start, _ := slices.BinarySearch(values, from)
	end, _ := slices.BinarySearch(values, below)
	return float64(end - start)
}

func (t tally) read(kind recipev1.Aggregation, values []float64, rank float64) float64 {
	switch {
	case kind == recipev1.Aggregation_AGGREGATION_COUNT, kind == recipev1.Aggregation_AGGREGATION_DISTINCT:
		return t.count
	case kind == recipev1.Aggregation_AGGREGATION_SUM:
		return t.sum
	case t.count == 0, kind == recipev1.Aggregation_AGGREGATION_RATIO && t.squares == 0:
		return math.NaN()
	case kind == recipev1.Aggregation_AGGREGATION_RATIO:
		return t.sum / t.squares
	case kind == recipev1.Aggregation_AGGREGATION_MEAN:
		return t.sum / t.count
	case kind == recipev1.Aggregation_AGGREGATION_VARIANCE:
		return t.squares / t.count
	default:
		slices.Sort(values)
		return values[max(0, int(math.Ceil(rank*t.count))-1)]
	}
}
