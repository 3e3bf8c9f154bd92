package metric

import (
	"math"
	"math/rand/v2"
	"slices"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/privacy"
)

// categories serves the models under which a device reports one category: a key
// and one of that key's cells. A device with several keys, or asked about
// several columns, picks one at random, and the decoder scales up. That costs
// less than dividing ε.
type categories struct {
	*spec
	questions []question
	// asked has each metric's question, or -1 for a count of rows.
	asked []int
	// cells is the number per key. The last stands for a NULL answer, or no question.
	cells int
	// keyChance is the chance that a given key of a device is the one reported.
	keyChance float64
}

// A question sorts a column's value into one of a run of cells.
type question struct {
	metric
	first, cells int
	// axis is set if the cells are buckets.
	axis axis
}

// weighted describes a weighted sum of cells by its weights w and the counts n
// of devices that chose those cells.
type weighted struct {
	weights, squares             float64 // Σw and Σw²
	deviceWeights, deviceSquares float64 // Σnw and Σnw²
}

// cellNoise is what a model does to the counts of the cells.
type cellNoise struct {
	variance func(weighted) float64
	// hidden is how many devices a cell that reads zero may hold.
	hidden float64
	// empty is set for a sum of keys, and has how many of them read zero in each cell.
	empty []int
}

// from returns the noise of the cells from one on.
func (n cellNoise) from(first int) cellNoise {
	if n.empty != nil {
		n.empty = n.empty[first:]
	}
	return n
}

func newCategories(s *spec, keyChance float64) *categories {
	c := &categories{spec: s, keyChance: keyChance, asked: make([]int, len(s.metrics))}
	// Counts go last, because any other question about the column answers them too.
	for _, counts := range []bool{false, true} {
		for i, m := range s.metrics {
			if (m.kind == kindCount) == counts {
				c.asked[i] = c.ask(m)
			}
		}
	}
	c.cells++
	return c
}

func (c *categories) ask(m metric) int {
	q := question{metric: m, first: c.cells, cells: 1}
	switch m.kind {
	case kindMean:
		q.cells = 2
	case kindQuantile, kindHistogram:
		q.axis = c.axis(m.column, c.flatBuckets(m))
		q.cells = q.axis.buckets
		if i := slices.IndexFunc(c.questions, func(other question) bool { return other.column == m.column && other.axis == q.axis }); i >= 0 {
			return i
		}
	default:
		if i := slices.IndexFunc(c.questions, func(q question) bool { return q.column == m.column }); i >= 0 || m.countsRows() {
			return i
		}
	}
	c.questions, c.cells = append(c.questions, q), c.cells+q.cells
	return len(c.questions) - 1
}

// pick returns a device's category, if it has one.
func (c *categories) pick(groups []*group, rng *rand.Rand) (key string, cell int, ok bool) {
	// Choosing among maxKeys places, some of them empty, gives every key the same chance.
	i := rng.IntN(c.maxKeys)
	if i >= len(groups) {
		return "", 0, false
	}
	key, cell = string(groups[i].key), c.cells-1
	if len(c.questions) == 0 {
		return key, cell, true
	}
	q := c.questions[rng.IntN(len(c.questions))]
	switch x := groups[i].data[q.column.place]; {
	case math.IsNaN(x):
	case q.axis.buckets > 0:
		cell = q.first + q.axis.bucket(x)
	case q.kind == kindMean && rng.Float64()*(q.column.high-q.column.low) < x-q.column.low:
		cell = q.first + 1 // rounded up, with the chance that leaves the mean unbiased
	default:
		cell = q.first
	}
	return key, cell, true
}

// questionChance is the chance that a device answers a given question for a given key.
func (c *categories) questionChance() float64 { return c.keyChance / float64(len(c.questions)) }

// read decodes one key from the estimated number of devices that chose each cell.
func (c *categories) read(cells []float64, noise cellNoise) reading {
	r := reading{devices: noise.count(cells, c.keyChance)}
	for i, m := range c.metrics {
		if m.countsRows() {
			r.answers = append(r.answers, answer{Estimate: r.devices})
			continue
		}
		q := c.questions[c.asked[i]]
		own, noise := cells[q.first:][:q.cells], noise.from(q.first)
		var a answer
		switch m.kind {
		case kindCount:
			a.Estimate = noise.count(own, c.questionChance())
		case kindMean:
			a.Estimate = noise.mean(own[0], own[1], c.questionChance(), m.column)
			a.Sampling = boundedSampling(m.column, a.Value, total(own)/c.questionChance(), 1)
			if own[0] > 0 && own[1] > 0 {
				// Every answer is one bound or the other, so the interval has allowed for the variance between devices, whatever it is.
				a.Sampling.InInterval, a.Sampling.Loose = a.Sampling.Error, false
			}
		default:
			a.distribution = newDistribution(q.axis, own, false, noise.rank(own, c.questionChance()))
			a.distribution.count = func(i int) Estimate { return noise.from(i).count(own[i:i+1], c.questionChance()) }
		}
		r.answers = append(r.answers, a)
	}
	return r
}

