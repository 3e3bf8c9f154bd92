package tune

import (
	"cmp"
	"hash/maphash"
	"math"
	"slices"

	"github.com/pawpaw-fa/pawpaw/internal/recipe/metric"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
	recipev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/recipe/v1"
)

// A Sample is what the devices' SQL returns, before any limit. It is not safe for concurrent use.
type Sample struct {
	codec   *metric.Codec
	columns []column
	windows []*window
	// all has each row once, for the shares that are lost. Outside counts the rows whose key no limit can keep.
	all     []*key
	outside float64
	// modelled says that the rows come from a profile, and only stand for the real ones.
	modelled bool
	seed     maphash.Seed
}

// A column is one that a metric reads.
type column struct {
	name                     string
	numeric, whole, distinct bool
}

// A window is one run's devices.
type window struct {
	reports float64
	keys    []*key
	index   map[string]*key
}

// A key is what the devices have of it.
type key struct {
	holdings []holding
	// cells has each column's values, with NaN for NULL. Names tells apart those of a column with a distinct count.
	cells [][]float64
	names [][]uint64
	// owners has the holding of each cell.
	owners []int32
}

// A holding is the rows that some devices which are alike each have of one key.
type holding struct {
	devices float64
	// keys is how many each of them has in all.
	keys, rows float64
	// These cells stand for the rows.
	first, cells int32
}

// NewSample returns one with no devices, for a query's plan.
func NewSample(c *metric.Codec) *Sample {
	s := &Sample{codec: c, seed: maphash.MakeSeed()}
	for _, name := range c.Inputs()[len(c.Dimensions()):] {
		next := column{name: name, whole: slices.Contains(c.Recipe.GetWholeNumbers(), name)}
		for _, m := range c.Recipe.GetMetrics() {
			if m.GetColumn() == name || m.GetDenominator() == name {
				next.numeric = next.numeric || metric.ReadsNumbers(m.GetAggregation())
				next.distinct = next.distinct || m.GetAggregation() == recipev1.Aggregation_AGGREGATION_DISTINCT
			}
		}
		s.columns = append(s.columns, next)
	}
	return s
}

func (s *Sample) columnIndex(name string) int {
	return slices.IndexFunc(s.columns, func(c column) bool { return c.name == name })
}

func (s *Sample) newKey() *key {
	return &key{cells: make([][]float64, len(s.columns)), names: make([][]uint64, len(s.columns))}
}

// StartWindow begins the next run. It must come before the first device.
func (s *Sample) StartWindow() { s.windows = append(s.windows, &window{index: map[string]*key{}}) }

// AddDevice takes the rows of a device that reports, each of the plan's Inputs.
func (s *Sample) AddDevice(rows [][]value.Value) {
	w, own := s.windows[len(s.windows)-1], map[*key]bool{}
	w.reports++
	var name []byte
	for _, row := range rows {
		var ok bool
		if name, ok = s.codec.AppendKey(name[:0], row); !ok {
			s.outside++
			continue
		}
		k := w.index[string(name)]
		if k == nil {
			k = s.newKey()
			w.index[string(name)], w.keys, s.all = k, append(w.keys, k), append(s.all, k)
		}
		if !own[k] {
			own[k], k.holdings = true, append(k.holdings, holding{devices: 1, first: int32(len(k.owners))})
		}
		h := &k.holdings[len(k.holdings)-1]
		h.rows, h.cells, k.owners = h.rows+1, h.cells+1, append(k.owners, int32(len(k.holdings)-1))
		for i, v := range row[len(row)-len(s.columns):] {
			x, isNumber := v.Number()
			if v.IsNull() || s.columns[i].numeric && !isNumber {
				x = math.NaN()
			}
			// An infinite value is beyond any bound, and would leave no error finite.
			const huge = 1e100
			if k.cells[i] = append(k.cells[i], min(max(x, -huge), huge)); s.columns[i].distinct {
				k.names[i] = append(k.names[i], maphash.String(s.seed, value.Key(v)))
			}
		}
	}
	for k := range own {
		k.holdings[len(k.holdings)-1].keys = float64(len(own))
	}
}

// Devices returns how many report in the fullest window.
func (s *Sample) Devices() (most float64) {
	for _, w := range s.windows {
		most = max(most, w.reports)
	}
	return most
}

// Scale makes each device stand for several.
func (s *Sample) Scale(factor float64) {
	s.outside *= factor
	for _, w := range s.windows {
		w.reports *= factor
	}
	for _, k := range s.all {
		for i := range k.holdings {
			k.holdings[i].devices *= factor
		}
	}
}

func (k *key) devices() (n float64) {
	for _, h := range k.holdings {
		n += h.devices
	}
	return n
}

// largest returns the keys of a window that most devices have.
func (w *window) largest(n int) []*key {
	sizes := make(map[*key]float64, len(w.keys))
	for _, k := range w.keys {
		sizes[k] = k.devices()
	}
	slices.SortStableFunc(w.keys, func(a, b *key) int { return cmp.Compare(sizes[b], sizes[a]) })
	return w.keys[:min(n, len(w.keys))]
}

// weight returns how many rows each cell of a holding stands for.
func (h holding) weight() float64 { return h.devices * h.rows / float64(h.cells) }

// kept returns the chance that the limits keep the key, and the share of its rows that they then keep.
func (h holding) kept(l limits) (key, rows float64) {
	return min(1, float64(l.keys)/h.keys), min(1, float64(l.rows)/h.rows)
}

// losses returns the shares of all rows that some limits drop, and keep with a value clamped.
func (s *Sample) losses(l limits) (dropped, clamped float64) {
	all, dropped := s.outside, s.outside
	for _, k := range s.all {
		for _, h := range k.holdings {
			p, q := h.kept(l)
			all, dropped = all+h.devices*h.rows, dropped+h.devices*h.rows*(1-p*q)
			for cell := h.first; cell < h.first+h.cells; cell++ {
				for i, b := range l.bounds {
					if x := k.cells[i][cell]; b.set && (x < b.low || x > b.high) {
						clamped += h.weight() * p * q
						break
					}
				}
			}
		}
	}
	return dropped / all, clamped / all
}
