// Difference reads an A/B test's result as JSON on standard input, and prints the
// difference of two arms' means with a 95% interval. The interval covers both the
// privacy noise and the sampling error. Reading a result spends no budget.
//
//	pawpaw query result reading-time --format json | difference [-metric minutes]
//
// The query needs one dimension, one row for each device, and the count, mean
// and variance of the metric.
package main

import (
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"io"
	"math"
	"os"
	"strings"
)

const (
	z95 = 1.959964
	// leastDevices is the fewest in an arm for which its mean is taken to be normal.
	leastDevices = 100
)

func main() {
	metric := flag.String("metric", "minutes", "the `column` to compare")
	control := flag.String("control", "control", "the `arm` to subtract")
	treatment := flag.String("treatment", "treatment", "the `arm` to subtract it from")
	flag.Parse()
	d, err := compare(os.Stdin, *metric, *control, *treatment)
	if err != nil {
		fmt.Fprintln(os.Stderr, "difference:", err)
		os.Exit(1)
	}
	fmt.Printf("%s - %s: %.4g %s, 95%% interval %.4g to %.4g\n", *treatment, *control, d.value, *metric, d.value-d.reach(), d.value+d.reach())
	fmt.Printf("standard error: %.3g from sampling, %.3g from privacy noise\n", math.Sqrt(d.sampling), math.Sqrt(d.noise))
}

// An estimate has two independent errors, each given by its variance.
type estimate struct{ value, sampling, noise float64 }

func (e estimate) reach() float64 { return z95 * math.Sqrt(e.sampling+e.noise) }

type result struct {
	Columns []string                     `json:"columns"`
	Rows    []map[string]json.RawMessage `json:"rows"`
}

func compare(in io.Reader, metric, control, treatment string) (estimate, error) {
	var r result
	if err := json.NewDecoder(in).Decode(&r); err != nil {
		return estimate{}, fmt.Errorf("the input is not a result in --format json: %w", err)
	}
	if len(r.Columns) < 2 || r.Columns[1] != "devices" {
		return estimate{}, errors.New("the result must have one dimension, the arm")
	}
	if control == treatment {
		return estimate{}, errors.New("-control and -treatment name the same arm")
	}
	a, err := r.mean(control, metric)
	if err != nil {
		return estimate{}, err
	}
	b, err := r.mean(treatment, metric)
	// The arms share neither devices nor noise, so their variances add.
	return estimate{b.value - a.value, a.sampling + b.sampling, a.noise + b.noise}, err
}

// mean returns one arm's mean.
func (r result) mean(arm, metric string) (estimate, error) {
	for _, row := range r.Rows {
		// An arm may be text or a number.
		key := string(row[r.Columns[0]])
		if strings.HasPrefix(key, `"`) && json.Unmarshal([]byte(key), &key) != nil || key != arm {
			continue
		}
		var missing error
		number := func(column string) float64 {
			var x *float64
			if json.Unmarshal(row[column], &x) != nil || x == nil {
				missing = fmt.Errorf("arm %q has no %s; the query needs the count, mean and variance of %q", arm, column, metric)
				return 0
			}
			return *x
		}
		mean, low, high := number("mean_"+metric), number("mean_"+metric+"_low"), number("mean_"+metric+"_high")
		// The variance and the count are noisy too. Taking the cautious end of each errs on the wide side.
		variance, devices := number("variance_"+metric+"_high"), number("count_"+metric+"_low")
		if missing != nil {
			return estimate{}, missing
		}
		if devices < leastDevices {
			return estimate{}, fmt.Errorf("arm %q may have fewer than %d devices, which is too few for an interval", arm, leastDevices)
		}
		// The bounds may have cut one side of the mean's interval short.
		sigma := max(high-mean, mean-low) / z95
		return estimate{mean, variance / (devices - 1), sigma * sigma}, nil
	}
	return estimate{}, fmt.Errorf("the result has no arm %q", arm)
}
