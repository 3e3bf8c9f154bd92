package conformance_test

import (
	"fmt"
	"math"
	"os"
	"strings"
	"testing"

	"github.com/pawpaw-fa/pawpaw/internal/client/budget"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/metric"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	planv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/plan/v1"
)

// withMechanism appends a `privacy` (field 4) that has only a `mechanism` (field 8). A reader merges it into the plan's own.
func withMechanism(planBytes []byte, m planv1.Mechanism) []byte {
	return append(planBytes[:len(planBytes):len(planBytes)], 4<<3|2, 2, 8<<3, byte(m))
}

// The formulas here are the page's.
func TestGaussianPlansAreChargedAsThePageSays(t *testing.T) {
	page, named := string(pawtest.Must(os.ReadFile("../../../docs/protocol.md"))), false
	phi := func(x float64) float64 { return math.Erfc(-x/math.Sqrt2) / 2 }
	for i, e := range read(t).Encodings {
		p := pawtest.Must(plan.Parse(e.Plan))
		epsilon, delta := p.Privacy.GetEpsilon(), p.Privacy.GetDelta()
		if got := budget.CostOf(p); got != (budget.Cost{Epsilon: epsilon, Delta: delta}) {
			t.Errorf("%s names no noise, and costs %+v", e.Name, got)
		}
		if _, err := metric.Open(withMechanism(e.Plan, plan.Staircase)); err == nil {
			t.Errorf("%s may name the staircase", e.Name)
		}
		codec, err := metric.Open(withMechanism(e.Plan, plan.Gaussian))
		if (err == nil) != (p.Privacy.GetModel() == planv1.Model_MODEL_CENTRAL_DP) {
			t.Errorf("%s with Gaussian noise: %v", e.Name, err)
		}
		if err != nil {
			continue
		}
		presence, all, plainDelta, bytes := 0.0, 1.0, delta/2+delta/2048, [2]float64{float64(40 + (p.KeyBytes()+7)/8*8)}
		for _, b := range p.Shape.GetBlocks() {
			if all += b.GetWeight(); b.GetPresence() {
				presence += b.GetWeight()
			}
			if b.GetSlots() == 1 && !b.GetPresence() {
				bytes[0] += 16
			} else {
				bytes[1] += 32 * float64(plan.MostCells(b))
			}
		}
		least, room := min(epsilon, 1), 0.0
		for _, w := range bytes {
			room += least * min(0.25, math.Sqrt(math.Pi*math.Pi*(14-math.Log(delta))*w*float64(p.Shape.GetMaxKeys())/(1<<31*least)))
		}
		if p.Declared() {
			plainDelta, room = 0, 0
		}
		got, rest := budget.CostOf(codec.Plan), (epsilon-room)*(1-presence/all)
		mu := math.Sqrt(got.MuSquared - math.Pi*room*room/2)
		g := phi(mu/2-rest/mu) - math.Exp(rest)*phi(-mu/2-rest/mu)
		if math.Abs(got.Epsilon+rest+room-epsilon) > 1e-12 || math.Abs(got.Delta-plainDelta) > 1e-12*delta || math.Abs(g/(delta-plainDelta)-1) > 1e-6 {
			t.Errorf("%s with Gaussian noise costs %+v", e.Name, got)
		}
		named = named || i == 0 && strings.Contains(page, fmt.Sprintf("the third part is %.4f.", got.MuSquared))
	}
	if !named {
		t.Error("the page does not give the μ² of its example")
	}
}
