package simulate

import (
	"context"
	"errors"

	"github.com/pawpaw-fa/pawpaw/internal/recipe/metric"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/result"
)

// addProfile runs the profile of the newest window that has a release, so that the result says what a live one would.
func (r *runner) addProfile(ctx context.Context, newest result.Released) error {
	compiled, err := r.query.ProfilePlan(newest.Codec.Plan.Bytes)
	if compiled == nil {
		return err
	}
	codec, err := metric.Open(compiled)
	if err != nil {
		return err
	}
	// What its devices lose is no part of the query's outcome.
	own := &runner{Simulation: r.Simulation, enclave: r.enclave, done: func() {}, outcome: &Outcome{}}
	histogram, err := own.release(ctx, codec)
	res := r.outcome.Result
	if err == nil {
		res.Releases[len(res.Releases)-1].Profile, err = result.Profile(newest, result.Released{Codec: codec, Histogram: histogram})
	} else if errors.Is(err, errTooFew) {
		err = nil
	}
	result.IncludeProfile(res.GetGuarantee(), codec.Plan)
	res.Warnings = append(result.ProfileWarnings(res), res.Warnings...)
	return err
}
