package device

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/pawpaw-fa/pawpaw/device/internal/store"
	"github.com/pawpaw-fa/pawpaw/internal/client/budget"
	"github.com/pawpaw-fa/pawpaw/internal/client/respond"
	"github.com/pawpaw-fa/pawpaw/internal/client/sandbox"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/report"
)

const (
	// Progress is stored when one query has run for slowSQL, and between queries after saveEvery.
	// Storing it for each would cost more than most SQL does.
	slowSQL, saveEvery = 10 * time.Millisecond, 50 * time.Millisecond
)

// resume runs the SQL that an earlier call left unfinished.
func (c *checkIn) resume(ctx context.Context) error {
	drafts, err := c.store.Ledger.Drafts(ctx)
	if err != nil || len(drafts) == 0 {
		return err
	}
	tasks := make([]task, len(drafts))
	for i, d := range drafts {
		tasks[i].draft = d
	}
	if err := c.store.CrossCheck(ctx); err != nil {
		return err
	}
	return c.evaluate(ctx, tasks, true)
}

// evaluate is the one step that reads rows. It replaces the empty report of each task whose SQL
// finishes, and changes nothing else. It returns when ctx ends, even if the SQL has not stopped.
//
// After an interruption it is wary: it records each start first, so that SQL which gets the app killed goes last, and then not at all.
func (c *checkIn) evaluate(ctx context.Context, tasks []task, wary bool) error {
	select {
	case c.evaluating <- struct{}{}:
	case <-ctx.Done():
		return ctx.Err()
	}
	jobs, results := make(chan task), make(chan result, 1)
	defer close(jobs)
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	go func() {
		defer func() { <-c.evaluating }()
		e := evaluator{Device: c.Device, box: sandbox.New(c.config.exposed, c.config.Guardrails.limits())}
		defer e.box.Close()
		for t := range jobs {
			results <- e.answer(ctx, t)
		}
	}()

	var unsaved []store.Finished
	var fault error
	saved := time.Now()
	save := func(started store.Started) error {
		err := finish(ctx, func(ctx context.Context) error { return c.store.Ledger.Progress(ctx, unsaved, started) })
		unsaved, saved = nil, time.Now()
		return err
	}
	for i, t := range tasks {
		slow := time.After(slowSQL)
		// SQL of a higher level reads more days, so its death must not take the reports before it.
		if wary || time.Since(saved) > saveEvery || i > 0 && t.draft.Level > tasks[i-1].draft.Level {
			if slow, fault = nil, errors.Join(fault, save(t.started())); fault != nil {
				return fault
			}
		}
		jobs <- t
		var r result
		for waiting := true; waiting; {
			select {
			case r = <-results:
				waiting = false
			case <-slow:
				fault = errors.Join(fault, save(t.started()))
			case <-ctx.Done():
				waiting = false
			}
		}
		if r.report == nil && ctx.Err() != nil {
			return errors.Join(fault, ctx.Err(), save(store.Started{}))
		}
		if unsaved = append(unsaved, r.finished(t.draft.Key)); errors.Is(r.failure, ErrDamaged) {
			fault = r.failure
		}
		if ctx.Err() != nil {
			return errors.Join(fault, ctx.Err(), save(store.Started{}))
		}
	}
	return errors.Join(fault, save(store.Started{}))
}

// started has a reason that shows the app's maker when its processes are too short for its rows.
func (t task) started() store.Started {
	s := store.Started{Key: t.draft.Key}
	if t.draft.Attempts > 0 {
		s.Reason = fmt.Sprintf("%sthe app stopped %d times before it had read the rows and run the SQL", emptyBecause, t.draft.Attempts+1)
	}
	return s
}

// A result is a sealed report, or why there is none.
type result struct {
	report  []byte
	failure error
}

func (r result) finished(key string) store.Finished {
	switch {
	case r.failure == nil:
		return store.Finished{Key: key, Report: r.report}
	case errors.Is(r.failure, sandbox.ErrFailed):
		// SQLite's words may quote a row, and the history outlives the rows.
		return store.Finished{Key: key, Reason: emptyBecause + sandbox.ErrFailed.Error()}
	}
	return store.Finished{Key: key, Reason: clip(emptyBecause+r.failure.Error(), 300)}
}

type evaluator struct {
	*Device
	box *sandbox.Sandbox
	// reach is what rows and box serve. Queries over one window share one copy of its rows.
	reach budget.Reach
	rows  *store.Reader
}

func (e *evaluator) answer(ctx context.Context, t task) (r result) {
	defer contain(&r.failure)
	d := t.draft
	if t.Task == nil {
		if t.Task, r.failure = respond.Resume(d.Plan, report.Suite(d.Suite), d.PublicKey); r.failure != nil {
			return r
		}
	}
	otherDays := e.rows == nil || !slices.Equal(d.Reach.Days, e.reach.Days)
	if otherDays {
		e.rows = e.store.Rows.NewReader(d.Reach.Days)
	}
	if otherDays || !slices.Equal(d.Reach.Rows, e.reach.Rows) {
		e.box.Use(e.rows.Source(d.Reach.Rows))
	}
	e.reach = d.Reach
	e.box.SetTime(d.Allowance)
	e.box.SetClock(d.Now, time.Local)
	a := t.Evaluate(ctx, e.box, respond.NewRand())
	if r.failure = a.Failure; r.failure == nil {
		r.report, r.failure = t.Seal(a.Payload)
	}
	return r
}
