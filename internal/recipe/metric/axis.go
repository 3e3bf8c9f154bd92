package metric

import (
	"math"
	"sort"
)

// An axis cuts a column's bounds into buckets of equal width or equal ratio.
type axis struct {
	low, high float64
	buckets   int
	log       bool
	// width is set for whole numbers, whose buckets start at whole numbers. It is that of each on a linear scale.
	width float64
}

// axis returns one of the given number of buckets. For whole numbers it can have fewer, so that none is
// empty or split, or one more, which holds the upper bound: 0 to 100 in ten is 0–9, 10–19, …, 90–99 and 100.
func (s *spec) axis(c column, buckets int) axis {
	a := axis{low: c.low, high: c.high, buckets: buckets, log: s.quantiles.GetLogScale()}
	if c.whole {
		if a.width = math.Ceil((c.high - c.low) / float64(buckets)); a.width == 1 || !a.log {
			a.buckets, a.log = int((c.high-c.low)/a.width)+1, false
		}
	}
	return a
}

func (a axis) whole() bool { return a.width > 0 }

// unit is what a log scale measures from: the lower bound, or 1 if that is 0.
func (a axis) unit() float64 {
	if a.low > 0 {
		return a.low
	}
	return 1
}

func (a axis) bucket(x float64) int {
	if a.whole() {
		return sort.Search(a.buckets-1, func(i int) bool { return a.edge(i+1) > math.Round(x) })
	}
	position := (x - a.low) * float64(a.buckets) / (a.high - a.low)
	if a.log {
		position = math.Log1p((x-a.low)/a.unit()) / math.Log1p((a.high-a.low)/a.unit()) * float64(a.buckets)
	}
	return min(max(int(position), 0), a.buckets-1)
}

// logDistance returns how far above the lower bound some fraction of a log scale lies.
func (a axis) logDistance(fraction, span float64) float64 {
	return a.unit() * math.Expm1(fraction*math.Log1p(span/a.unit()))
}

// edge returns the least value of a bucket. Past the last bucket it is the upper bound, or the next whole number.
func (a axis) edge(i int) float64 {
	switch {
	case !a.whole():
		return a.value(float64(i))
	case i >= a.buckets:
		return a.high + 1
	case a.log:
		// An edge that is a whole number must be the same one on every processor.
		distance := a.logDistance(float64(i)/float64(a.buckets), a.high+1-a.low) * (1 - 1e-12)
		return a.low + max(float64(i), math.Ceil(distance))
	}
	return a.low + float64(i)*a.width
}

// top returns the greatest value of the first n buckets.
func (a axis) top(n int) float64 {
	if a.whole() {
		return a.edge(n) - 1
	}
	return a.edge(n)
}

// value returns the value that lies a given number of buckets above the lower bound.
func (a axis) value(position float64) float64 {
	switch fraction := position / float64(a.buckets); {
	case fraction >= 1:
		return a.high
	case a.whole():
		// A position at the end of a bucket is that bucket's last number.
		i := max(int(math.Ceil(position))-1, 0)
		return max(a.edge(i), a.edge(i)+math.Ceil((position-float64(i))*(a.edge(i+1)-a.edge(i)))-1)
	case a.log:
		return a.low + a.logDistance(fraction, a.high-a.low)
	default:
		return a.low + position*(a.high-a.low)/float64(a.buckets)
	}
}
