package metric

import (
	"errors"
	"fmt"
	"math"
	"slices"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	planv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/plan/v1"
	recipev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/recipe/v1"
)

// Limits on a recipe.
const (
	MaxDimensions  = 16
	MaxMetrics     = 100
	MaxRowsPerKey  = 1_000_000
	MaxQuantiles   = 200
	MaxFlatBuckets = 4096
	// maxBound keeps every whole number within the bounds exact in a float64.
	maxBound = 1 << 53
	minRange = 1e-12
)

// A Refusal is a fault in a query.
type Refusal struct {
	// Field is the path of the query file's field at fault, such as "query.bounds.rtt".
	Field   string
	Message string
	Hint    string
}

func (r *Refusal) Error() string { return r.Message }

// spec is a recipe that has been checked.
type spec struct {
	privacy          *planv1.Privacy
	queryID          []byte
	keys             *keyspace
	columns          []column
	metrics          []metric
	quantiles        *recipev1.Quantiles
	maxKeys, maxRows int
	// width is how many numbers a kept row has.
	width int
}

// column is a result column of the SQL that some metric reads.
type column struct {
	name string
	// place is where a kept row has its value. SketchPlace is where it has the value's cell in the distinct sketch, or 0.
	place, sketchPlace int
	// numeric columns have bounds.
	numeric   bool
	low, high float64
}

func (c column) middle() float64 { return (c.low + c.high) / 2 }

// typical is the size of value that forecasts assume.
func (c column) typical() float64 { return (math.Abs(c.low) + math.Abs(c.high)) / 2 }

type metric struct {
	kind recipev1.Aggregation
	// column has no name in a count of rows.
	column column
}

func (m metric) countsRows() bool { return m.column.name == "" }

// field returns the metric's place in the query file.
func (m metric) field() string { return "query.metricCols." + Name(m.kind) }

// The aggregations, under shorter names.
const (
	kindCount    = recipev1.Aggregation_AGGREGATION_COUNT
	kindSum      = recipev1.Aggregation_AGGREGATION_SUM
	kindMean     = recipev1.Aggregation_AGGREGATION_MEAN
	kindVariance = recipev1.Aggregation_AGGREGATION_VARIANCE
	kindQuantile = recipev1.Aggregation_AGGREGATION_QUANTILE
	kindDistinct = recipev1.Aggregation_AGGREGATION_DISTINCT
)

// Aggregations lists the aggregations in the order of a result's columns.
var Aggregations = []recipev1.Aggregation{kindCount, kindSum, kindMean, kindVariance, kindQuantile, kindDistinct}

// Name returns an aggregation's name in the query file.
func Name(kind recipev1.Aggregation) string {
	return map[recipev1.Aggregation]string{
		kindCount: "count", kindSum: "sum", kindMean: "mean",
		kindVariance: "variance", kindQuantile: "quantile", kindDistinct: "distinct",
	}[kind]
}

// NeedsBounds reports whether an aggregation reads numbers.
func NeedsBounds(kind recipev1.Aggregation) bool { return kind != kindCount && kind != kindDistinct }

func newSpec(r *recipev1.Recipe, privacy *planv1.Privacy) (*spec, error) {
	s := &spec{
		privacy: privacy, queryID: r.GetQueryId(), quantiles: r.GetQuantiles(),
		maxKeys: int(r.GetMaxKeysPerDevice()), maxRows: int(r.GetMaxRowsPerKey()), width: 1,
	}
	if s.maxKeys < 1 || s.maxKeys > plan.MaxKeys || s.maxRows < 1 || s.maxRows > MaxRowsPerKey ||
		!(r.GetSampleRate() > 0 && r.GetSampleRate() <= 1) ||
		CheckRanks(s.quantiles.GetAt()) != nil || s.quantiles.GetFlatBuckets() == 1 || s.quantiles.GetFlatBuckets() > MaxFlatBuckets {
		return nil, errors.New("the recipe's limits are out of range")
	}
	if len(r.GetMetrics()) > MaxMetrics {
		return nil, &Refusal{"query.metricCols", fmt.Sprintf("the query has more than %d metrics", MaxMetrics), "split it into several queries"}
	}
	var err error
	if s.keys, err = newKeyspace(r); err != nil {
		return nil, err
	}
	if s.keys.declared() {
		s.maxKeys = min(s.maxKeys, s.keys.size)
	}
	for _, m := range r.GetMetrics() {
		if err := s.addColumn(m, r.GetBounds()); err != nil {
			return nil, err
		}
	}
	for _, m := range r.GetMetrics() {
		next := metric{kind: m.GetAggregation()}
		if i := s.columnIndex(m.GetColumn()); i >= 0 {
			next.column = s.columns[i]
		}
		s.metrics = append(s.metrics, next)
	}
	return s, s.checkSupport()
}

