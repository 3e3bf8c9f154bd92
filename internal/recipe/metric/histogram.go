package metric

import "math"

// buckets is a histogram: a flat quantile whose counts are read one by one.
type buckets struct{ quantile }

func newBuckets(a *additive, m metric) (aggregation, error) {
	return buckets{a.quantile(m)}, nil
}

func (b buckets) decode(t totals) answer {
	a := b.quantile.decode(t)
	a.distribution.count = func(i int) Estimate { return around(t.sums[b.levels[0]][i].Float(), b.reach(t.noises)) }
	return a
}

// reach is the least whole number that covers a bucket's noise 95% of the time.
func (b buckets) reach(n noises) float64 {
	if n.more > 0 {
		return math.Ceil(n.slotsReach(b.levels[0], 1) - 0.5)
	}
	if decay := n.slots[b.levels[0]].Decay; decay > 0 {
		// P[|z| > k] = 2a^(k+1)/(1+a).
		return max(0, math.Ceil(-math.Log(0.025*(1+math.Exp(-decay)))/decay-1))
	}
	return max(0, math.Ceil(reachOf(square(n.sigma(b.levels[0])))-0.5))
}

func (b buckets) predict(n noises) precision {
	return func(devices float64) (reach, size float64) {
		return n.slotsReach(b.levels[0], 1), devices / float64(b.axis.buckets)
	}
}
