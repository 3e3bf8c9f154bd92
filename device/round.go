package device

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/pawpaw-fa/pawpaw/device/internal/store"
	"github.com/pawpaw-fa/pawpaw/internal/client/budget"
	"github.com/pawpaw-fa/pawpaw/internal/client/respond"
	"github.com/pawpaw-fa/pawpaw/internal/client/scheduler"
	"github.com/pawpaw-fa/pawpaw/internal/client/wire"
)

// emptyBecause starts the reason for an empty report.
const emptyBecause = "the report is empty: "

// chain orders tasks by the days that they read, and returns those that one scheduled round can hold.
//
// If the process dies, SQL that ran earlier has had a say in whether later SQL ran.
// So a task may follow only those whose days it is itself charged for.
func chain(tasks []task, all bool) (round []task) {
	tasks = slices.Clone(tasks)
	slices.SortStableFunc(tasks, func(a, b task) int {
		x, y := a.draft.Reach.Days, b.draft.Reach.Days
		return cmp.Or(cmp.Compare(x.Length(), y.Length()), cmp.Compare(x.Hull().Start, y.Hull().Start))
	})
	for _, t := range tasks {
		if len(round) > 0 {
			before := round[len(round)-1].draft
			if !all && !t.draft.Reach.Days.Covers(before.Reach.Days) {
				continue
			}
			if t.draft.Level = before.Level; !slices.Equal(t.draft.Reach.Days, before.Reach.Days) {
				t.draft.Level++
			}
		}
		round = append(round, t)
	}
	return round
}

// allowance returns the time that each query's SQL has to itself, when a round holds some of the queries to be answered.
func (c *checkIn) allowance(round, all int) (time.Duration, error) {
	left, most := time.Until(c.ends), c.config.Guardrails.SQLTime
	if left < c.config.Schedule.RunLimit/5 {
		return 0, errors.New("too little of the run's time is left to answer")
	}
	share := left / 2 / time.Duration(round)
	if c.stays {
		share /= 2
	}
	if !c.scheduled {
		// A call that runs out of time here leaves the rest to the next, so it can be generous.
		return min(most, max(share, most/4)), nil
	}
	return min(most, share, max(c.cpuLeft()/time.Duration(all), leastAllowance)), nil
}

// openRound pays for some of the tasks, and stores an empty report for each. It fixes when they
// will be sent and when the next run is due. All of that is on disk before any row is read.
func (c *checkIn) openRound(ctx context.Context, tasks []task, backlog store.Backlog) ([]task, error) {
	round := chain(tasks, !c.scheduled)
	batches := wire.Batches(round, c.config.Schedule.BatchSize, func(t task) int { return t.ReportSize })
	// Tokens come first, so that no budget is spent on reports that cannot be sent.
	if err := c.fetchTokens(ctx, shortfall(backlog)+len(batches)); err != nil {
		return nil, err
	}
	allowance, err := c.allowance(len(round), len(tasks))
	if err != nil {
		return nil, err
	}
	started, rng, sealed := time.Now(), respond.NewRand(), make([][]store.Sealed, len(batches))
	for i, batch := range batches {
		for _, t := range batch {
			t.draft.Allowance, t.entry.Reason = allowance, emptyBecause+"its SQL did not get to finish"
			payload, err := t.Empty(rng)
			if err != nil {
				return nil, err
			}
			report, err := t.Seal(payload)
			if err != nil {
				return nil, err
			}
			sealed[i] = append(sealed[i], store.Sealed{Entry: t.entry, Cost: budget.CostOf(t.Plan), Draft: t.draft, Report: report})
		}
	}
	for i := range round {
		round[i].draft.Allowance = allowance
	}
	total, outcome := allowance*time.Duration(len(round)), scheduler.Done
	if len(round) < len(tasks) {
		outcome = scheduler.More
	}
	deadline, _ := ctx.Deadline()
	hurried := deadline.Before(c.ends) && time.Until(deadline) < min(total, scheduler.Lifelong/2)
	// The quota is charged all that the SQL may take. What it does take depends on the rows.
	c.cpu += time.Since(started) + total
	c.launch.ranSQL.Store(true)
	err = c.store.Ledger.Spend(ctx, sealed, func(s *store.State) {
		s.Schedule.OpenRound(c.config.Schedule.policy(), c.now(), total, hurried)
		c.account(s, outcome)
		c.state = *s
	})
	if err != nil {
		return nil, err
	}
	c.paid = true
	return round, c.store.CrossCheck(ctx)
}

// closeRound ends the time in which reports can be replaced.
func (c *checkIn) closeRound(ctx context.Context) error {
	return c.store.CloseRound(ctx, func(s *store.State) {
		s.Schedule.CloseRound(c.config.Schedule.policy(), c.now())
		c.state.Schedule.Round = s.Schedule.Round
		// From here a process that the SQL spared and one that was started again are alike.
		c.launch.ranSQL.Store(false)
		if c.launch.noted.Store(false); c.scheduled {
			c.noteLaunch(&s.Schedule)
		}
	})
}
