package metric

import (
	"cmp"
	"errors"
	"math"
	"slices"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/privacy"
	planv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/plan/v1"
)

// Findings are what a profile's release says. A share that too few devices answered to tell is NaN.
type Findings struct {
	Reports uint64
	// Failed is a share of the devices. The others are shares of the rows, and Outside is part of Dropped.
	Failed, Dropped, Outside, Clamped Estimate
	// Rows, Keys and RowsPerKey are of the devices that have a row. RowsPerKey is of each one's largest key.
	Rows, Keys, RowsPerKey Spread
	// Values has, for each numeric column, one random value of each device.
	Values map[string]Spread
	// KeySizes has, largest first, about how many devices would hold each key if each kept one. Only a profile alone has it.
	KeySizes []float64

	keptKeys guess
}

// A Spread is how many devices have a number in each of some ranges, lowest first. It is empty if too few answered to tell.
type Spread []Band

// A Band is some devices whose number is from From to To.
type Band struct{ From, To, Devices float64 }

// Devices returns how many there are in all.
func (s Spread) Devices() (n float64) {
	for _, b := range s {
		n += b.Devices
	}
	return n
}

// At returns the band that holds some rank, from 0 to 1, and how far through that band the rank is. There must be one.
func (s Spread) At(rank float64) (b Band, through float64) {
	left := rank * s.Devices()
	for _, b = range s {
		if left <= b.Devices {
			return b, left / b.Devices
		}
		left -= b.Devices
	}
	return b, 1
}

func (s Spread) with(from, to, devices float64) Spread {
	if devices <= 0 {
		return s
	}
	return append(s, Band{min(from, to), max(from, to), devices})
}

// ReadProfile decodes a release of a profile.
func (c *Codec) ReadProfile(h *planv1.Histogram) (*Findings, error) {
	p, ok := c.scheme.(*profile)
	if !ok {
		return nil, errors.New("the plan is not a profile")
	}
	noise := c.Plan.NoiseOf(h.GetMechanism(), h.GetNumber(), h.GetLast())
	f := &Findings{Reports: h.GetReports(), Dropped: null, Outside: null, Clamped: null, Values: map[string]Spread{}}
	reports, reach := float64(h.GetReports()), enclaveNoises(noise).reach(devicesRef)
	if len(h.GetBuckets()) == 0 {
		// Fewer devices finished than the threshold, which says something if many reported.
		most := float64(noise.Threshold-1) + reach
		f.Failed = share(Estimate{Value: 1 - most/2/reports, Low: 1 - most/reports, High: 1})
		return f, nil
	}
	bucket := h.GetBuckets()[0]
	f.Failed = share(around(1-float64(bucket.GetDevices())/reports, reach/reports))
	sums, err := splitSums(bucket, p.blocks)
	if err != nil {
		return nil, err
	}
	slots := floats(sums[0])
	for i := range slots {
		if slots[i] /= partShare; i < fates*countRungs {
			slots[i] *= partShare / float64(p.fateShare)
		}
	}
	p.readFates(f, slots, inDevices(noise.Blocks[0], p.fateShare))
	if p.countsKeys() {
		f.keptKeys = guess{sums[1][0].Float(), square(noise.Blocks[1].Sigma)}
	}
	p.readSpreads(f, slots, inDevices(noise.Blocks[0], partShare))
	return f, nil
}

// share clamps an estimate to a share, or makes it NaN if it could be almost anything.
func share(e Estimate) Estimate {
	// Clamping first would make a lucky draw of noise look certain.
	if !(e.High-e.Low <= 0.6) {
		return null
	}
	return e.within(0, 1)
}

func (p *profile) readSpreads(f *Findings, slots []float64, noise plan.BlockNoise) {
	spread := func(l ladder) (s Spread) {
		for rung, devices := range readCounts(l.of(slots), noise) {
			s = s.with(l.point(rung), l.point(rung), devices)
		}
		return s
	}
	if p.keys.dimensions > 0 {
		f.Keys, f.RowsPerKey = spread(p.keysHeld), spread(p.mostRows)
	} else {
		f.Keys, f.RowsPerKey, f.KeySizes = Spread{}.with(1, 1, f.Rows.Devices()), f.Rows, []float64{f.Rows.Devices()}
	}
	for _, s := range p.scales {
		f.Values[s.column.name] = s.read(slots, noise)
	}
	switch {
	case p.sketch == 0:
	case p.listsKeys():
		f.KeySizes = slices.DeleteFunc(slices.Clone(slots[p.sketch:][:p.keys.size]), func(x float64) bool { return x <= 0 })
		slices.SortFunc(f.KeySizes, func(a, b float64) int { return cmp.Compare(b, a) })
	default:
		const mostKeys = 2000
		f.KeySizes = readSketch(slots[p.sketch:][:sketchSlots], noise, f.Keys.Devices(), min(cmp.Or(p.keys.size, mostKeys), mostKeys))
	}
}

func (s scale) read(slots []float64, noise plan.BlockNoise) (spread Spread) {
	for side, sign := range [2]float64{1, -1} {
		from := 0.0
		for i, devices := range readCounts(slots[s.start(side):][:len(s.edges[side])], noise) {
			spread, from = spread.with(sign*from, sign*s.edges[side][i], devices), s.edges[side][i]
		}
	}
	if zeros := slots[s.first]; zeros > 4*noise.Sigma {
		spread = spread.with(0, 0, zeros)
	}
	slices.SortFunc(spread, func(a, b Band) int { return cmp.Compare(a.From+a.To, b.From+b.To) })
	return spread
}

// Withheld returns the share of the keys that devices sent which a release of the profile's query lacks. Each counts once for each device.
func (f *Findings) Withheld(query *Codec, h *planv1.Histogram) Estimate {
	noise := query.Plan.NoiseOf(h.GetMechanism(), h.GetNumber(), h.GetLast())
	if noise.Threshold == 0 || noise.Threshold == 1 && noise.DeviceSigma == 0 && h.GetLeftOut() == 0 {
		return Estimate{}
	}
	var released guess
	for _, b := range h.GetBuckets() {
		released = released.plus(guess{float64(b.GetDevices()), square(noise.DeviceSigma)})
	}
	// Apps that are too old for a profile answer the query alone.
	sent := f.keptKeys.times(float64(h.GetReports()) / float64(f.Reports))
	e := fieller{sum: released.mean, count: sent.mean, sumVariance: released.variance, countVariance: sent.variance}.estimate(0, privacy.Z95)
	return share(Estimate{Value: 1 - e.Value, Low: 1 - e.High, High: 1 - e.Low})
}

// Known reports whether an estimate has a value.
func (e Estimate) Known() bool { return !math.IsNaN(e.Value) }
