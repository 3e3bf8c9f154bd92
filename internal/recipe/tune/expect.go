package tune

import (
	"cmp"
	"math"
	"slices"

	recipev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/recipe/v1"
)

// moments are what a release is expected to hold of one column of one key, before its noise.
type moments struct {
	// count, sum and squares are of the values, and size is the sum of their sizes.
	count, sum, squares, size float64
	// raised and lowered are how much clamping has added to the sum, and taken from it.
	raised, lowered float64
	// These are the variances that the random choice of keys and rows adds.
	countVariance, sumVariance, meanVariance float64
}

func (m moments) mean() float64     { return m.sum / m.count }
func (m moments) variance() float64 { return max(m.squares/m.count-m.mean()*m.mean(), 0) }

// moments takes -1 for a column that is never NULL.
func (k *key) moments(column int, l limits) (m moments) {
	var covariance float64
	for _, h := range k.holdings {
		p, q := h.kept(l)
		var own moments
		for cell := h.first; cell < h.first+h.cells; cell++ {
			var x, raw float64
			if column >= 0 {
				raw = k.cells[column][cell]
				x = l.bounds[column].clamp(raw)
			}
			if !math.IsNaN(x) {
				own.raised, own.lowered = own.raised+max(x-raw, 0), own.lowered+max(raw-x, 0)
				own.count, own.sum, own.squares, own.size = own.count+1, own.sum+x, own.squares+x*x, own.size+math.Abs(x)
			}
		}
		if own.count == 0 {
			continue
		}
		each := q * h.rows / float64(h.cells)
		count, sum := each*own.count, each*own.sum
		if column >= 0 {
			sum *= l.bounds[column].counted(sum)
		}
		m.count, m.sum = m.count+h.devices*p*count, m.sum+h.devices*p*sum
		m.squares, m.size = m.squares+h.devices*p*each*own.squares, m.size+h.devices*p*each*own.size
		m.raised, m.lowered = m.raised+h.devices*p*each*own.raised, m.lowered+h.devices*p*each*own.lowered
		doubt := h.devices * p * (1 - p)
		m.countVariance, covariance = m.countVariance+doubt*count*count, covariance+doubt*count*sum
		m.sumVariance += doubt*sum*sum + h.devices*p*(1-q)*count*own.variance()
	}
	m.meanVariance = max(m.sumVariance-2*m.mean()*covariance+m.mean()*m.mean()*m.countVariance, 0) / (m.count * m.count)
	return m
}

// keptDevices returns the mean and variance of the number of devices that keep the key.
func (k *key) keptDevices(l limits) (mean, variance float64) {
	for _, h := range k.holdings {
		p, _ := h.kept(l)
		mean, variance = mean+h.devices*p, variance+h.devices*p*(1-p)
	}
	return mean, variance
}

// totals yields the devices' own totals of a column, each with its number of devices.
func (k *key) totals(column int, l limits) func(func(float64, float64) bool) {
	return func(yield func(total, devices float64) bool) {
		for _, h := range k.holdings {
			total := 0.0
			for _, x := range k.cells[column][h.first:][:h.cells] {
				if !math.IsNaN(x) {
					total += x
				}
			}
			if p, q := h.kept(l); !yield(total*q*h.rows/float64(h.cells), h.devices*p) {
				return
			}
		}
	}
}

// distinct returns how many different values are expected to be kept.
func (k *key) distinct(column int, l limits) (n float64) {
	if k.names[column] == nil {
		return k.moments(column, l).count
	}
	missed := map[uint64]float64{}
	for _, h := range k.holdings {
		p, q := h.kept(l)
		own := map[uint64]float64{}
		for cell := h.first; cell < h.first+h.cells; cell++ {
			if !math.IsNaN(k.cells[column][cell]) {
				own[k.names[column][cell]]++
			}
		}
		for name, rows := range own {
			missed[name] += math.Log1p(-p * (1 - math.Pow(1-q, rows)))
		}
	}
	for _, logChance := range missed {
		n -= math.Expm1(logChance)
	}
	return n
}

// A judged key is one of the largest, with what is worked out once for it.
type judged struct {
	*key
	weight float64
	// exact is by column, after that of the rows. Orders has each numeric column's cells, lowest first.
	exact  []moments
	orders [][]int32
	// answers has exact quantiles or distinct counts, by metric.
	answers map[int][]float64
}

func (s *Sample) judge(k *key) *judged {
	j, none := &judged{key: k, weight: k.devices() * k.devices(), orders: make([][]int32, len(s.columns)), answers: map[int][]float64{}}, s.unlimited()
	for column := -1; column < len(s.columns); column++ {
		j.exact = append(j.exact, k.moments(column, none))
	}
	for i, m := range s.codec.Recipe.GetMetrics() {
		switch column := s.columnIndex(m.GetColumn()); m.GetAggregation() {
		case recipev1.Aggregation_AGGREGATION_DISTINCT:
			j.answers[i] = []float64{k.distinct(column, none)}
		case recipev1.Aggregation_AGGREGATION_QUANTILE, recipev1.Aggregation_AGGREGATION_HISTOGRAM:
			j.orders[column] = k.order(column)
			j.answers[i] = k.quantiles(column, j.orders[column], none, j.exact[column+1].count, s.ranksOf(m))
		}
	}
	return j
}

// ranksOf judges a histogram by how well it places some quantiles, since other bounds give it other buckets.
func (s *Sample) ranksOf(m *recipev1.Metric) []float64 {
	if m.GetAggregation() == recipev1.Aggregation_AGGREGATION_HISTOGRAM {
		return []float64{0.1, 0.5, 0.9, 0.99}
	}
	return slices.Sorted(slices.Values(s.codec.Recipe.GetQuantiles().GetAt()))
}

func (k *key) order(column int) (cells []int32) {
	values := k.cells[column]
	for cell, x := range values {
		if !math.IsNaN(x) {
			cells = append(cells, int32(cell))
		}
	}
	slices.SortFunc(cells, func(a, b int32) int { return cmp.Compare(values[a], values[b]) })
	return cells
}

// quantiles returns those of the values that some limits keep, which are count in all. The ranks must be in order.
func (k *key) quantiles(column int, order []int32, l limits, count float64, ranks []float64) []float64 {
	found, below, x := make([]float64, 0, len(ranks)), 0.0, math.NaN()
	for _, cell := range order {
		h := k.holdings[k.owners[cell]]
		p, q := h.kept(l)
		below, x = below+h.weight()*p*q, l.bounds[column].clamp(k.cells[column][cell])
		for len(found) < len(ranks) && below >= ranks[len(found)]*count {
			found = append(found, x)
		}
	}
	for len(found) < len(ranks) {
		found = append(found, x)
	}
	return found
}