// expect returns the cells that a key is expected to show, if its values are
// spread evenly between the bounds and none is NULL.
func (c *categories) expect(devices float64, noise cellNoise) []float64 {
	cells := make([]float64, c.cells)
	if len(c.questions) == 0 {
		cells[0] = devices * c.keyChance
	}
	for _, q := range c.questions {
		for i := range q.cells {
			cells[q.first+i] = devices * c.questionChance() / float64(q.cells)
		}
	}
	for i, n := range cells {
		if n < noise.hidden {
			cells[i] = 0
		}
	}
	return cells
}

// predict decodes the expected cells.
func (c *categories) predict(noise cellNoise) []precision {
	out := []precision{func(devices float64) (reach, size float64) {
		return halfWidth(noise.count(c.expect(devices, noise), c.keyChance)), devices
	}}
	for i, m := range c.metrics {
		if m.countsRows() {
			out = append(out, out[0])
			continue
		}
		q, chance := c.questions[c.asked[i]], c.questionChance()
		out = append(out, func(devices float64) (reach, size float64) {
			own := c.expect(devices, noise)[q.first:][:q.cells]
			switch m.kind {
			case kindCount:
				return halfWidth(noise.count(own, chance)), devices
			case kindMean:
				return halfWidth(noise.mean(own[0], own[1], chance, m.column)), m.column.typical()
			case kindHistogram:
				return halfWidth(noise.count(own[:1], chance)), devices / float64(q.cells)
			default:
				return noise.rank(own, chance).atMedian(q.axis, chance)(devices)
			}
		})
	}
	return out
}

// of returns the variance of a weighted sum, from the model and from the random choice of category.
func (n cellNoise) of(w weighted, chance float64) float64 {
	return max(0, n.variance(w)+(1-chance)*w.deviceSquares)
}

// plain describes the plain sum of some cells.
func plain(cells int, devices float64) weighted {
	return weighted{float64(cells), float64(cells), max(devices, 0), max(devices, 0)}
}

func (n cellNoise) count(cells []float64, chance float64) Estimate {
	sum := total(cells)
	e := around(sum, reachOf(n.of(plain(len(cells), sum), chance)))
	e.High += n.hidden * float64(n.zeros(cells)[len(cells)])
	return e.scaled(0, 1/chance)
}

func (n cellNoise) mean(down, up, chance float64, c column) Estimate {
	r := fieller{sum: up, count: down + up, sumVariance: n.of(plain(1, up), chance), countVariance: n.of(plain(2, down+up), chance)}
	r.covariance = (r.sumVariance + r.countVariance - n.of(plain(1, down), chance)) / 2
	if down > 0 && up > 0 {
		// The rounding adds the most when every device holds the mean.
		r.sumVariance += chance * up * down / r.count
	}
	return r.estimate(0.5, privacy.Z95).scaled(c.low, c.high-c.low).within(c.low, c.high)
}

func (n cellNoise) rank(cells []float64, chance float64) rankNoise {
	empty := n.zeros(cells)
	return func(buckets int, rank, total float64) (below, above float64) {
		left, right := float64(buckets), float64(len(cells)-buckets)
		reach := reachOf(n.of(weighted{
			weights:       (1-rank)*left - rank*right,
			squares:       square(1-rank)*left + square(rank)*right,
			deviceSquares: rank * (1 - rank) * total,
		}, chance))
		return reach + n.hidden*rank*float64(empty[len(cells)]-empty[buckets]), reach + n.hidden*(1-rank)*float64(empty[buckets])
	}
}

// zeros returns, for each i, how many of the first i cells are zero.
func (n cellNoise) zeros(cells []float64) []int {
	counts := make([]int, len(cells)+1)
	for i, c := range cells {
		counts[i+1] = counts[i]
		if n.empty != nil {
			counts[i+1] += n.empty[i]
		} else if c == 0 {
			counts[i+1]++
		}
	}
	return counts
}
