package tune

import (
	"cmp"
	"math"
	"slices"

	"github.com/pawpaw-fa/pawpaw/internal/recipe/metric"
	recipev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/recipe/v1"
)

// A miss is how far an estimate is expected to be off, in squares of shares of its exact value.
type miss struct{ bias, noise float64 }

func (m miss) total() float64 { return m.bias + m.noise }

func (m miss) plus(n miss, weight float64) miss {
	return miss{m.bias + weight*n.bias, m.noise + weight*n.noise}
}

// missOf caps the error at the size of the value, so that an estimate which is useless anyway does not decide the limits.
func missOf(off, variance, size float64) miss {
	m := miss{off * off / (size * size), variance / (size * size)}
	switch {
	case size == 0:
		return miss{}
	case math.IsNaN(m.total()) || math.IsInf(m.total(), 0):
		return miss{noise: 1}
	}
	return miss{}.plus(m, 1/max(m.total(), 1))
}

// A trial is some limits, and the noise of the plan that has them.
type trial struct {
	*Sample
	limits
	*metric.Outlook
}

// miss returns the error of a metric, if the key is released.
func (t trial) miss(i int, m *recipev1.Metric, j *judged) miss {
	column := t.columnIndex(m.GetColumn())
	got, want, unit := j.moments(column, t.limits), j.exact[column+1], t.unit(column)
	if want.count == 0 {
		return miss{}
	}
	noise := func() float64 { return square(t.Sigma(i, got.count)) }
	switch m.GetAggregation() {
	case recipev1.Aggregation_AGGREGATION_COUNT:
		return missOf(got.count-want.count, noise()+got.countVariance, want.count)
	case recipev1.Aggregation_AGGREGATION_SUM:
		return missOf(uncancelled(got.sum-want.sum, got.raised, got.lowered), noise()*unit*unit+got.sumVariance, want.size)
	case recipev1.Aggregation_AGGREGATION_MEAN:
		return missOf(uncancelled(got.mean()-want.mean(), got.raised/got.count, got.lowered/got.count), noise()*unit*unit+got.meanVariance, want.size/want.count)
	case recipev1.Aggregation_AGGREGATION_VARIANCE:
		return missOf(got.variance()-want.variance(), noise(), want.variance())
	case recipev1.Aggregation_AGGREGATION_DISTINCT:
		n := j.distinct(column, t.limits)
		return missOf(n-j.answers[i][0], square(t.Sigma(i, n)), j.answers[i][0])
	case recipev1.Aggregation_AGGREGATION_RATIO:
		other := t.columnIndex(m.GetDenominator())
		bottom, exact := j.moments(other, t.limits), j.exact[other+1]
		if exact.sum == 0 {
			return miss{}
		}
		onTop, onBottom := t.RatioSigmas(i)
		ratio := got.sum / bottom.sum
		variance := square(onTop*unit) + square(ratio*onBottom*t.unit(other)) + got.meanVariance*square(got.count) + bottom.meanVariance*square(ratio*bottom.count)
		raised, lowered := got.raised+math.Abs(ratio)*bottom.lowered, got.lowered+math.Abs(ratio)*bottom.raised
		off := uncancelled(ratio-want.sum/exact.sum, raised/math.Abs(bottom.sum), lowered/math.Abs(bottom.sum))
		return missOf(off, variance/square(bottom.sum), want.size/math.Abs(exact.sum))
	case recipev1.Aggregation_AGGREGATION_HISTOGRAM:
		buckets, _ := t.Buckets(i, 0)
		variance := noise() * float64(buckets)
		counts := missOf(got.count-want.count, variance+got.countVariance, want.count)
		return miss{}.plus(counts, 0.5).plus(t.missRanks(i, m, j, got, math.Sqrt(variance)/2/got.count), 0.5)
	}
	return t.missRanks(i, m, j, got, t.Sigma(i, got.count))
}

// uncancelled returns a bias without letting its causes offset each other. Otherwise the best bounds would clamp
// small values up to make good the rows that are dropped, or close in on a mean, which is right for no other data.
func uncancelled(off, raised, lowered float64) float64 {
	rest := off - raised + lowered
	return max(raised+max(rest, 0), lowered+max(-rest, 0))
}

// missRanks turns noise of some σ in rank into an error in value, which also has the width of a bucket.
func (t trial) missRanks(i int, m *recipev1.Metric, j *judged, got moments, sigma float64) (all miss) {
	column, ranks := t.columnIndex(m.GetColumn()), t.ranksOf(m)
	b, want := t.bounds[column], j.exact[column+1]
	var shifted [3][]float64
	for side := range shifted {
		moved := slices.Clone(ranks)
		for r := range moved {
			moved[r] += float64(side-1) * sigma
		}
		shifted[side] = j.quantiles(column, j.orders[column], t.limits, got.count, moved)
		// Past the first or last value, noise can put a quantile anywhere up to the bound.
		for r, rank := range moved {
			if rank > 1 {
				shifted[side][r] = (shifted[side][r] + b.high) / 2
			} else if rank < 0 {
				shifted[side][r] = (shifted[side][r] + b.low) / 2
			}
		}
	}
	for r, exact := range j.answers[i] {
		x := shifted[1][r]
		_, width := t.Buckets(i, x)
		variance := (square(shifted[0][r]-x)+square(shifted[2][r]-x))/2 + width*width/12
		all = all.plus(missOf(x-exact, variance, cmp.Or(math.Abs(exact), want.size/want.count)), 1/float64(len(ranks)))
	}
	return all
}

// unit returns what a column's noise is a multiple of. It is not a number if no cut-off can be found.
func (t trial) unit(column int) float64 {
	if column < 0 || !t.bounds[column].cut {
		return 1
	}
	return cmp.Or(math.Hypot(t.bounds[column].low, t.bounds[column].high), math.NaN())
}

func square(x float64) float64 { return x * x }
