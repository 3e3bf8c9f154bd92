package audit

import (
	"fmt"
	"math"
	"slices"
	"testing"

	"google.golang.org/protobuf/proto"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/plaintext"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/privacy"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/metric"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	planv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/plan/v1"
)

func TestEmptyDeclaredKeysGetNoiseInEveryColumn(t *testing.T) {
	const keys = 2000
	past3 := map[string]float64{gaussianDP: 2 * privacy.Tail(3.5/(unitSigma*math.Sqrt2))}
	for j, chance := range boxes(1, 2) {
		past3[centralDP] += chance * max(0, 1-7/float64(2*j+1))
	}
	for model, chance := range past3 {
		c := compile(fmt.Sprintf("dimensionCols: [k], domain: {k: {from: 1, to: %d}}, metricCols: {count: [x]}", keys), model)
		all := numbers(c.Plan, collect(c, nil, seeded(1)).release(c.Plan.Noise(true)))
		for column := range 2 {
			large := 0
			for key := range keys {
				if math.Abs(all[2*key+column]) > 3 {
					large++
				}
			}
			wantChance(t, model+": noise past ±3", large, keys, chance)
		}
	}
}

// At a large ε Gaussian noise is a sum of several draws, which must add up to the same σ.
func TestNoiseKeepsItsSizeAtALargeEpsilon(t *testing.T) {
	statistical(t)
	const keys = 3000
	c := compile(fmt.Sprintf("dimensionCols: [k], domain: {k: {from: 1, to: %d}}, metricCols: {sum: [x]}, bounds: {x: [0, 1]}", keys), "centralDP: {epsilon: 40, noise: gaussian}")
	sigma, large := privacy.GaussianSigma(40, 1e-8)*math.Sqrt2, 0
	for _, e := range column(collect(c, nil, seeded(1)).result(metric.View{}), "sum_x") {
		if math.Abs(e.Value) > sigma {
			large++
		}
	}
	wantChance(t, "noise past σ", large, keys, 2*privacy.Tail(1))
}

// An audit of the tree or the whole sketch would take hours. This adds up, exactly,
// what the heaviest report of every aggregation at once loses under the plan's noise.
func TestTheHeaviestReportSpendsTheWholeBudgetAndNoMore(t *testing.T) {
	const body = `dimensionCols: [k], domain: {k: [0, 1, 2]}, maxKeysPerDevice: 2, maxRowsPerKey: 3, bounds: {x: [0, 100]},
  metricCols: {count: ["*"], sum: [x], mean: [x], variance: [x], quantile: [x], distinct: [y]}`
	c := pawtest.Must(tryCompile(body, centralDP, "releases: 3, lastReleaseShare: 0.5"))
	var target device
	for i := range 30 {
		target = append(target, row(float64(i%3), 1e9, float64(i)))
	}
	payload, _, err := c.Encode(target, seeded(1))
	pawtest.OK(t, err)
	entries := pawtest.Must(plaintext.Unmarshal(c.Plan, payload))
	for _, m := range []planv1.Mechanism{plan.Gaussian, plan.Staircase} {
		for last := uint32(1); last <= 3; last++ {
			var epsilon, muSquared float64
			for number := uint32(1); number <= last; number++ {
				for _, entry := range entries {
					e, mu := lossOf(entry, c.Plan.NoiseOf(m, number, number == last))
					epsilon, muSquared = epsilon+e, muSquared+mu
				}
			}
			spent := epsilon
			if m == plan.Gaussian {
				spent = privacy.GaussianDelta(1-epsilon, math.Sqrt(muSquared)) / 1e-8
			}
			if !(math.Abs(spent-1) < 1e-6) {
				t.Errorf("%v, closed at %d: ε %v and μ² %v are %v of the budget", m, last, epsilon, muSquared, spent)
			}
		}
	}
}

// lossOf returns what one key of a report with three rows loses in one release.
func lossOf(entry plaintext.Entry, n plan.Noise) (epsilon, muSquared float64) {
	// The device count moves by its whole bound, so the box costs all of its part.
	if epsilon = n.Box.Decay; epsilon == 0 {
		muSquared = math.Pow(n.DeviceSigma, -2)
	}
	for i, cells := range entry.Blocks {
		b := n.Blocks[i]
		if b.Flip > 0 {
			// Two values may share a cell, so count the most that there could be.
			epsilon += float64(max(3, len(cells))) * math.Log(1/b.Flip-1)
			continue
		}
		for _, cell := range cells {
			if epsilon += b.Decay * math.Abs(float64(cell.Value)); n.Box.Decay == 0 {
				muSquared += square(float64(cell.Value) / b.Sigma)
			}
		}
	}
	return epsilon, muSquared
}

