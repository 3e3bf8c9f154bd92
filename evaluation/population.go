package main

import (
	"cmp"
	"io"
	"math"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/present/progress"
)

// The shape of the data follows the paper's words, since it publishes no data.
const (
	// A day's rows are log-normal, rounded up: one is the commonest number,
	// tens are not unusual, and a few devices have over 100.
	rowsMu, rowsSigma = 1, 1.3
	// Round-trip times are log-normal, with a mode of 50 ms and a tail past 500 ms.
	// Part of the spread is between devices, and the rest within each.
	modeMillis, betweenSigma, withinSigma = 50, 0.6, 0.5
	// The paper's hour had 34 times fewer rows than its day.
	hourShare = 1.0 / 34
)

// A grain is the window of rows that a query sees.
type grain string

const (
	daily  grain = "daily"
	hourly grain = "hourly"
)

var grains = []grain{daily, hourly}

// A device is a day's round-trip times in milliseconds. They are drawn
// independently, so the first is a random one and the first few are a random few.
type device struct {
	rtts   []float32
	inHour int
}

func (d *device) rows(g grain) []float32 {
	if g == hourly {
		return d.rtts[:d.inHour]
	}
	return d.rtts
}

// An arrival is a device's first check-in, in hours after a query's launch.
type arrival struct {
	device int32
	hours  float32
}

type population struct {
	seed    uint64
	devices []device
	// arrivals has, for each of the launches, the devices that report in time, in order.
	arrivals [len(launches)][]arrival
	// shuffled has the times of the first launch, dealt to devices at random. It
	// is the control in which a device's data says nothing of when it reports.
	shuffled []arrival
}

func generate(devices int, seed uint64, stderr io.Writer) *population {
	bar := progress.Start(stderr, "scheduling devices", int64(devices))
	defer bar.Finish()
	rng := rand.New(rand.NewPCG(seed, 0))
	p := &population{seed: seed, devices: make([]device, devices)}
	medianMillis := modeMillis * math.Exp(betweenSigma*betweenSigma+withinSigma*withinSigma)
	for i := range p.devices {
		activity, slowness := math.Exp(rowsSigma*rng.NormFloat64()), math.Exp(betweenSigma*rng.NormFloat64())
		d := device{rtts: make([]float32, int(math.Ceil(math.Exp(rowsMu)*activity)))}
		for j := range d.rtts {
			d.rtts[j] = float32(medianMillis * slowness * math.Exp(withinSigma*rng.NormFloat64()))
			if rng.Float64() < hourShare {
				d.inHour++
			}
		}
		p.devices[i] = d
		for launch, wait := range newHabits(activity, slowness, rng).waits(rng) {
			if wait <= lastHour*time.Hour {
				p.arrivals[launch] = append(p.arrivals[launch], arrival{int32(i), float32(wait.Hours())})
			}
		}
		bar.Add(1)
	}
	for _, arrivals := range p.arrivals {
		slices.SortFunc(arrivals, func(a, b arrival) int { return cmp.Compare(a.hours, b.hours) })
	}
	p.shuffled = slices.Clone(p.arrivals[0])
	for i, d := range rng.Perm(devices)[:len(p.shuffled)] {
		p.shuffled[i].device = int32(d)
	}
	return p
}

// A truth is the values of a central database, in order. It is worked out apart
// from the product, from all devices, those that never report too.
type truth []float32

func (p *population) trueRTTs(g grain) (t truth) {
	for i := range p.devices {
		t = append(t, p.devices[i].rows(g)...)
	}
	slices.Sort(t)
	return t
}

// trueCounts has the number of rows of each device that has any.
func (p *population) trueCounts(g grain) (t truth) {
	for i := range p.devices {
		if n := len(p.devices[i].rows(g)); n > 0 {
			t = append(t, float32(n))
		}
	}
	slices.Sort(t)
	return t
}

// below returns the share of the values that are less than x.
func (t truth) below(x float64) float64 {
	n, _ := slices.BinarySearchFunc(t, x, func(v float32, x float64) int { return cmp.Compare(float64(v), x) })
	return float64(n) / float64(len(t))
}

func (t truth) quantile(rank float64) float64 { return float64(t[int(rank*float64(len(t)-1))]) }

// A layout is buckets of one width. The last has no upper end.
type layout struct{ low, width, buckets int }

func (l layout) edge(bucket int) int { return l.low + l.width*bucket }

func (l layout) bucket(x float64) int { return min((int(x)-l.low)/l.width, l.buckets-1) }

// histogram returns each bucket's share of the values.
func (t truth) histogram(l layout) []float64 {
	shares, above := make([]float64, l.buckets), 1.0
	for i := range slices.Backward(shares) {
		below := t.below(float64(l.edge(i)))
		shares[i], above = above-below, below
	}
	return shares
}
