package enclave_test

import (
	"fmt"
	"maps"
	"math"
	"slices"
	"testing"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	planv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/plan/v1"
)

func TestRunsAreSummedApartAndEachReportOnce(t *testing.T) {
	e := newEnclave(newKeeper())
	a, b := load(t, e, newPlan(sums(), exact(1))), load(t, e, newPlan(sums(), exact(1)))
	first := a.report("x", 3)
	a.want(counted, first, a.report("x", -10), a.report("y", 1))
	a.want(duplicate, first)
	b.want(malformed, first)
	twice := b.report("x", 5)
	if got := b.ingest(twice, twice); got[0] != counted || got[1] != duplicate {
		t.Errorf("got %v", got)
	}
	if got := a.totals(); !maps.Equal(got, map[string][2]int64{"x": {2, -7}, "y": {1, 1}}) {
		t.Errorf("got %v", got)
	}
	if got := b.totals(); !maps.Equal(got, map[string][2]int64{"x": {1, 5}}) {
		t.Errorf("got %v", got)
	}
}

func TestAnyChangeMakesAReportMalformed(t *testing.T) {
	h := load(t, newEnclave(newKeeper()), newPlan(sums(), exact(1)))
	good := h.report("x", 1)
	h.want(malformed, nil, good[:len(good)-1], append(slices.Clone(good), 0))
	for at := range good {
		h.want(malformed, flipped(good, at))
	}
	// X25519 ignores this bit, so it would be a second id for one report if the key did not depend on it.
	twin := slices.Clone(good)
	twin[33] ^= 0x80
	h.want(malformed, twin)
	h.want(counted, good)
}

func TestAReportOutOfBoundsCountsAsEmpty(t *testing.T) {
	h := load(t, newEnclave(newKeeper()), newPlan(sums(), exact(1)))
	for _, payload := range [][]byte{
		{1, 1, 'x', 1, 0, 22},                    // the value 11
		{1, 1, 'x', 1, 0, 21},                    // the value -11
		{1, 1, 'x', 1, 1, 2},                     // a second slot
		{1, 1, 'x', 2, 0, 20, 0, 20},             // one slot twice
		{2, 1, 'x', 1, 0, 20, 1, 'x', 1, 0, 20},  // one key twice
		{3, 1, 'a', 0, 1, 'b', 0, 1, 'c', 0},     // three keys
		append([]byte{1, 9}, "123456789\x00"...), // a long key
		slices.Repeat([]byte{0xff}, 12),          // no number at all
	} {
		padded := make([]byte, h.plan.PayloadSize())
		copy(padded, payload)
		h.want(counted, pawtest.Must(h.sealer.Seal(padded)))
	}
	if got := h.release(true); len(got.GetBuckets()) > 0 || got.GetReports() != 8 {
		t.Errorf("got %v", got)
	}
}

func TestEmptyDeclaredBucketsCarryTheCalibratedNoise(t *testing.T) {
	const n = 100_000
	// Rounding adds 1/12 to the Gaussian's variance.
	for mechanism, want := range map[planv1.Mechanism]struct{ sigma, kurtosis float64 }{plan.Gaussian: {math.Sqrt(5.10031*5.10031 + 1.0/12), 3}, 0: {1.357, 6.6}} {
		privacy := central(1)
		privacy.Mechanism = mechanism
		buckets := load(t, newEnclave(newKeeper()), newPlan(&planv1.Shape{DomainSize: n, MaxKeys: 1}, privacy)).release(true).GetBuckets()
		var sum, squares float64
		for _, b := range buckets {
			sum, squares = sum+float64(b.GetDevices()), squares+float64(b.GetDevices()*b.GetDevices())
		}
		// The standard errors are σ/√n and σ·√((kurtosis − 1)/4n), and 5.5 of either is passed with chance 4e-8.
		mean, measured := sum/n, math.Sqrt(squares/n)
		if len(buckets) != n || math.Abs(mean) > 5.5*want.sigma/math.Sqrt(n) || math.Abs(measured/want.sigma-1) > 5.5*math.Sqrt((want.kurtosis-1)/(4*n)) {
			t.Errorf("%v: %d buckets have mean %.3f and sigma %.3f", mechanism, len(buckets), mean, measured)
		}
	}
}

func TestAKeyOfOneDeviceIsNotReleased(t *testing.T) {
	// Each of the lone keys passes with chance δ/2, so any does with chance 1e-9.
	// The analyst's threshold of 1 must not lower the derived one.
	privacy := central(1)
	privacy.Delta, privacy.KAnonThreshold = 1e-12, 1
	h := load(t, newEnclave(newKeeper()), newPlan(&planv1.Shape{MaxKeyBytes: 8, MaxKeys: 1}, privacy))
	for i := range 2000 {
		if h.want(counted, h.report(fmt.Sprint(i), 0)); i < 120 {
			h.want(counted, h.report("common", 0)) // the threshold is 48, and σ is 6.7
		}
	}
	if got := h.release(true).GetBuckets(); len(got) != 1 || string(got[0].GetKey()) != "common" {
		t.Errorf("got %v", got)
	}
}

func TestKAnonThresholdAndMinReports(t *testing.T) {
	privacy := exact(1)
	privacy.KAnonThreshold, privacy.MinReports = 2, 3
	h := load(t, newEnclave(newKeeper()), newPlan(sums(), privacy))
	h.want(counted, h.report("pair", 1), h.report("lone", 1))
	_, err := h.seal(true)
	pawtest.WantError(t, err, "too few reports: 2 of 3")
	h.want(counted, h.report("pair", 1))
	if got := h.totals(); !maps.Equal(got, map[string][2]int64{"pair": {2, 2}}) {
		t.Errorf("got %v", got)
	}
}
