package result

import (
	"regexp"
	"slices"
	"strings"
)

// A Kind is what an estimate measures.
type Kind string

// The kinds. Each but Percentile is the first word of its estimates' names.
const (
	Devices    Kind = "devices"
	Count      Kind = "count"
	Sum        Kind = "sum"
	Mean       Kind = "mean"
	Variance   Kind = "variance"
	Percentile Kind = "percentile"
	Distinct   Kind = "distinct"
	Ratio      Kind = "ratio"
	Histogram  Kind = "histogram"
	CDF        Kind = "cdf"
	Difference Kind = "diff"
)

// A Name is an estimate's, taken apart.
type Name struct {
	Kind Kind
	// Of is the column, the ratio's own name, or the estimate that a difference is of. Counts of devices and rows have none.
	Of string
	// Percent is a percentile's, such as "99.9".
	Percent string
}

var percentile = regexp.MustCompile(`^p([0-9]+(?:_[0-9]+)?)_(.+)$`)

// ParseName reads one of a result's Estimates, as metric.Codec.Outputs or a comparison named it.
func ParseName(estimate string) Name {
	if m := percentile.FindStringSubmatch(estimate); m != nil {
		return Name{Kind: Percentile, Of: m[2], Percent: strings.ReplaceAll(m[1], "_", ".")}
	}
	kind, of, _ := strings.Cut(estimate, "_")
	return Name{Kind: Kind(kind), Of: of}
}

// Is reports whether the estimate is of one of some kinds.
func (n Name) Is(kinds ...Kind) bool { return slices.Contains(kinds, n.Kind) }

// Edges returns how many of a result's last dimensions are the edges of the estimate's buckets.
func (n Name) Edges() int { return map[Kind]int{CDF: 1, Histogram: 2}[n.Kind] }
