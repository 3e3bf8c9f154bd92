package metric

import (
	"context"
	"math"
	"math/rand/v2"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/plaintext"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/privacy"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/privacy/ondevice"
	planv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/plan/v1"
)

// shareTail sets the room for a share in a report, in units of 1/Decay. A share
// needs more with chance below e^−64.
const shareTail = 64

// distributed is the scheme of distributedDP. Every device sends every declared
// key, with a share of noise on each measure. The enclave's own device count is
// then just the number of reports, so the real one travels as the first block.
type distributed struct {
	inner *additive
	// noise and blocks are by ref.
	noise  []ondevice.Polya
	blocks []*planv1.Block
}

func newDistributed(s *spec) (*distributed, error) {
	inner, err := newAdditive(s)
	if err != nil {
		return nil, err
	}
	if s.keys.size > plan.MaxKeys {
		return nil, s.explain(plan.ErrReportTooLarge)
	}
	d := &distributed{inner: inner}
	norms := []uint64{1}
	for _, m := range inner.measures {
		norms = append(norms, m.block.GetNorm())
	}
	for _, norm := range norms {
		// Each measure has an equal part of ε, and an L1 sensitivity of its norm on each key.
		decay := s.privacy.GetEpsilon() / (float64(len(norms)*s.maxKeys) * float64(norm))
		room := float64(norm) + math.Ceil(shareTail/decay)
		if !(room <= plan.MaxNorm) {
			return nil, s.explain(plan.ErrOverflow)
		}
		d.noise = append(d.noise, ondevice.Polya{Decay: decay})
		d.blocks = append(d.blocks, &planv1.Block{Slots: 1, Norm: uint64(room), SlotBound: uint64(room), Weight: 1})
	}
	return d, nil
}

func (d *distributed) shape() *planv1.Shape {
	shape := d.inner.keys.shape(d.inner.keys.size)
	shape.Blocks = d.blocks
	return shape
}

func (d *distributed) encode(ctx context.Context, groups []*group, rng *rand.Rand) []plaintext.Entry {
	values := make([]int64, d.inner.keys.size*len(d.blocks))
	for _, e := range d.inner.encode(ctx, groups, rng) {
		own := values[int(plan.KeyIndex(e.Key))*len(d.blocks):]
		own[devicesRef] = 1
		for i, cells := range e.Blocks {
			for _, c := range cells {
				own[i+1] = c.Value
			}
		}
	}
	shape := 1 / float64(d.inner.privacy.GetMinReports())
	entries := make([]plaintext.Entry, d.inner.keys.size)
	for key := range entries {
		if ctx.Err() != nil {
			return nil
		}
		entries[key] = plaintext.Entry{Key: plan.DeclaredKey(key), Blocks: make([][]plaintext.Cell, len(d.blocks))}
		for i, block := range d.blocks {
			decay, room := d.noise[i].Decay, int64(block.GetSlotBound())
			x := values[key*len(d.blocks)+i] + negativeBinomial(shape, decay, rng) - negativeBinomial(shape, decay, rng)
			entries[key].Blocks[i] = oneCell(min(max(x, -room), room))
		}
	}
	return entries
}

// negativeBinomial draws with P[x] ∝ Γ(x+shape)/x! · a^x, where a = e^−decay, as
// a Poisson number of logarithmic draws. Unlike the usual gamma mixture, that
// stays accurate when shape is tiny.
func negativeBinomial(shape, decay float64, rng *rand.Rand) (x int64) {
	logGap := logOneMinusExp(-decay) // ln(1 − a)
	for wait := exponential(rng); wait < -shape*logGap; wait += exponential(rng) {
		// A logarithmic draw is geometric, with the random ratio 1 − (1 − a)^U (Kemp, 1981).
		logRatio := logOneMinusExp(logGap * (1 - rng.Float64()))
		x += 1 + int64(exponential(rng)/-logRatio)
	}
	return x
}

// exponential uses 53 random bits, where the standard library's method uses 32.
func exponential(rng *rand.Rand) float64 { return -math.Log1p(-rng.Float64()) }

// logOneMinusExp returns ln(1 − e^x) for x < 0, accurately at both ends.
func logOneMinusExp(x float64) float64 {
	if x > -math.Ln2 {
		return math.Log(-math.Expm1(x))
	}
	return math.Log1p(-math.Exp(x))
}

// load returns how many times the least noise the shares of some reports have.
func (d *distributed) load(reports float64) float64 {
	return max(1, reports/float64(d.inner.privacy.GetMinReports()))
}

// noises returns the Gaussian noise that has the same 95% interval as a load of shares.
func (d *distributed) noises(load float64) noises {
	n := noises{slots: make([]plan.BlockNoise, len(d.noise))}
	for i, polya := range d.noise {
		// Never zero: that would mark the totals as exact.
		n.slots[i].Sigma = max(polya.Reach95(load), 0.25) / privacy.Z95
	}
	return n
}

func (d *distributed) decode(h *planv1.Histogram, _ plan.Noise, emit func(string, subtotal) error) error {
	known := map[float64]noises{}
	noisesAt := func(load float64) noises {
		if _, ok := known[load]; !ok {
			known[load] = d.noises(load)
		}
		return known[load]
	}
	for _, b := range h.GetBuckets() {
		s := &shares{packed{scheme: d.inner, blocks: d.blocks, sums: b.GetSums()}, d.load(float64(h.GetReports())), noisesAt}
		if err := emit(string(b.GetKey()), s); err != nil {
			return err
		}
	}
	return nil
}

func (d *distributed) predict(_ plan.Noise, reports float64) []precision {
	return d.inner.precisions(d.noises(d.load(reports)))
}
