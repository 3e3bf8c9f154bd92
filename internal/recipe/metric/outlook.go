package metric

import (
	"iter"
	"math"
	"slices"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/privacy"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
)

// An Outlook is the noise and the threshold of a plan's last release, for whoever knows the rows. It serves one goroutine.
type Outlook struct {
	codec      *Codec
	noise      plan.Noise
	precisions []precision
	// sums and noises are set where devices add numbers to their keys.
	sums   *additive
	noises noises
}

// Outlook returns that of a run with some reports.
func (c *Codec) Outlook(reports float64) *Outlook {
	o := &Outlook{codec: c, noise: c.Plan.Noise(true)}
	// Without its box the noise is taken for Gaussian, whose interval is a known multiple of σ.
	o.noise.Box = privacy.Staircase{}
	o.precisions = c.scheme.predict(o.noise, reports)
	switch s := c.scheme.(type) {
	case *additive:
		o.sums, o.noises = s, enclaveNoises(o.noise)
	case *distributed:
		o.sums, o.noises = s.inner, s.noises(s.load(reports))
	}
	return o
}

// Sigma returns the standard deviation of the noise on a metric, or for -1 on the device count, of a key with some
// values. A quantile's is in rank, and a histogram's is of one bucket. A column with no bounds has multiples of its cut-off.
func (o *Outlook) Sigma(metric int, values float64) float64 {
	if o.codec.spec.noiseless() && (metric < 0 || o.codec.spec.metrics[metric].kind != kindDistinct) {
		return 0
	}
	if metric < 0 && o.sums != nil {
		return o.noises.sigma(devicesRef)
	}
	reach, _ := o.precisions[metric+1](values)
	return reach / privacy.Z95
}

// RatioSigmas is Sigma for the two totals of a ratio.
func (o *Outlook) RatioSigmas(metric int) (top, bottom float64) {
	r := o.sums.aggregations[metric].(ratio)
	return r.top.expected(0, o.noises).sigma, r.bottom.expected(0, o.noises).sigma
}

// Released returns the chance that a key passes the threshold, given the mean and variance of the number of devices that keep it.
func (o *Outlook) Released(devices, variance float64) float64 {
	if o.noise.Threshold == 0 {
		return 1
	}
	if s, ok := o.codec.scheme.(sampled); ok {
		p := s.fullestCell()
		devices, variance = devices*p, variance*p*p+devices*p*(1-p)
	} else {
		variance += square(o.Sigma(-1, devices))
	}
	return math.Erfc((float64(o.noise.Threshold)-0.5-devices)/math.Sqrt(2*variance+1e-12)) / 2
}

// Buckets returns how many a quantile or histogram has, and how much of a value's place its bucket leaves open.
func (o *Outlook) Buckets(metric int, x float64) (n int, width float64) {
	s := o.codec.spec
	m := s.metrics[metric]
	a, _ := s.treeOf(m.column)
	if buckets := s.flatBuckets(m); buckets > 0 {
		a = s.axis(m.column, buckets)
	}
	at := a.bucket(min(max(x, a.low), a.high))
	return a.buckets, a.top(at+1) - a.edge(at)
}

// Cutoff returns the one that a release is expected to find for a column with no bounds.
// Each key yields the totals that devices have for it, each with its number of devices.
func (o *Outlook) Cutoff(column string, keys []iter.Seq2[float64, float64]) Cutoff {
	if o.noises.exact() {
		return Cutoff{column, -largestPoint, largestPoint}
	}
	const slots, share = 1 + 2*powers, 1 << 20
	block := o.sums.refs[measureID{what: "ladders", column: column}]
	noise := inDevices(o.noises.slots[block], int64(o.sums.measures[block-1].block.GetNorm()))
	s := &search{noise: noise, tries: float64(slots * (len(keys) + 1)), pooled: make([]float64, slots), anchors: cut{-1, -1}}
	var all [][]float64
	sizes := make([]float64, len(keys))
	for i, key := range keys {
		rungs := make([]float64, slots)
		for total, devices := range key {
			side := sides[0]
			if total < 0 {
				side = sides[1]
			}
			for _, c := range side.split(math.Abs(total), share) {
				rungs[c.Slot] += devices * float64(c.Value) / share
			}
			sizes[i] += devices
		}
		all = append(all, rungs)
	}
	for i, rungs := range all {
		s.add(rungs, sizes[i]/max(slices.Max(sizes), 1))
	}
	low, high := s.cut().bounds()
	return Cutoff{column, low, high}
}

// AppendKey adds the key of a row of Inputs to b. It fails for a key that is outside the domain, or too long.
func (c *Codec) AppendKey(b []byte, row []value.Value) ([]byte, bool) {
	return c.spec.keys.appendKey(b, row[:c.spec.keys.dimensions])
}

// DomainSize returns how many keys are declared, or zero if they are open.
func (c *Codec) DomainSize() int { return c.spec.keys.size }
