package tune

import (
	"fmt"
	"maps"
	"math"
	"slices"
	"sort"
	"strconv"

	"github.com/pawpaw-fa/pawpaw/internal/recipe/metric"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
	recipev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/recipe/v1"
)

// limits are the settings to be tuned. Bounds is by column.
type limits struct {
	keys, rows int
	bounds     []bound
}

// A bound is a column's bounds if it is set, and the cut-offs that a release finds if it is cut.
type bound struct {
	low, high float64
	set, cut  bool
}

func (b bound) clamp(x float64) float64 {
	if !b.set {
		return x
	}
	return min(max(x, b.low), b.high)
}

// counted returns how much of a device's total is in a sum. A total fades out between a cut-off and its double.
func (b bound) counted(total float64) float64 {
	if !b.cut || total >= b.low && total <= b.high {
		return 1
	}
	return max(2*max(b.low/total, b.high/total)-1, 0)
}

func (b bound) String() string {
	if !b.set {
		return ""
	}
	return "[" + value.FormatFloat(b.low) + ", " + value.FormatFloat(b.high) + "]"
}

func (s *Sample) unlimited() limits {
	return limits{math.MaxInt, math.MaxInt, make([]bound, len(s.columns))}
}

func (l limits) withKeys(n int) limits { return limits{n, l.rows, l.bounds} }
func (l limits) withRows(n int) limits { return limits{l.keys, n, l.bounds} }

func (l limits) withBound(column int, b bound) limits {
	l.bounds = slices.Clone(l.bounds)
	l.bounds[column] = b
	return l
}

func (s *Sample) recipeBounds(l limits) (all []*recipev1.Bounds) {
	for i, b := range l.bounds {
		if b.set {
			all = append(all, &recipev1.Bounds{Column: s.columns[i].name, Low: b.low, High: b.high})
		}
	}
	return all
}

// counts returns the numbers of keys or rows that are worth trying: 1, 2, 3, 4, 6, 8, 12, … until one holds the most that any
// device has. Round numbers tell less of that device than its own would. None is above a ceiling, which is tried too.
func counts(most float64, ceiling int) []int {
	all := []int{1}
	for n := 2; float64(all[len(all)-1]) < most && all[len(all)-1] < ceiling; {
		all = append(all, min(n, ceiling))
		if n&(n-1) == 0 {
			n += n / 2
		} else {
			n += n / 3
		}
	}
	return all
}

// tails are the shares of the values that a bound may leave outside.
var tails = []float64{0, 1e-5, 1e-4, 3e-4, 0.001, 0.003, 0.01, 0.02, 0.05, 0.1, 0.2, 0.35, 0.5}

// ends returns the lower and upper bounds that are worth trying for a column, the loosest first. There are none if it has no number.
func (s *Sample) ends(column int) (lows, highs []float64) {
	weights, total := map[float64]float64{}, 0.0
	for _, k := range s.all {
		for cell, x := range k.cells[column] {
			if w := k.holdings[k.owners[cell]].weight(); !math.IsNaN(x) {
				weights[x], total = weights[x]+w, total+w
			}
		}
	}
	if total == 0 {
		return nil, nil
	}
	values := slices.Sorted(maps.Keys(weights))
	inwards := func(each func(func(int, float64) bool)) (found []float64) {
		outside := 0.0
		for _, x := range each {
			for outside += weights[x]; len(found) < len(tails) && outside > tails[len(found)]*total; {
				found = append(found, x)
			}
		}
		return found
	}
	lows, highs = inwards(slices.All(values)), inwards(slices.Backward(values))
	middle, whole := lows[len(lows)-1], s.columns[column].whole
	usualLow, usualHigh := lows[len(lows)/2], highs[len(highs)/2]
	for i, x := range lows {
		lows[i] = 0 - roundUp(-x, max(middle-x, (usualHigh-x)/4), whole)
	}
	for i, x := range highs {
		highs[i] = roundUp(x, x-usualLow, whole)
	}
	below, above := s.spare(column)
	beyond := func(most float64) int { return sort.Search(len(tails), func(i int) bool { return tails[i] > most }) }
	lows, highs = lows[:min(len(lows), beyond(below))], highs[:min(len(highs), beyond(above))]
	// Zero is the natural end of amounts, and gives a column that has one value a range.
	lows, highs = append(lows, min(lows[0], 0)), append(highs, max(highs[0], 0))
	if lows[0] == 0 && highs[0] == 0 {
		highs = append(highs, 1)
	}
	slices.Sort(lows)
	slices.Sort(highs)
	slices.Reverse(highs)
	return slices.Compact(lows), slices.Compact(highs)
}

// spare returns the shares of a column's values that its bounds may leave below and above them.
// A quantile needs room on both sides: one that is at a bound shows the bound, whatever the devices have.
func (s *Sample) spare(column int) (below, above float64) {
	below, above = 1, 1
	for _, m := range s.codec.Recipe.GetMetrics() {
		if hasBuckets(m) && m.GetColumn() == s.columns[column].name {
			const most, part = 0.02, 0.2
			ranks := s.ranksOf(m)
			below, above = min(below, most, part*ranks[0]), min(above, most, part*(1-ranks[len(ranks)-1]))
		}
	}
	return below, above
}

func hasBuckets(m *recipev1.Metric) bool {
	return m.GetAggregation() == recipev1.Aggregation_AGGREGATION_QUANTILE || m.GetAggregation() == recipev1.Aggregation_AGGREGATION_HISTOGRAM
}

// roundUp rounds to a step of 1, 2 or 5 times a power of ten, which is at most a fifth of a range. It stays within what bounds may be.
func roundUp(x, span float64, whole bool) float64 {
	const widest = 1e15
	x = min(max(x, -widest), widest)
	if span = min(span, widest); !(span > 1e-9*math.Abs(x)) {
		span = math.Abs(x)
	}
	power := math.Floor(math.Log10(max(span, 1e-9) / 5))
	step, _ := strconv.ParseFloat(fmt.Sprintf("1e%.0f", power), 64) // it is well formed
	for _, digit := range []float64{5, 2} {
		if digit*step <= span/5 {
			step *= digit
			break
		}
	}
	if whole {
		step = max(step, 1)
	}
	return metric.Tidy(math.Ceil(metric.Tidy(x/step))*step) + 0
}
