package simulate

import (
	"math"
	"slices"

	"github.com/pawpaw-fa/pawpaw/internal/metric"
	"github.com/pawpaw-fa/pawpaw/internal/result"
	"github.com/pawpaw-fa/pawpaw/internal/value"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
	recipev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/recipe/v1"
)

// Truth is the exact answer: GROUP BY over all devices' rows, with no bounds and no noise.
type Truth struct {
	metrics []*recipev1.Metric
	// inputs has each metric's position in a row, or -1.
	inputs  []int
	outputs []metric.Output
	cdf     bool
	devices int
	groups  map[string]*group
}

type group struct {
	devices, lastDevice int
	metrics             []tally
}

// A tally is one metric's values for one key.
type tally struct {
	count, sum float64
	// mean and squares are Welford's running pair.
	mean, squares float64
	values        []float64
	distinct      map[value.Value]struct{}
}

// NewTruth returns the exact answer over no devices.
func NewTruth(c *metric.Codec, view metric.View) *Truth {
	t := &Truth{metrics: c.Recipe.GetMetrics(), outputs: c.Outputs(view), cdf: view.CDF != "", groups: map[string]*group{}}
	for _, m := range t.metrics {
		t.inputs = append(t.inputs, slices.Index(c.Inputs(), m.GetColumn()))
	}
	return t
}

// AddDevice adds the rows that one device's SQL returned for a run.
func (t *Truth) AddDevice(c *metric.Codec, repeat bool, rows [][]value.Value) {
	t.devices++
	var window string
	if repeat && len(rows) > 0 {
		window = value.Key(result.WindowKey(c))
	}
	for _, row := range rows {
		key := window + value.Key(c.KeyOf(row)...)
		g := t.groups[key]
		if g == nil {
			g = &group{metrics: make([]tally, len(t.metrics))}
			t.groups[key] = g
		}
		if g.lastDevice != t.devices {
			g.devices, g.lastDevice = g.devices+1, t.devices
		}
		for i, m := range t.metrics {
			v := value.Int(1)
			if t.inputs[i] >= 0 {
				v = row[t.inputs[i]]
			}
			g.metrics[i].add(m.GetAggregation(), v)
		}
	}
}

func (t *tally) add(kind recipev1.Aggregation, v value.Value) {
	x, isNumber := v.Number()
	if v.IsNull() || metric.NeedsBounds(kind) && !isNumber {
		return
	}
	t.count, t.sum = t.count+1, t.sum+x
	step := x - t.mean
	t.mean += step / t.count
	t.squares += step * (x - t.mean)
	switch kind {
	case recipev1.Aggregation_AGGREGATION_QUANTILE:
		t.values = append(t.values, x)
	case recipev1.Aggregation_AGGREGATION_DISTINCT:
		if t.distinct == nil {
			t.distinct = map[value.Value]struct{}{}
		}
		t.distinct[v.Canonical()] = struct{}{}
	}
}

// Keys returns how many keys the exact answer has.
func (t *Truth) Keys() int { return len(t.groups) }

// Row returns the exact values of a result's row, with NaN for NULL, and whether any device holds its key.
func (t *Truth) Row(row *analystv1.Row) (exact []float64, held bool) {
	key := make([]value.Value, len(row.GetKey()))
	for i, v := range row.GetKey() {
		key[i] = value.FromProto(v)
	}
	g, held := t.groups[value.Key(key...)]
	if !held {
		g = &group{metrics: make([]tally, len(t.metrics))}
	}
	for _, o := range t.outputs {
		if o.Metric < 0 {
			exact = append(exact, float64(g.devices))
		} else {
			exact = append(exact, g.metrics[o.Metric].read(t.metrics[o.Metric].GetAggregation(), o.Rank))
		}
	}
	return exact, held
}

func (t *tally) read(kind recipev1.Aggregation, rank float64) float64 {
	switch {
	case kind == recipev1.Aggregation_AGGREGATION_COUNT:
		return t.count
	case kind == recipev1.Aggregation_AGGREGATION_DISTINCT:
		return float64(len(t.distinct))
	case kind == recipev1.Aggregation_AGGREGATION_SUM:
		return t.sum
	case t.count == 0:
		return math.NaN()
	case kind == recipev1.Aggregation_AGGREGATION_MEAN:
		return t.sum / t.count
	case kind == recipev1.Aggregation_AGGREGATION_VARIANCE:
		return t.squares / t.count
	default:
		slices.Sort(t.values)
		return t.values[max(0, int(math.Ceil(rank*t.count))-1)]
	}
}

// Accuracy sets a result beside the exact answer.
type Accuracy struct {
	// Keys is how many the exact answer has, and Withheld how many of those the result lacks.
	Keys     int              `json:"keys"`
	Withheld int              `json:"keysWithheld"`
	Columns  []ColumnAccuracy `json:"columns"`
}

// ColumnAccuracy covers the released rows in which neither value is NULL.
type ColumnAccuracy struct {
	Name      string  `json:"name"`
	Rows      int     `json:"rows"`
	MeanError float64 `json:"meanError"`
	MaxError  float64 `json:"maxError"`
	// Covered is how many of the rows' intervals hold the exact value.
	Covered int `json:"covered"`
}

// Compare returns how far a result is from the truth, or nil if the result is a CDF.
func (t *Truth) Compare(r *analystv1.Result) *Accuracy {
	if t.cdf {
		return nil
	}
	a := &Accuracy{Keys: len(t.groups), Withheld: len(t.groups), Columns: make([]ColumnAccuracy, len(t.outputs))}
	for i, o := range t.outputs {
		a.Columns[i].Name = o.Name
	}
	for _, row := range r.GetRows() {
		exact, held := t.Row(row)
		if held {
			a.Withheld--
		}
		for i, e := range row.GetEstimates() {
			// The truth is summed in floating point, so it has rounding errors of its own.
			rounding := 1e-11 * math.Abs(exact[i])
			distance := math.Abs(e.GetValue() - exact[i])
			if math.IsNaN(distance) {
				continue
			} else if distance <= rounding {
				distance = 0
			}
			c := &a.Columns[i]
			c.Rows++
			c.MeanError += (distance - c.MeanError) / float64(c.Rows)
			c.MaxError = max(c.MaxError, distance)
			if e.GetLow()-rounding <= exact[i] && exact[i] <= e.GetHigh()+rounding {
				c.Covered++
			}
		}
	}
	return a
}
