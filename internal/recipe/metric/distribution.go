package metric

import (
	"math"
	"slices"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/privacy"
)

// rankNoise says how far below and above its estimate the truth may lie, at 95%,
// for: the count in the first buckets, less rank times the total.
type rankNoise func(buckets int, rank, total float64) (below, above float64)

func reachOf(variance float64) float64 { return privacy.Z95 * math.Sqrt(max(variance, 0)) }

// atMedian returns the precision in rank, when each device is counted with the given chance.
func (n rankNoise) atMedian(a axis, chance float64) precision {
	return func(devices float64) (reach, size float64) {
		// An odd position, because the edges of a tree's large nodes are unusually precise.
		below, above := n(a.buckets/2+a.buckets/12, 0.5, devices*chance)
		return min(max(below, above)/(devices*chance), 0.5), 1
	}
}

// A distribution is one key's noisy histogram of a column.
type distribution struct {
	axis axis
	// prefix[i] is the count in the first i buckets. rising is the same, made monotone.
	prefix, rising []float64
	exact          bool
	noise          rankNoise
	// count is set for a histogram, and estimates one bucket.
	count func(bucket int) Estimate
}

func newDistribution(a axis, counts []float64, exact bool, noise rankNoise) *distribution {
	d := &distribution{axis: a, prefix: make([]float64, len(counts)+1), exact: exact, noise: noise}
	for i, c := range counts {
		d.prefix[i+1] = d.prefix[i] + c
	}
	// The mean of the running maximum from below and the running minimum from
	// above. Either alone would push every quantile one way.
	d.rising = slices.Clone(d.prefix)
	for i := 1; i < len(d.rising); i++ {
		d.rising[i] = max(d.rising[i], d.rising[i-1])
	}
	least := math.Inf(1)
	for i, p := range slices.Backward(d.prefix) {
		least = min(least, p)
		d.rising[i] = max(min((d.rising[i]+least)/2, d.total()), 0)
	}
	d.rising[0], d.rising[len(counts)] = 0, max(d.total(), 0)
	return d
}

func (d *distribution) total() float64 { return d.prefix[d.axis.buckets] }

// quantile interpolates inside the bucket that crosses the rank. Its interval
// spans every bucket that the noise leaves possible, so it also covers their width.
func (d *distribution) quantile(rank float64) Estimate {
	n := d.axis.buckets
	if d.total() <= 0 {
		if d.exact {
			return null
		}
		return Estimate{Value: d.axis.value(rank * float64(n)), Low: d.axis.low, High: d.axis.high}
	}
	target := max(rank*d.total(), math.SmallestNonzeroFloat64)
	end, _ := slices.BinarySearch(d.rising, target)
	position := float64(end) - (d.rising[end]-target)/(d.rising[end]-d.rising[end-1])

	low, high := end-1, end
	for x := 1; x < n; x++ {
		below, above := d.noise(x, rank, d.total())
		if d.prefix[x]+above >= target {
			low = min(low, x-1)
		}
		if d.prefix[x]-below <= target && !d.exact {
			high = max(high, x+1)
		}
	}
	e := Estimate{Value: d.axis.value(position), Low: d.axis.edge(low), High: d.axis.top(high)}
	if d.axis.whole() {
		// The least rank is a hair above zero, which its position loses to rounding.
		e.Value = max(e.Value, d.axis.edge(end-1))
	}
	return e
}

// fraction returns the share of values in the first buckets.
func (d *distribution) fraction(buckets int) Estimate {
	switch {
	case d.total() <= 0 && d.exact:
		return null
	case d.total() <= 0:
		return Estimate{Value: float64(buckets) / float64(d.axis.buckets), High: 1}
	}
	share, raw := d.rising[buckets]/d.total(), d.prefix[buckets]/d.total()
	below, above := d.noise(buckets, share, d.total())
	return Estimate{Value: share, Low: min(share, raw-below/d.total()), High: max(share, raw+above/d.total())}.within(0, 1)
}