func (s *spec) columnIndex(name string) int {
	return slices.IndexFunc(s.columns, func(c column) bool { return c.name == name })
}

func (s *spec) addColumn(m *recipev1.Metric, bounds []*recipev1.Bounds) error {
	kind, name := m.GetAggregation(), m.GetColumn()
	switch {
	case Name(kind) == "" || name == "" && kind != kindCount:
		return errors.New("the recipe has a metric that this build does not know")
	case name == "":
		return nil
	case s.columnIndex(name) < 0:
		s.columns, s.width = append(s.columns, column{name: name, place: s.width}), s.width+1
	}
	c := &s.columns[s.columnIndex(name)]
	if kind == kindDistinct && c.sketchPlace == 0 {
		c.sketchPlace, s.width = s.width, s.width+1
	}
	if !NeedsBounds(kind) {
		return nil
	}
	at := slices.IndexFunc(bounds, func(b *recipev1.Bounds) bool { return b.GetColumn() == name })
	if at < 0 {
		return &Refusal{
			metric{kind: kind}.field(),
			fmt.Sprintf("%s needs bounds for column %q", Name(kind), name),
			fmt.Sprintf("add `bounds: {%s: [0, 500]}` under query; values outside the bounds are clamped", name),
		}
	}
	c.numeric, c.low, c.high = true, bounds[at].GetLow(), bounds[at].GetHigh()
	switch {
	case !(c.high-c.low >= minRange):
		return &Refusal{
			"query.bounds." + name,
			fmt.Sprintf("the bounds of %q are [%g, %g], but the second must be above the first", name, c.low, c.high),
			"write them as [lowest, highest]",
		}
	case c.low < -maxBound || c.high > maxBound:
		return overflow(*c)
	case kind == kindQuantile && s.quantiles.GetLogScale() && c.low < 0:
		return &Refusal{
			"query.bounds." + name,
			fmt.Sprintf("a log scale cannot hold the negative bound of %q", name),
			"raise the bound to 0, or use `scale: linear`",
		}
	}
	return nil
}

const overflowHint = "narrow the bounds, lower maxRowsPerKey, or divide the column in the SQL"

func overflow(c column) error {
	return &Refusal{"query.bounds." + c.name, fmt.Sprintf("with bounds [%g, %g], the sums of %q could overflow", c.low, c.high, c.name), overflowHint}
}

// explain adds a place and advice to the plan's own refusals.
func (s *spec) explain(err error) error {
	sentWhole := s.privacy.GetModel() == planv1.Model_MODEL_LOCAL_DP || s.privacy.GetModel() == planv1.Model_MODEL_DISTRIBUTED_DP
	switch {
	case errors.Is(err, plan.ErrOverflow):
		return &Refusal{"query.bounds", err.Error(), overflowHint}
	case errors.Is(err, plan.ErrTooManyCells):
		return &Refusal{"query.domain", err.Error(), "declare fewer keys, ask for fewer metrics, use flat quantiles, or remove the domain to have open keys"}
	case errors.Is(err, plan.ErrReportTooLarge) && sentWhole:
		return &Refusal{"query.domain", err.Error(), "under this model a report covers every declared key: declare fewer, or use centralDP"}
	case errors.Is(err, plan.ErrReportTooLarge):
		return &Refusal{"query.maxKeysPerDevice", err.Error(), "every report is padded to the largest possible one: lower maxKeysPerDevice, maxKeyBytes or maxRowsPerKey"}
	}
	return &Refusal{"query", err.Error(), "make the query smaller"}
}

func (s *spec) noiseless() bool { return s.privacy.GetModel() == planv1.Model_MODEL_NO_DP }
