// Package coordinator decides when runs start and close. It writes its
// decisions to the store, where the aggregator finds them.
package coordinator

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/metric"
	"github.com/pawpaw-fa/pawpaw/internal/orchestrator/store"
	"github.com/pawpaw-fa/pawpaw/internal/result"
	"github.com/pawpaw-fa/pawpaw/internal/schema"
	"github.com/pawpaw-fa/pawpaw/internal/token"
	"github.com/pawpaw-fa/pawpaw/query"
)

// Coordinator expects Tick from one goroutine at a time.
type Coordinator struct {
	store *store.Store
	now   func() time.Time
	// sweptDay is the last day on which expired tokens were deleted.
	sweptDay uint32
}

// New returns a coordinator.
func New(s *store.Store, now func() time.Time) *Coordinator { return &Coordinator{store: s, now: now} }

// Submit stores a compiled query and starts its first run.
func (c *Coordinator) Submit(ctx context.Context, parsed *query.Query, codec *metric.Codec, source []byte) error {
	q := store.Query{
		Name: parsed.Name, Plan: codec.Plan.Bytes, Table: parsed.Table,
		Submitted: c.now().Truncate(time.Millisecond), Schedule: parsed.Schedule,
	}
	run, err := newRun(q, codec, result.NewestWindowEnd(q.Schedule.Window, q.Schedule.Repeat, q.Submitted))
	if err != nil {
		return err
	}
	return c.store.AddQuery(ctx, q, source, run, outputColumns(codec, q.Schedule.Repeat))
}

func outputColumns(codec *metric.Codec, repeat bool) []schema.Column {
	names := result.TableColumns(codec, repeat)
	firstEstimate := len(names) - 3*len(codec.Outputs(metric.View{}))
	columns := make([]schema.Column, len(names))
	for i, name := range names {
		// A dimension has no affinity, so that the text 007 stays text.
		columns[i] = schema.Column{Name: name, Type: schema.Blob}
		if i >= firstEstimate {
			columns[i].Type = schema.Numeric
		}
	}
	columns[0].Type = schema.Integer
	return columns
}

// newRun returns the run whose window ends at end.
func newRun(q store.Query, codec *metric.Codec, end time.Time) (run store.NewRun, err error) {
	run.Query = q.Name
	if q.Schedule.Window > 0 {
		run.WindowStart, run.WindowEnd = end.Add(-q.Schedule.Window), end
		if codec, err = codec.ForWindow(run.WindowStart, run.WindowEnd); err != nil {
			return run, err
		}
	}
	run.Plan = codec.Plan
	opens := q.Submitted
	if end.After(opens) {
		opens = end
	}
	if q.Schedule.CollectFor > 0 {
		run.Closes = opens.Add(q.Schedule.CollectFor)
	}
	if q.Schedule.ReleaseEvery > 0 {
		run.NextRelease = opens.Add(q.Schedule.ReleaseEvery)
	}
	return run, nil
}

// Tick does whatever has come due.
func (c *Coordinator) Tick(ctx context.Context) error {
	now := c.now()
	due, err := c.store.DueQueries(ctx, now)
	for _, q := range due {
		if failure := c.startRuns(ctx, q, now); failure != nil {
			err = errors.Join(err, fmt.Errorf("starting a run of %s: %w", q.Name, failure))
		}
	}
	return errors.Join(err, c.store.CloseDueRuns(ctx, now), c.sweep(ctx, token.Day(now)))
}

// startRuns starts each window that has ended, other than those whose time for
// collecting passed while the server was away.
func (c *Coordinator) startRuns(ctx context.Context, q store.Query, now time.Time) error {
	codec, err := metric.Open(q.Plan)
	if err != nil {
		return err
	}
	window := q.Schedule.Window
	oldest := now.Add(-q.Schedule.CollectFor)
	if q.Submitted.After(oldest) {
		oldest = q.Submitted
	}
	for end := result.NewestWindowEnd(window, true, oldest).Add(window); !end.After(now); end = end.Add(window) {
		run, err := newRun(q, codec, end)
		if err != nil {
			return err
		}
		if err := c.store.AddRun(ctx, run); err != nil {
			return err
		}
	}
	return nil
}

func (c *Coordinator) sweep(ctx context.Context, today uint32) error {
	if today == c.sweptDay || today <= token.Lifetime {
		return nil
	}
	// A day's margin keeps a token spent if the clock steps back.
	err := c.store.ForgetTokens(ctx, today-1, today-token.Lifetime)
	if err == nil {
		c.sweptDay = today
	}
	return err
}
