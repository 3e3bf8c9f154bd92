package metric

import (
	"fmt"
	"slices"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	planv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/plan/v1"
	recipev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/recipe/v1"
)

// obstacle is why a model cannot do something, and the nearest thing that it can.
// The zero obstacle means that it can.
type obstacle struct{ reason, nearest string }

// restrictions are what a model cannot do.
type restrictions struct {
	aggregations                                       map[recipev1.Aggregation]obstacle
	tree, openKeys, severalKeys, severalRows, releases obstacle
	// needsBounds is set where a sum or mean cannot find its own.
	needsBounds bool
}

const (
	bucketInSQL = "put the value's bucket in the key and count, or use centralDP"
	flatMethod  = "add `quantiles: {method: flat}` under query, or use centralDP"
	oneRow      = "aggregate to one row per key in the SQL and remove maxRowsPerKey, or use centralDP"
	declareKeys = "list the keys under `domain`, or use centralDP or sampleAndThreshold"
	oneRelease  = "use `releases: 1`, with `repeat` for a time series, or use centralDP"
)

var (
	exactValues = obstacle{"exact totals can reveal one device's value", bucketInSQL}
	noSketch    = obstacle{"the sketch must be merged before it is noised, which only the enclave can do", "use centralDP, or read `devices` for distinct devices"}
)

var restricted = map[planv1.Model]restrictions{
	planv1.Model_MODEL_LOCAL_DP: {
		aggregations: map[recipev1.Aggregation]obstacle{
			kindSum:      {"a device reports one category, not an amount", "ask for the column's mean and count and multiply them, or use distributedDP"},
			kindVariance: {"a device reports one category, which cannot hold both a value and its square", "ask for flat quantiles to see the spread, or use centralDP"},
			kindDistinct: noSketch,
			kindRatio:    {"a device reports one category, not two amounts", "take the mean of a column that is 0 or 1, or use distributedDP"},
		},
		needsBounds: true,
		tree:        obstacle{"each level of the tree would spend epsilon again", flatMethod},
		openKeys:    obstacle{"a device can only hide its key among keys that are known in advance", declareKeys},
		severalRows: obstacle{"a device reports one value", oneRow},
	},
	planv1.Model_MODEL_SAMPLE_AND_THRESHOLD: {
		aggregations: map[recipev1.Aggregation]obstacle{
			kindSum: exactValues, kindMean: exactValues, kindVariance: exactValues, kindDistinct: noSketch, kindRatio: exactValues,
		},
		tree:        obstacle{"levels that share one coin cancel the sampling noise", flatMethod},
		severalKeys: obstacle{"keys that share one coin cancel the sampling noise", "remove maxKeysPerDevice, so that each device keeps one random key, or use centralDP"},
		severalRows: obstacle{"an exact count of rows can reveal one device", oneRow},
		releases:    obstacle{"the difference of two releases escapes the threshold", oneRelease},
	},
	planv1.Model_MODEL_DISTRIBUTED_DP: {
		aggregations: map[recipev1.Aggregation]obstacle{
			kindVariance:  {"it adds noise shares to counts and sums only", "take the mean of the column and of its square, or use centralDP"},
			kindQuantile:  {"it adds noise shares to counts and sums only", bucketInSQL},
			kindHistogram: {"it adds noise shares to counts and sums only", bucketInSQL},
			kindDistinct:  noSketch,
		},
		needsBounds: true,
		openKeys:    obstacle{"every device must add noise to every key", declareKeys},
		releases:    obstacle{"the difference of two releases could hold too little noise", oneRelease},
	},
}

// checkSupport refuses what the privacy model cannot make private.
func (s *spec) checkSupport() error {
	r := restricted[s.privacy.GetModel()]
	type use struct {
		used        bool
		field, what string
		obstacle
	}
	var uses []use
	for _, m := range s.metrics {
		uses = append(uses, use{true, m.field(), "a " + Name(m.kind) + " metric", r.aggregations[m.kind]})
	}
	quantiles := slices.ContainsFunc(s.metrics, func(m metric) bool { return m.kind == kindQuantile })
	uses = append(uses,
		use{quantiles && s.quantiles.GetFlatBuckets() == 0, metric{kind: kindQuantile}.field(), "tree quantiles", r.tree},
		use{!s.keys.declared(), "query.dimensionCols", "open keys", r.openKeys},
		use{s.maxKeys > 1, "query.maxKeysPerDevice", "several keys per device", r.severalKeys},
		use{s.maxRows > 1, "query.maxRowsPerKey", "several rows per key", r.severalRows},
		use{s.privacy.GetReleases() > 1, "schedule.releases", "several releases", r.releases},
	)
	for _, u := range uses {
		if u.used && u.reason != "" {
			return &Refusal{u.field, fmt.Sprintf("%s cannot have %s: %s", plan.ModelName(s.privacy.GetModel()), u.what, u.reason), u.nearest}
		}
	}
	return nil
}

// Allows reports whether the query's privacy model takes an aggregation.
func (c *Codec) Allows(kind recipev1.Aggregation) bool {
	return restricted[c.spec.privacy.GetModel()].aggregations[kind] == obstacle{}
}
