package metric

import (
	"context"
	"errors"
	"math/rand/v2"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/histogram"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/plaintext"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	planv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/plan/v1"
)

// additive is the scheme of centralDP and noDP: a device adds its measures to each of its keys.
type additive struct {
	*spec
	measures     []measure
	refs         map[measureID]ref
	aggregations []aggregation
	// variances are by column. Unbounded has the column of each block of ladders.
	variances map[string]variance
	unbounded map[ref]string
}

// A measure is one block, and what a device adds to it for one key.
type measure struct {
	block  *planv1.Block
	encode func(*group, *tally) []plaintext.Cell
}

// measureID lets aggregations share a measure, and so its part of the budget.
type measureID struct {
	what   string
	column string
	// A level of a tree has some nodes, which divide some buckets.
	nodes, of int
}

// A ref points into totals: devicesRef, or one more than a block's position.
type ref int

const devicesRef ref = 0

// An aggregation reads one metric from the measures that it asked for.
type aggregation interface {
	decode(totals) answer
	predict(noises) precision
}

// totals are one key's released sums, by ref.
type totals struct {
	sums [][]histogram.Sum
	noises
	// These are the same for every key of a release.
	variances map[string]variance
	cuts      map[ref]cut
}

func (t totals) sum(r ref) histogram.Sum { return t.sums[r][0] }

func newAdditive(s *spec) (*additive, error) {
	a := &additive{spec: s, refs: map[measureID]ref{}, variances: map[string]variance{}, unbounded: map[ref]string{}}
	constructors := map[string]func(*additive, metric) (aggregation, error){
		"count": newCount, "sum": newSum, "mean": newMean,
		"variance": newVariance, "quantile": newQuantile, "distinct": newDistinct, "histogram": newBuckets, "ratio": newRatio,
	}
	for _, m := range s.metrics {
		next, err := constructors[Name(m.kind)](a, m)
		if err != nil {
			return nil, err
		}
		a.aggregations = append(a.aggregations, next)
	}
	return a, nil
}

// measure adds a measure, unless it is there already.
func (a *additive) measure(id measureID, m measure) ref {
	if _, ok := a.refs[id]; !ok {
		a.measures = append(a.measures, m)
		a.refs[id] = ref(len(a.measures))
	}
	return a.refs[id]
}

// scalar adds a measure of one slot, to which each row adds at most perRow.
func (a *additive) scalar(id measureID, perRow uint64, total func(*group) int64) ref {
	norm := perRow * uint64(a.maxRows)
	return a.measure(id, measure{
		block:  &planv1.Block{Slots: 1, Norm: norm, SlotBound: norm, Weight: 1},
		encode: func(g *group, _ *tally) []plaintext.Cell { return oneCell(total(g)) },
	})
}

// onGrid adds a measure that totals f of a column's values in fixed point.
func (a *additive) onGrid(what string, c column, g grid, f func(float64) float64) (ref, error) {
	if g.bound*float64(a.maxRows) > plan.MaxNorm {
		return 0, overflow(c)
	}
	return a.scalar(measureID{what: what, column: c.name}, uint64(g.bound), func(rows *group) (total int64) {
		for x := range rows.numbers(c.place) {
			total += g.encode(f(x))
		}
		return total
	}), nil
}

func identity(x float64) float64 { return x }

func oneCell(x int64) []plaintext.Cell {
	if x == 0 {
		return nil
	}
	return []plaintext.Cell{{Value: x}}
}

func (a *additive) shape() *planv1.Shape {
	shape := a.keys.shape(a.maxKeys)
	for _, m := range a.measures {
		shape.Blocks = append(shape.Blocks, m.block)
	}
	return shape
}

func (a *additive) encode(ctx context.Context, groups []*group, _ *rand.Rand) []plaintext.Entry {
	entries, counts := make([]plaintext.Entry, len(groups)), &tally{}
	for i, g := range groups {
		entries[i] = plaintext.Entry{Key: string(g.key), Blocks: make([][]plaintext.Cell, len(a.measures))}
		for j, m := range a.measures {
			if ctx.Err() != nil {
				return nil
			}
			entries[i].Blocks[j] = m.encode(g, counts)
		}
	}
	return entries
}

func (a *additive) decode(h *planv1.Histogram, noise plan.Noise, emit func(string, subtotal) error) error {
	blocks, n := append([]*planv1.Block{{Slots: 1}}, a.shape().GetBlocks()...), enclaveNoises(noise)
	for _, b := range h.GetBuckets() {
		sums := append(histogram.Sum{}.Add(b.GetDevices()).Append(nil), b.GetSums()...)
		if err := emit(string(b.GetKey()), &packed{scheme: a, blocks: blocks, sums: sums, noises: n}); err != nil {
			return err
		}
	}
	return nil
}

func (a *additive) read(t totals) reading {
	t.variances = a.variances
	for _, next := range a.aggregations {
		if q, ok := next.(quantile); ok {
			t = q.lendRoot(t, a.refs)
		}
	}
	r := reading{devices: count{devicesRef}.decode(t).Estimate}
	for _, next := range a.aggregations {
		r.answers = append(r.answers, next.decode(t))
	}
	return r
}

func (a *additive) predict(noise plan.Noise, _ float64) []precision {
	return a.precisions(enclaveNoises(noise))
}

func (a *additive) precisions(n noises) []precision {
	for _, next := range a.aggregations {
		if q, ok := next.(quantile); ok {
			n = q.lendRoot(totals{noises: n}, a.refs).noises
		}
	}
	out := []precision{count{devicesRef}.predict(n)}
	for _, next := range a.aggregations {
		out = append(out, next.predict(n))
	}
	return out
}

// splitSums returns a bucket's sums by block.
func splitSums(b *planv1.Bucket, blocks []*planv1.Block) ([][]histogram.Sum, error) {
	sums, rest := make([][]histogram.Sum, len(blocks)), b.GetSums()
	for i, block := range blocks {
		sums[i] = make([]histogram.Sum, block.GetSlots())
		for slot := range sums[i] {
			var err error
			if sums[i][slot], rest, err = histogram.ParseSum(rest); err != nil {
				return nil, err
			}
		}
	}
	if len(rest) > 0 {
		return nil, errors.New("a bucket's sums do not match the plan: there are too many")
	}
	return sums, nil
}

func floats(sums []histogram.Sum) []float64 {
	out := make([]float64, len(sums))
	for i, s := range sums {
		out[i] = s.Float()
	}
	return out
}
