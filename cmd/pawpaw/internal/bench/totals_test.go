package bench

import (
	"testing"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
	recipev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/recipe/v1"
)

func TestAWrongTotalFailsTheRun(t *testing.T) {
	w := &workload{Options: Options{Shape: Open, Buckets: 2}, devices: 201, keysPerDevice: 1}
	check := func(noise plan.Noise, reports uint64, counts ...float64) error {
		r := &analystv1.Result{Releases: []*analystv1.Release{{Reports: reports}}}
		for key, count := range counts {
			r.Rows = append(r.Rows, &analystv1.Row{
				Key: []*recipev1.Value{{Kind: &recipev1.Value_Integer{Integer: int64(key)}}}, Estimates: []*analystv1.Estimate{{Value: count}},
			})
		}
		return w.check(r, noise)
	}
	exact, noisy := plan.Noise{Threshold: 1}, plan.Noise{DeviceSigma: 1, Threshold: 20}
	pawtest.OK(t, check(exact, 201, 101, 100))
	pawtest.OK(t, check(noisy, 201, 126, 75))
	pawtest.OK(t, check(plan.Noise{DeviceSigma: 1, Threshold: 76}, 201, 101))
	pawtest.WantError(t, check(exact, 201, 100, 101), "with 100 devices")
	pawtest.WantError(t, check(noisy, 201, 127, 100), "with 127 devices")
	pawtest.WantError(t, check(noisy, 200, 101, 100), "not of 201 reports")
	pawtest.WantError(t, check(noisy, 201, 101), "was not released")
	pawtest.WantError(t, check(noisy, 201, 101, 100, 1), "no device has")
}
