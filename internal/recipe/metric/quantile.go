package metric

import (
	"math"
	"slices"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/histogram"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/plaintext"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	planv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/plan/v1"
)

// The tree has 4^6 = 4,096 leaves. Branching by 2 is 1.5% more accurate, for twice the report.
const treeBranching, treeLevels = 4, 6

// quantile is a tree of histograms, each level a block. A flat histogram is a tree of one level.
type quantile struct {
	column string
	axis   axis
	tree   tree
	// levels has the coarsest first.
	levels []ref
}

func newQuantile(a *additive, m metric) (aggregation, error) { return a.quantile(m), nil }

func (a *additive) quantile(m metric) quantile {
	buckets := a.flatBuckets(m)
	q := quantile{column: m.column.name}
	if buckets == 0 {
		q.axis, q.tree = a.treeOf(m.column)
	} else {
		q.axis = a.axis(m.column, buckets)
		q.tree = tree{branching: q.axis.buckets, levels: 1}
	}
	nodes, norm := 1, uint64(a.maxRows)
	for range q.tree.levels {
		nodes *= q.tree.branching
		width := q.tree.leaves() / nodes
		q.levels = append(q.levels, a.measure(measureID{what: "level", column: m.column.name, nodes: nodes, of: q.axis.buckets}, measure{
			block: &planv1.Block{Slots: uint32(nodes), Norm: norm, SlotBound: norm, Weight: 1 / float64(q.tree.levels)},
			encode: func(g *group, counts *tally) []plaintext.Cell {
				for x := range g.numbers(m.column.place) {
					counts.add(uint32(q.axis.bucket(x) / width))
				}
				return counts.take(int64(norm))
			},
		}))
	}
	return q
}

// flatBuckets returns how many buckets a histogram or quantile asks for, or zero for the tree.
func (s *spec) flatBuckets(m metric) int {
	if m.kind == kindHistogram {
		return int(s.quantiles.GetHistogramBuckets())
	}
	return int(s.quantiles.GetFlatBuckets())
}

// treeOf returns a column's tree. A few whole numbers need only a small one, whose last leaves may stay unused.
func (s *spec) treeOf(c column) (axis, tree) {
	t := tree{branching: treeBranching, levels: treeLevels}
	if !c.whole {
		return s.axis(c, t.leaves()), t
	}
	// Up to this many buckets, one level has the least noise.
	const flat = 16
	a := s.axis(c, t.leaves()-1)
	if a.buckets <= flat {
		return a, tree{branching: a.buckets, levels: 1}
	}
	for t.leaves() >= a.buckets*treeBranching {
		t.levels--
	}
	return a, t
}

func (q quantile) decode(t totals) answer {
	levels := make([][]float64, len(q.levels))
	for i, r := range q.levels {
		levels[i] = floats(t.sums[r])
	}
	return answer{distribution: newDistribution(q.axis, q.tree.consistent(levels)[:q.axis.buckets], t.exact(), q.noise(t.noises))}
}

// lendRoot improves the count of a column's values, where another metric has one, with the tree's own
// total of them. The device count is left alone: a device whose value is NULL is in it, and not in the tree.
func (q quantile) lendRoot(t totals, refs map[measureID]ref) totals {
	counted, ok := refs[measureID{what: "values", column: q.column}]
	if !ok || t.mechanism == plan.FirstGaussian {
		return t
	}
	// Each level's total estimates the count too. Each estimate is weighted by its precision.
	own := 1 / square(t.sigma(counted))
	precision, shift, nodes := own, 0.0, 1.0
	for _, r := range q.levels {
		nodes *= float64(q.tree.branching)
		weight := 1 / (nodes * square(t.sigma(r)))
		if precision += weight; t.sums != nil {
			shift += weight * (total(floats(t.sums[r])) - t.sum(counted).Float())
		}
	}
	// The count stays a whole number, and rounding has a variance of its own.
	variance := 1/precision + 1.0/12
	if !(variance < 1/own) {
		return t
	}
	t.slots = slices.Clone(t.slots)
	t.slots[counted].Sigma = math.Sqrt(variance)
	if t.sums != nil {
		t.sums[counted] = []histogram.Sum{t.sum(counted).Add(int64(math.Round(shift / precision)))}
	}
	return t
}

func (q quantile) noise(n noises) rankNoise {
	return func(buckets int, rank, _ float64) (below, above float64) {
		reach := n.slotsReach(q.levels[0], q.tree.rankVariance(buckets, q.axis.buckets, rank))
		return reach, reach
	}
}

func (q quantile) predict(n noises) precision { return q.noise(n).atMedian(q.axis, 1) }
