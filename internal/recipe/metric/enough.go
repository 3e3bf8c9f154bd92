package metric

import (
	"math"
	"slices"
)

// drowned reports whether noise that reaches so far is most of a size. A size that is truly zero then passes
// for a real one less than once in 500 times. With the whole size as the limit, that would be once in 40.
func drowned(size, reach float64) bool { return reach > 0 && size < 2*reach }

// drownedCount looks at the lower side only, because under sampleAndThreshold the upper one also allows for withheld cells.
func drownedCount(e Estimate) bool { return drowned(e.Value, e.Value-e.Low) }

// judge marks the estimates of a reading that are mostly noise. A count or a sum is judged only by the number
// of devices behind it, because a total near zero among many devices is a finding. Decoders mark what only they can see.
func (s *spec) judge(r *reading, cutoffs []Cutoff) {
	if r.noisy = !s.noiseless(); !r.noisy {
		return
	}
	r.devices.NotEnoughData = drownedCount(r.devices)
	for i, m := range s.metrics {
		a, low, high := &r.answers[i], m.column.low, m.column.high
		if at := slices.IndexFunc(cutoffs, func(c Cutoff) bool { return c.Column == m.column.name }); at >= 0 {
			low, high = cutoffs[at].Low, cutoffs[at].High
		}
		switch m.kind {
		case kindSum, kindRatio:
			a.NotEnoughData = a.NotEnoughData || math.IsNaN(a.Value) || math.IsInf(a.High, 0)
		case kindMean:
			a.NotEnoughData = a.NotEnoughData || !(a.High-a.Low <= (high-low)/2)
		case kindVariance:
			a.NotEnoughData = a.High-a.Low > square((high-low)/2)/2
		case kindDistinct:
			a.NotEnoughData = drowned(a.Value, a.High-a.Value)
		case kindQuantile, kindHistogram:
			a.NotEnoughData = a.distribution.drowned()
		}
		a.NotEnoughData = a.NotEnoughData || r.devices.NotEnoughData
	}
}

// drowned reports whether the median's interval covers most ranks. Its width in the column's unit would
// not do: the values may really have a gap there.
func (d *distribution) drowned() bool {
	below, above := d.noise(d.axis.buckets/2, 0.5, max(d.total(), 0))
	return d.total() <= 0 || 2*min(below, above) > d.total()/2
}

// drownedBuckets reports whether no bucket of a histogram stands out from the noise.
func drownedBuckets(rows []Row) bool {
	return !slices.ContainsFunc(rows, func(row Row) bool { return row.Estimates[0].Value > 0 && !drownedCount(row.Estimates[0]) })
}

// NotEnoughData reports whether a row is mostly noise: every one of its metrics is, or it has none and its count of devices is.
func (r Row) NotEnoughData() bool {
	metrics := r.Estimates[min(1, len(r.Estimates)-1):]
	return !slices.ContainsFunc(metrics, func(e Estimate) bool { return !e.NotEnoughData })
}
