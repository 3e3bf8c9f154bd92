package fleet

import (
	"context"
	"fmt"
	"math/rand/v2"

	"github.com/pawpaw-fa/pawpaw/internal/client/respond"
	"github.com/pawpaw-fa/pawpaw/internal/client/sandbox"
)

// A Runner plays one device after another, on one goroutine. A sandbox costs far
// more than a device's query, so the devices share it.
type Runner struct {
	fleet *Fleet
	box   *sandbox.Sandbox
	rng   *rand.Rand
	// Failures counts the reports that were empty because the SQL failed.
	Failures Failures
	// Witness, if it is set, sees what each device's SQL returns.
	Witness respond.Witness
}

// NewRunner returns a runner, which the caller must close.
func (f *Fleet) NewRunner() *Runner {
	return &Runner{fleet: f, box: sandbox.New(f.Tables, sandbox.Limits{}), rng: respond.NewRand()}
}

// Close frees the runner's sandbox.
func (r *Runner) Close() { r.box.Close() }

// Answer returns a device's answer, or false if the device is not eligible or not in the sample.
func (r *Runner) Answer(ctx context.Context, device int, task *respond.Task) (a respond.Answer, tookPart bool, err error) {
	if !r.fleet.eligible(device, task.Recipe.GetEligibility()) || r.rng.Float64() >= task.Recipe.GetSampleRate() {
		return a, false, nil
	}
	r.box.Use(r.fleet.source(device, task.Recipe.GetWindow()))
	if a, err = task.AnswerBefore(ctx, r.box, r.rng, r.Witness); err != nil {
		return a, false, err
	}
	if a.Failure != nil {
		r.Failures.Add(Failures{Count: 1, Example: fmt.Sprintf("%s: %v", task.Recipe.GetName(), a.Failure)})
	}
	return a, true, ctx.Err()
}

// Failures counts the SQL that did not finish.
type Failures struct {
	Count   int
	Example string
}

// Add adds g to f.
func (f *Failures) Add(g Failures) {
	if f.Count += g.Count; f.Example == "" {
		f.Example = g.Example
	}
}

// Warning returns what to tell the user, or "".
func (f Failures) Warning() string {
	if f.Count == 0 {
		return ""
	}
	return fmt.Sprintf("%d reports were empty because their SQL failed, as in %s", f.Count, f.Example)
}
