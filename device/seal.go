package device

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/pawpaw-fa/pawpaw/device/internal/store"
	"github.com/pawpaw-fa/pawpaw/internal/client/respond"
	"github.com/pawpaw-fa/pawpaw/internal/client/sandbox"
	recipev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/recipe/v1"
)

// leastAllowance is the least time for SQL with which a run goes ahead. With
// less, it would spend the budget on empty reports.
func (c *checkIn) leastAllowance() time.Duration {
	return min(c.config.Guardrails.SQLTime, c.config.Schedule.RunLimit/10, c.config.Schedule.policy().CPUPerDay/4)
}

// allowance returns the time that all the SQL of a run shares.
// Half of what is left of the run is kept for the uploads.
func (c *checkIn) allowance(ctx context.Context, tasks int) time.Duration {
	deadline, _ := ctx.Deadline()
	limit := c.config.Schedule.RunLimit
	return min(limit/5*2, time.Duration(tasks)*min(c.config.Guardrails.SQLTime, limit), c.cpuLeft(), time.Until(deadline)/5*2)
}

// An answer is a report before it is sealed.
type answer struct {
	payload []byte
	// failure is why the report is empty.
	failure error
}

// sealAll answers the batches and stores each. Every task starts with an empty
// report, which the SQL replaces if it finishes within an allowance that is fixed
// beforehand. So the rows have no say in what is sent, or in the work that follows.
func (c *checkIn) sealAll(ctx context.Context, batches [][]task) (err error) {
	tasks := slices.Concat(batches...)
	if len(tasks) == 0 {
		return nil
	}
	started, rng, answers := time.Now(), respond.NewRand(), make([]answer, len(tasks))
	for i, t := range tasks {
		answers[i].failure = sandbox.ErrTime
		if answers[i].payload, err = t.Empty(rng); err != nil || ctx.Err() != nil {
			return errors.Join(err, ctx.Err())
		}
	}
	c.cpu += time.Since(started)
	allowance := c.allowance(ctx, len(tasks))
	if allowance < c.leastAllowance()/2 {
		return errors.New("too little of the run's time is left to answer")
	}
	c.cpu += allowance

	until := time.Now().Add(allowance)
	c.evaluateAll(ctx, tasks, until, answers)
	c.pad(ctx, until)
	var damage error
	for _, batch := range batches {
		// When the app interrupts, what is left is dropped unspent, and answered in a later run.
		if err = c.spend(ctx, batch, answers[:len(batch)]); err != nil {
			break
		}
		for _, a := range answers[:len(batch)] {
			if errors.Is(a.failure, ErrDamaged) {
				damage = a.failure
			}
		}
		answers = answers[len(batch):]
	}
	err = errors.Join(err, damage, finish(ctx, c.store.CrossCheck))
	// The margin hides how SQL that overran slowed the sealing down.
	c.pad(ctx, until.Add(allowance/4))
	return err
}

func (c *checkIn) pad(ctx context.Context, until time.Time) {
	if c.scheduled {
		select {
		case <-time.After(time.Until(until)):
		case <-ctx.Done():
		}
	}
}

func (c *checkIn) spend(ctx context.Context, batch []task, answers []answer) (err error) {
	if err := ctx.Err(); err != nil {
		return err
	}
	sealed := make([]store.Sealed, len(batch))
	for i, t := range batch {
		if failure := answers[i].failure; failure != nil {
			// SQLite's words may quote a row, and the history outlives the rows.
			if errors.Is(failure, sandbox.ErrFailed) {
				failure = sandbox.ErrFailed
			}
			t.entry.Reason = clip("the report is empty: "+failure.Error(), 300)
		}
		sealed[i].Entry = t.entry
		if sealed[i].Report, err = t.Seal(answers[i].payload); err != nil {
			return err
		}
	}
	return c.store.Ledger.Spend(ctx, sealed)
}

// evaluateAll is the one part of a check-in that reads rows. It returns by until,
// even if the SQL has not stopped. Until that has, no other SQL starts.
func (c *checkIn) evaluateAll(ctx context.Context, tasks []task, until time.Time, answers []answer) {
	ctx, cancel := context.WithDeadline(ctx, until)
	defer cancel()
	select {
	case c.evaluating <- struct{}{}:
	case <-ctx.Done():
		return
	}
	results := make(chan answer, len(tasks))
	go func() {
		defer func() { <-c.evaluating }()
		e := evaluator{checkIn: c, rows: c.store.Rows.NewReader(), box: sandbox.New(c.config.exposed, c.config.Guardrails.limits())}
		defer e.box.Close()
		for i, t := range tasks {
			// A slow query leaves half of what remains for those after it.
			results <- e.evaluate(ctx, t, time.Until(until)/time.Duration(min(len(tasks)-i, 2)))
		}
	}()
	for i := range tasks {
		select {
		case a := <-results:
			if answers[i].failure = a.failure; a.failure == nil {
				answers[i].payload = a.payload
			}
		case <-ctx.Done():
			return
		}
	}
}

type evaluator struct {
	*checkIn
	rows *store.Reader
	box  *sandbox.Sandbox
	// window is what the sandbox holds. Queries over one window share one copy of its rows.
	window *store.Window
}

func (e *evaluator) evaluate(ctx context.Context, t task, limit time.Duration) (a answer) {
	defer contain(&a.failure)
	if w := e.localWindow(t.Recipe.GetWindow()); e.window == nil || *e.window != w {
		e.window = &w
		e.box.Use(e.rows.Source(w))
	}
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	evaluated := t.Evaluate(ctx, e.box, respond.NewRand())
	return answer{evaluated.Payload, evaluated.Failure}
}

// localWindow moves a window from the server's clock to the device's.
func (c *checkIn) localWindow(w *recipev1.Window) store.Window {
	if w == nil {
		return store.Window{}
	}
	return store.Window{Start: w.GetStart() + c.skew, End: w.GetEnd() + c.skew}
}
