package result

import (
	"fmt"
	"slices"
	"strings"

	"github.com/pawpaw-fa/pawpaw/internal/recipe/metric"
	recipev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/recipe/v1"
)

const rollupKind = "rollup"

// warnOfRollup says how subtotals differ from what a query without those dimensions would give.
func (r *Reader) warnOfRollup() {
	out, recipe := r.result, r.codec.Recipe
	if len(out.GetRolledUp()) == 0 {
		return
	}
	added := slices.ContainsFunc(r.rows, func(row metric.Row) bool { return row.Keys > 1 })
	var twice []string
	if recipe.GetMaxKeysPerDevice() > 1 && len(r.view.Rollup) > 0 {
		twice = append(twice, fmt.Sprintf("each `%s` that it reported (`maxKeysPerDevice` is %d)", strings.Join(r.view.Rollup, "` and `"), recipe.GetMaxKeysPerDevice()))
	}
	if r.sum != nil && r.Releases() > 1 {
		twice = append(twice, "each window that it answered")
	}
	// A histogram or a distribution has no count of devices.
	if added && twice != nil && r.codec.Outputs(r.view)[0].Metric < 0 {
		warn(out, rollupKind, "`devices` can count a device twice or more: once for "+strings.Join(twice, ", and for "),
			"the other columns count each row once; for distinct devices, run a query that has only the dimensions that are left")
	}

	withheld, gaps, noisy := r.codec.Plan.Privacy.GetKAnonThreshold() > 1, false, out.GetGuarantee().GetEpsilon() > 0
	for i, release := range out.GetReleases() {
		withheld = withheld || release.GetThreshold() > 1 || release.GetThreshold() > 0 && noisy || release.GetLeftOut() > 0
		gaps = gaps || i > 0 && release.GetWindowStart().AsTime().After(out.GetReleases()[i-1].GetWindowEnd().AsTime())
	}
	if withheld {
		warn(out, rollupKind, "keys that the threshold withheld are missing from these subtotals, so counts and sums can be low",
			"with many small keys, run a query that has only the dimensions that are left")
	}
	if gaps && r.sum != nil {
		warn(out, rollupKind, "some windows between the first and the last have no release, and are missing from these subtotals", "`pawpaw query status` lists the windows")
	}
	for _, o := range r.codec.Outputs(r.view) {
		if added && noisy && o.Metric >= 0 && recipe.GetMetrics()[o.Metric].GetAggregation() == recipev1.Aggregation_AGGREGATION_DISTINCT {
			warn(out, rollupKind, fmt.Sprintf("`%s` is NULL where keys were added up: they can share values, and their sketches have too much noise to be merged", o.Name),
				"run a query that has only the dimensions that are left")
		}
	}
}
