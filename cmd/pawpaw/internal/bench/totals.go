package bench

import (
	"context"
	"fmt"
	"math"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
)

func (w *workload) closeQueries(ctx context.Context) error {
	_, err := w.meter(ctx, "releasing", 1, w.Queries, func(ctx context.Context, q int) error {
		_, err := w.analyst.CloseQuery(ctx, &analystv1.CloseQueryRequest{Name: w.tasks[q].Recipe.GetName()})
		return err
	})
	return err
}

// checkResults returns how many keys were released.
func (w *workload) checkResults(ctx context.Context) (keys int, _ error) {
	for _, task := range w.tasks[:w.Queries] {
		res, err := w.analyst.GetResult(ctx, &analystv1.GetResultRequest{Name: task.Recipe.GetName()})
		if err == nil {
			err = w.check(res.GetResult(), task.Plan.Noise(true))
		}
		if err != nil {
			return 0, fmt.Errorf("query %s: %w", task.Recipe.GetName(), err)
		}
		keys += len(res.GetResult().GetRows())
	}
	return keys, nil
}

// sigmas bounds the noise on a count. No mechanism has heavier tails than Laplace noise, which passes
// 25σ with chance e^(−25√2). Over the most keys that a run can have, 10⁹, that is under one in a million.
const sigmas = 25

// check wants every report counted once, and each key's count within the noise of the truth.
func (w *workload) check(r *analystv1.Result, noise plan.Noise) error {
	if len(r.GetReleases()) != 1 || r.GetReleases()[0].GetReports() != uint64(w.devices) {
		return fmt.Errorf("the release is not of %d reports: %v", w.devices, r.GetReleases())
	}
	entries, keys, tolerance := w.devices*w.keysPerDevice, w.Buckets, math.Ceil(sigmas*noise.DeviceSigma)
	if w.Shape == Tree {
		keys = 1
	}
	released := make(map[int]float64, len(r.GetRows()))
	for _, row := range r.GetRows() {
		key := 0
		if w.Shape != Tree {
			key = int(row.GetKey()[0].GetInteger())
		}
		if released[key] = row.GetEstimates()[0].GetValue(); key < 0 || key >= keys {
			return fmt.Errorf("the key %d was released, which no device has", key)
		}
	}
	for key := range keys {
		want := float64((entries + keys - 1 - key) / keys)
		switch got, ok := released[key]; {
		case !ok && want-tolerance >= float64(max(noise.Threshold, 1)):
			return fmt.Errorf("the key %d was not released, though %.0f devices have it", key, want)
		case ok && math.Abs(got-want) > tolerance:
			return fmt.Errorf("the key %d was released with %.0f devices, and not %.0f ± %.0f", key, got, want, tolerance)
		}
	}
	return nil
}
