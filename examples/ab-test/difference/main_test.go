package main

import (
	"fmt"
	"math"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
)

func row(arm string, devices, mean, reach, variance float64) string {
	return fmt.Sprintf(`{"arm": %s, "count_x_low": %g, "mean_x": %g, "mean_x_low": %g, "mean_x_high": %g, "variance_x_high": %g}`,
		arm, devices, mean, mean-reach, mean+reach, variance)
}

func document(rows ...string) string {
	return `{"columns": ["arm", "devices"], "rows": [` + strings.Join(rows, ",") + `]}`
}

// Each error alone would cover about 83% of the time.
func TestTheIntervalCoversBothErrors(t *testing.T) {
	const trials, devices, lift = 4000, 400, 0.25
	sigma, rng := 1/math.Sqrt(devices), rand.New(rand.NewPCG(1, 2))
	arm := func(name string, shift float64) string {
		var sum, squares float64
		for range devices {
			x := shift + rng.ExpFloat64()
			sum, squares = sum+x, squares+x*x
		}
		mean := sum / devices
		return row(name, devices, mean+sigma*rng.NormFloat64(), z95*sigma, squares/devices-mean*mean)
	}
	covered := 0.0
	for range trials {
		d, err := compare(strings.NewReader(document(arm(`"a"`, 0), arm(`"b"`, lift))), "x", "a", "b")
		pawtest.OK(t, err)
		if math.Abs(d.value-lift) <= d.reach() {
			covered++
		}
	}
	// Five standard errors of a binomial.
	if got, tolerance := covered/trials, 5*math.Sqrt(0.95*0.05/trials); math.Abs(got-0.95) > tolerance {
		t.Errorf("the interval covered %.3f of the time, want 0.95 ± %.3f", got, tolerance)
	}
}

func TestArmsMayBeNumbers(t *testing.T) {
	d, err := compare(strings.NewReader(document(row("0", 101, 5, 0, 900), row("1", 101, 7, 4*z95, 0))), "x", "0", "1")
	pawtest.OK(t, err)
	if d.value != 2 || math.Abs(d.reach()-5*z95) > 1e-9 {
		t.Errorf("got %g ± %g, want 2 with a standard error of 5", d.value, d.reach())
	}
}

func TestBadInput(t *testing.T) {
	a := row(`"a"`, 1000, 5, 1, 4)
	for input, want := range map[string]string{
		"":              "--format json",
		"arm,devices\n": "--format json",
		`{"columns": ["window_start", "arm", "devices"]}`: "one dimension",
		document(a):                                 `no arm "b"`,
		document(a, row(`"b"`, 99, 5, 1, 4)):        "too few",
		document(a, `{"arm": "b", "mean_x": null}`): "needs the count, mean and variance",
	} {
		_, err := compare(strings.NewReader(input), "x", "a", "b")
		pawtest.WantError(t, err, want)
	}
	_, err := compare(strings.NewReader(document(a)), "x", "a", "a")
	pawtest.WantError(t, err, "the same arm")
}
