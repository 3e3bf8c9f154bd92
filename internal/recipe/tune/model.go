package tune

import (
	"math"
	"slices"

	"github.com/pawpaw-fa/pawpaw/internal/recipe/metric"
)

// A class is the devices whose number, or value, has about some rank. Its share is of all devices.
type class struct{ rank, share float64 }

// classes cuts the ranks wherever one of some spreads passes to its next band, and cuts each piece into parts.
func classes(parts int, spreads ...metric.Spread) (all []class) {
	cuts := []float64{0, 1}
	for _, s := range spreads {
		below, devices := 0.0, s.Devices()
		for _, b := range s {
			below += b.Devices
			cuts = append(cuts, min(below/devices, 1))
		}
	}
	slices.Sort(cuts)
	// With very many columns, neighbouring pieces are joined.
	const mostPieces = 100
	for step, i := len(cuts)/mostPieces+1, 0; i < len(cuts)-1; i += step {
		if share := (cuts[min(i+step, len(cuts)-1)] - cuts[i]) / float64(parts); share > 1e-12 {
			for part := range parts {
				all = append(all, class{cuts[i] + (float64(part)+0.5)*share, share})
			}
		}
	}
	return all
}

func at(s metric.Spread, rank float64) float64 {
	b, through := s.At(rank)
	return b.From + through*(b.To-b.From)
}

// model returns a sample that agrees with a profile, or nil if too few devices answered it.
//
// A profile has each quantity apart. The model takes the devices with most keys to be those with most rows,
// a device to hold a key with a chance in proportion to its number of keys, and values to depend on neither.
func model(c *metric.Codec, f *metric.Findings) *Sample {
	if len(f.Rows) == 0 || len(f.Keys) == 0 || len(f.RowsPerKey) == 0 || len(f.KeySizes) == 0 {
		return nil
	}
	s, devices := NewSample(c), f.Keys.Devices()
	var kinds []holding
	for _, d := range classes(1, f.Rows, f.Keys, f.RowsPerKey) {
		keys, most := at(f.Keys, d.rank), at(f.RowsPerKey, d.rank)
		kinds = append(kinds, holding{devices: devices * d.share, keys: keys, rows: most})
		if keys > 1 {
			rest := min(max((at(f.Rows, d.rank)-most)/(keys-1), 1), most)
			kinds = append(kinds, holding{devices: devices * d.share * (keys - 1), keys: keys, rows: rest})
		}
	}
	rows := modelRows(s, f)
	// Each kind counts its devices once for each key.
	build := func(chance func(holding) float64, rows []modelRow) *key {
		k := s.newKey()
		for _, kind := range kinds {
			for _, row := range rows {
				h := kind
				h.devices, h.first, h.cells = kind.devices*chance(kind)*row.share, int32(len(k.owners)), 1
				k.owners, k.holdings = append(k.owners, int32(len(k.holdings))), append(k.holdings, h)
				for i, x := range row.values {
					k.cells[i] = append(k.cells[i], x)
				}
			}
		}
		return k
	}
	w := &window{reports: float64(f.Reports)}
	s.modelled, s.windows, s.all = true, []*window{w}, []*key{build(func(holding) float64 { return 1 }, rows)}
	for i, size := range f.KeySizes {
		if i == mostModelled {
			rows = []modelRow{{share: 1}}
		}
		w.keys = append(w.keys, build(func(h holding) float64 { return min(size/devices, 1/h.keys) }, rows))
	}
	if outside := f.Outside; outside.Low > 0 && outside.Value < 1 {
		for _, kind := range kinds {
			s.outside += kind.devices * kind.rows * outside.Value / (1 - outside.Value)
		}
	}
	return s
}

// mostModelled is how many keys of a model have values. The others are only counted.
const mostModelled = 100

type modelRow struct {
	share  float64
	values []float64
}

func modelRows(s *Sample, f *metric.Findings) (rows []modelRow) {
	var spreads []metric.Spread
	for _, c := range s.columns {
		spreads = append(spreads, f.Values[c.name])
	}
	for _, v := range classes(2, spreads...) {
		row := modelRow{share: v.share, values: make([]float64, len(s.columns))}
		for i, c := range s.columns {
			if len(spreads[i]) > 0 {
				// The last class of a band is at its end, where whole numbers and scores crowd.
				b, through := spreads[i].At(v.rank + v.share*0.499)
				if row.values[i] = b.From + through*(b.To-b.From); through > 0.99 {
					row.values[i] = b.To
				}
			} else if c.numeric {
				row.values[i] = math.NaN()
			}
		}
		rows = append(rows, row)
	}
	return rows
}
