package fleet

import (
	"context"
	"fmt"
	"math/rand/v2"

	"github.com/pawpaw-fa/pawpaw/internal/client/record"
	"github.com/pawpaw-fa/pawpaw/internal/client/respond"
	"github.com/pawpaw-fa/pawpaw/internal/client/sandbox"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/metric"
	recipev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/recipe/v1"
)

// A Runner plays one device after another, on one goroutine. A sandbox costs far
// more than a device's query, so the devices share it.
type Runner struct {
	// Gaps is what the reports so far lack.
	Gaps Gaps
	// Witness, if it is set, sees what each device's SQL returns.
	Witness respond.Witness

	fleet *Fleet
	// boxes has one for each way in which the queries so far type the tables.
	boxes map[string]*sandbox.Sandbox
	// read is how the latest task reads the files.
	recipe   *recipev1.Recipe
	read     *reading
	defaults record.Defaults
	rng      *rand.Rand
	// expired counts, by table, the rows that the device at hand no longer has.
	expired map[string]int
}

// NewRunner returns a runner, which the caller must close.
func (f *Fleet) NewRunner() *Runner {
	return &Runner{fleet: f, boxes: map[string]*sandbox.Sandbox{}, rng: respond.NewRand(), expired: map[string]int{}}
}

// Close frees the runner's sandboxes.
func (r *Runner) Close() {
	for _, box := range r.boxes {
		box.Close()
	}
	r.defaults.Close()
}

// Answer returns a device's answer, or false if the device is not eligible or not in the sample.
func (r *Runner) Answer(ctx context.Context, device int, task *respond.Task) (a respond.Answer, tookPart bool, err error) {
	return r.play(ctx, device, task.Recipe, func(box *sandbox.Sandbox) (respond.Answer, error) {
		return task.AnswerBefore(ctx, box, r.rng, r.Witness)
	})
}

// Rehearse is Answer with no enclave, so that nothing is sealed.
func (r *Runner) Rehearse(ctx context.Context, device int, codec *metric.Codec) (a respond.Answer, tookPart bool, err error) {
	return r.play(ctx, device, codec.Recipe, func(box *sandbox.Sandbox) (respond.Answer, error) {
		return respond.Rehearse(ctx, codec, box, r.rng, r.Witness), nil
	})
}

func (r *Runner) play(ctx context.Context, device int, recipe *recipev1.Recipe, answer func(*sandbox.Sandbox) (respond.Answer, error)) (a respond.Answer, tookPart bool, err error) {
	if recipe != r.recipe {
		if r.read, err = r.fleet.reading(ctx, recipe); err != nil {
			r.recipe = nil
			return a, false, err
		}
		if r.recipe = recipe; r.boxes[r.read.schema] == nil {
			r.boxes[r.read.schema] = sandbox.New(r.read.tables, sandbox.Limits{})
		}
	}
	if !r.fleet.eligible(device, recipe.GetEligibility()) || r.rng.Float64() >= recipe.GetSampleRate() {
		return a, false, nil
	}
	name, window := recipe.GetName(), recipe.GetWindow()
	now := r.fleet.present(window)
	clear(r.expired)
	box := r.boxes[r.read.schema]
	box.SetClock(now, r.fleet.zone)
	box.Use(r.source(r.read, device, window, now))
	if a, err = answer(box); err != nil {
		return a, false, err
	}
	if a.Failure != nil {
		r.Gaps.Add(Gaps{failed: map[int]bool{device: true}, example: fmt.Sprintf("%s: %v", name, a.Failure)})
	}
	for _, rows := range r.expired {
		if rows > 0 {
			r.Gaps.Add(Gaps{expired: map[string]int{name: rows}})
		}
	}
	return a, true, ctx.Err()
}
