package plan

import (
	"errors"
	"math"
	"math/bits"
	"math/rand/v2"
	"testing"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/privacy"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	planv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/plan/v1"
)

// roomCost adds up the price of the steps of a room, from the noise that the enclave is told to add.
func roomCost(p *Plan) (epsilon, delta float64) {
	for _, g := range p.Growth() {
		for i := uint32(0); g.Margin > 0 && i < 2000; i++ {
			threshold, room, decay := g.Step(i)
			// A report has at least 32 bytes of rows, so no machine fills a larger room.
			if epsilon += 2 * decay; room < 1<<34 {
				delta += math.Exp(-decay*float64(room-threshold+1)) / (1 + math.Exp(-decay))
			}
		}
	}
	return epsilon, delta * (1 + math.Exp(epsilon))
}

// gross raises a plan's ε and δ until what its room leaves is what it had.
func gross(m *planv1.Plan) *Plan {
	p := pawtest.Must(New(m))
	epsilon, delta := m.Privacy.GetEpsilon(), m.Privacy.GetDelta()
	for range 40 {
		leftEpsilon, leftDelta := p.Left(Gaussian)
		p.Privacy.Epsilon += epsilon - leftEpsilon
		p.Privacy.Delta += delta - leftDelta
	}
	return p
}

func TestTheRoomTakesLittleOfAUsualPlan(t *testing.T) {
	mean := func(keys uint32) *Plan {
		return pawtest.Must(New(changed(openKeys, aSum, aSum, func(m *planv1.Plan) { m.Shape.MaxKeyBytes, m.Shape.MaxKeys = 128, keys })))
	}
	for keys, most := range map[uint32]float64{1: 0.006, 4: 0.011, 16: 0.022, 64: 0.044} {
		if got := mean(keys).Growth()[0].Epsilon; got > most {
			t.Errorf("with %d keys, the room takes %g of ε", keys, got)
		}
	}
	if got := mean(1).Noise(true).Threshold; got != 24 {
		t.Errorf("a mean's threshold is %d", got)
	}
	if epsilon, delta := pawtest.Must(New(central())).Left(Staircase); epsilon != 1 || delta != 1e-8 {
		t.Errorf("declared keys are left %g and %g", epsilon, delta)
	}
}

func TestSampleAndThresholdPaysForItsRoom(t *testing.T) {
	for _, epsilon := range []float64{MinEpsilon, 0.03, 1, 20} {
		p := pawtest.Must(New(changed(model(planv1.Model_MODEL_SAMPLE_AND_THRESHOLD, epsilon, 1e-8), openKeys, func(m *planv1.Plan) { m.Shape.MaxKeyBytes = MaxKeyBytes })))
		roomEpsilon, roomDelta := roomCost(p)
		rate, left := privacy.SampleRate(epsilon), epsilon-roomEpsilon
		if got, want := p.Noise(true).Threshold, privacy.SampleThreshold(rate, left, 1e-8-roomDelta); got < want || rate > -math.Expm1(-left) {
			t.Errorf("at ε = %g the threshold is %d, and the rest of the budget needs %d", epsilon, got, want)
		}
	}
}

// The first release took a plan with open keys if 256 reports, at these weights, fitted in 1 GiB for each unit of ε up to 1.
func TestNoPlanOfTheFirstReleaseIsTooHeavy(t *testing.T) {
	rng, heavy := rand.New(rand.NewPCG(9, 9)), 0
	for range 300 {
		m := changed(openKeys)
		m.Privacy.Epsilon, m.Privacy.Delta, m.Shape.MaxKeyBytes = MinEpsilon*math.Pow(30, rng.Float64()), MinDelta, 1<<rng.IntN(12)
		entry := float64(12 + m.Shape.GetMaxKeyBytes())
		for range rng.IntN(3) {
			slots := uint32(1 << rng.IntN(6))
			m.Shape.Blocks = append(m.Shape.Blocks, &planv1.Block{Slots: slots, Norm: uint64(slots), SlotBound: 1, Weight: 1})
			entry += float64(slots) * float64(17+bits.Len(2)/7)
		}
		if m.Shape.MaxKeys = uint32(m.Privacy.GetEpsilon() * (1 << 22) / entry); m.Shape.GetMaxKeys() == 0 {
			continue
		}
		if _, err := New(m); err != nil {
			t.Fatalf("%v: %v", m, err)
		}
		m.Shape.MaxKeys *= 12
		if _, err := New(m); errors.Is(err, ErrReportTooLarge) {
			heavy++
		}
	}
	if heavy < 200 {
		t.Errorf("only %d far heavier plans were refused", heavy)
	}
}

func TestOnlySecretReportsAreEverTooWide(t *testing.T) {
	keys := func(n uint32) change { return func(m *planv1.Plan) { m.Shape.DomainSize, m.Shape.MaxKeys = 5000, n } }
	for name, c := range map[string]struct {
		plan            *planv1.Plan
		oblivious, wide bool
	}{
		"at the limit":  {changed(keys(2048), aSum), true, false},
		"past it":       {changed(keys(2049), aSum), false, true},
		"long keys":     {changed(keys(16), openKeys, func(m *planv1.Plan) { m.Shape.MaxKeyBytes = MaxKeyBytes }), false, true},
		"a sketch":      {changed(openKeys, aSketch), true, false},
		"sampled":       {changed(sampled, openKeys), true, false},
		"distributedDP": {changed(distributed, keys(5000)), false, true},
		"localDP":       {changed(local, keys(5000)), false, false},
		"noDP":          {changed(exact, keys(5000)), false, false},
	} {
		if p := pawtest.Must(New(c.plan)); p.Oblivious() != c.oblivious || p.TooWide() != c.wide {
			t.Errorf("%s: oblivious %t, too wide %t", name, p.Oblivious(), p.TooWide())
		}
	}
}
