package metric

import (
	"github.com/pawpaw-fa/pawpaw/internal/protocol/report"
	planv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/plan/v1"
)

// The tree has 4^6 = 4,096 leaves. Branching by 2 is 1.5% more accurate, for twice the report.
const treeBranching, treeLevels = 4, 6

// quantile is a tree of histograms, each level a block. A flat histogram is a tree of one level.
type quantile struct {
	axis axis
	tree tree
	// levels has the coarsest first.
	levels []ref
}

func newQuantile(a *additive, m metric) (aggregation, error) {
	q := quantile{tree: tree{branching: treeBranching, levels: treeLevels}}
	if buckets := a.quantiles.GetFlatBuckets(); buckets > 0 {
		q.tree = tree{branching: int(buckets), levels: 1}
	}
	q.axis = a.axis(m.column, q.tree.leaves())
	nodes, norm := 1, uint64(a.maxRows)
	for level := range q.tree.levels {
		nodes *= q.tree.branching
		width := q.axis.buckets / nodes
		q.levels = append(q.levels, a.measure(measureID{what: "level", column: m.column.name, level: level}, measure{
			block: &planv1.Block{Slots: uint32(nodes), Norm: norm, SlotBound: norm, Weight: 1 / float64(q.tree.levels)},
			encode: func(g *group, counts *tally) []report.Cell {
				for x := range g.numbers(m.column.place) {
					counts.add(uint32(q.axis.bucket(x) / width))
				}
				return counts.take(int64(norm))
			},
		}))
	}
	return q, nil
}

func (q quantile) decode(t totals) answer {
	levels := make([][]float64, len(q.levels))
	for i, r := range q.levels {
		levels[i] = floats(t.sums[r])
	}
	return answer{distribution: newDistribution(q.axis, q.tree.consistent(levels), t.exact(), q.noise(t.noises))}
}

func (q quantile) noise(n noises) rankNoise {
	node := square(n.sigma(q.levels[0]))
	return func(buckets int, rank, _ float64) (below, above float64) {
		reach := reachOf(node * q.tree.rankVariance(buckets, rank))
		return reach, reach
	}
}

func (q quantile) predict(n noises) precision { return q.noise(n).atMedian(q.axis, 1) }
