package metric

import (
	"errors"
	"fmt"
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
	if err := s.readMetrics(r); err != nil {
		return nil, err
	}
	histograms := slices.ContainsFunc(s.metrics, func(m metric) bool { return m.kind == kindHistogram })
	if n := s.quantiles.GetHistogramBuckets(); histograms && (n < 2 || n > MaxFlatBuckets) {
		return nil, errors.New("the recipe's histogram has too few or too many buckets")
	}
	return s, s.checkSupport()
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