func TestAReportOverItsBoundsCountsAsEmpty(t *testing.T) {
	const body = "dimensionCols: [k], metricCols: {count: [x]}"
	strict := compile(body, noDP)
	for lax, rows := range map[string]device{"maxKeysPerDevice: 2": {row(1, 1), row(2, 1)}, "maxRowsPerKey: 2": {row(1, 1), row(1, 1)}} {
		payload, _, err := compile(body+", "+lax, noDP).Encode(rows, seeded(1))
		pawtest.OK(t, err)
		if h := collectRaw(strict.Plan, payload).release(strict.Plan.Noise(true)); len(h.GetBuckets()) > 0 || h.GetReports() != 1 {
			t.Errorf("with %s: got %v", lax, h)
		}
	}
}

// The host may ask for sealed releases freely, over reports of its own and one more.
func TestTheSizeOfASealedReleaseSaysNothingOfTheKeys(t *testing.T) {
	const n = 3000
	for _, q := range [][2]string{
		{"dimensionCols: [k], maxKeyBytes: 2000, metricCols: {sum: [x]}, bounds: {x: [0, 9]}", centralDP},
		{"dimensionCols: [k], domain: {k: {from: 0, to: 99}}, metricCols: {sum: [x]}, bounds: {x: [0, 9]}", centralDP},
		{"dimensionCols: [k], maxKeyBytes: 2000, metricCols: {count: [x]}", "sampleAndThreshold: {epsilon: 1}"},
	} {
		c := compile(q[0], q[1])
		want := collect(c, make([]device, n), seeded(1)).sealedSize(c.Plan.Noise(true))
		for _, keys := range []int{1, 20, 60, n} {
			r := collect(c, fleet(n, func(i int) []value.Value { return row(float64(i%keys), 9) }), seeded(1))
			if got, body := r.sealedSize(c.Plan.Noise(true)), proto.Size(r.release(c.Plan.Noise(true))); got != want || body > want {
				t.Errorf("%s, %d keys: %d bytes are padded to %d, and no keys to %d", q[1], keys, body, got, want)
			}
		}
	}
}

func TestAReleaseThatOutgrowsItsRoomKeepsTheLargestKeys(t *testing.T) {
	c := compile("dimensionCols: [k], maxKeyBytes: 4", centralDP)
	r := collect(c, fleet(1000, func(i int) []value.Value { return row(float64(i)) }), seeded(1))
	// The noise is so large that about half of the keys pass the threshold, and the room is for far fewer.
	n := plan.Noise{Threshold: 100, DeviceSigma: 1e6}
	h := r.release(n)
	if size, room := proto.Size(h), r.sealedSize(n); size > room || h.GetLeftOut() < 200 {
		t.Errorf("the release has %d bytes of %d, and leaves out %d keys", size, room, h.GetLeftOut())
	}
	counts := column(pawtest.Must(c.Decode(h, metric.View{})), "devices")
	// The 90 or so that fit are the top tenth, which starts at 1.3σ.
	if len(counts) < 64 || slices.ContainsFunc(counts, func(e metric.Estimate) bool { return e.Value < 0.8e6 }) {
		t.Errorf("the release does not hold the largest keys: %v", counts)
	}
}

// One key and one release are the plan's to enforce. This is the rest of what sample-and-threshold needs.
func TestSampledReportsShowNeitherTheCoinNorASmallCount(t *testing.T) {
	const n = 5000
	c := compile("dimensionCols: [k], domain: {k: [0, 1, 2]}", "sampleAndThreshold: {epsilon: 1}")
	devices := append(slices.Repeat([]device{{row(0)}}, n), slices.Repeat([]device{{row(1)}}, 35)...)
	h := collect(c, devices, seeded(1)).release(c.Plan.Noise(true))
	if h.GetReports() != n+35 || len(h.GetBuckets()) != 1 || len(h.GetBuckets()[0].GetSums()) > 0 {
		t.Fatalf("got %v, want every report counted, and one key with no sums", h)
	}
	wantChance(t, "the coin", int(firstCount(h)), n, (1-1/math.E)/2)
}

func TestKAnonThresholdHidesSmallKeysUnderEveryModel(t *testing.T) {
	devices := append(slices.Repeat([]device{{row(0)}}, 3000), slices.Repeat([]device{{row(1)}}, 200)...)
	for _, model := range []string{noDP, centralDP, "localDP: {epsilon: 4}", "sampleAndThreshold: {epsilon: 4}", "distributedDP: {epsilon: 1, minReports: 3000}"} {
		c := compile("dimensionCols: [k], domain: {k: [0, 1, 2]}", model+", kAnonThreshold: 500")
		if rows := collect(c, devices, seeded(1)).result(metric.View{}).Rows; len(rows) != 1 || rows[0].Key[0] != value.Int(0) {
			t.Errorf("%s: got %v", model, rows)
		}
	}
}
