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

// chains splits tasks into the rounds that can hold them, each in the order of the days that they read.
//
// If the process dies, SQL that ran earlier has had a say in whether later SQL ran.
// So in a scheduled round a task may follow only those whose days it is itself charged for.
func chains(tasks []task, scheduled bool) (rounds [][]task) {
	tasks = slices.Clone(tasks)
	slices.SortStableFunc(tasks, func(a, b task) int {
		x, y := a.draft.Reach.Days, b.draft.Reach.Days
		return cmp.Or(cmp.Compare(x.Length(), y.Length()), cmp.Compare(x.Hull().Start, y.Hull().Start))
	})
	last := func(round []task) store.Draft { return round[len(round)-1].draft }
	for _, t := range tasks {
		days := t.draft.Reach.Days
		i := slices.IndexFunc(rounds, func(round []task) bool { return !scheduled || days.Covers(last(round).Reach.Days) })
		if i < 0 {
			rounds = append(rounds, []task{t})
			continue
		}
		if t.draft.Level = last(rounds[i]).Level; !slices.Equal(days, last(rounds[i]).Reach.Days) {
			t.draft.Level++
		}
		rounds[i] = append(rounds[i], t)
	}
	return rounds
}

// closes returns how soon the first of a round's runs may close.
func (c *checkIn) closes(round []task) time.Duration {
	soonest := MaxRetention
	for _, t := range round {
		w := t.Recipe.GetWindow()
		soonest = min(soonest, scheduler.Closes(w.GetStart(), w.GetEnd(), c.state.Clock.Server))
	}
	return soonest
}

// first picks the most urgent round. A call that stays may have time for only some, and
// is the last for long. It picks at random, so that the same queries are not always left out.
func (c *checkIn) first(rounds [][]task) []task {
	if c.stay != nil {
		return rounds[respond.NewRand().IntN(len(rounds))]
	}
	return slices.MinFunc(rounds, func(a, b []task) int { return cmp.Compare(c.closes(a), c.closes(b)) })
}

// allowance returns the time that each query's SQL has to itself, when a round holds some of the queries to be answered.
func (c *checkIn) allowance(slot time.Duration, round, all int) (time.Duration, error) {
	left, most := time.Until(c.ends), c.config.Guardrails.SQLTime
	share := left / 2 / time.Duration(round)
	switch {
	case slot > 0:
		share = scheduler.Allowance(slot) / time.Duration(round)
	case left < c.config.Schedule.RunLimit/5:
		return 0, errors.New("too little of the run's time is left to answer")
	case !c.scheduled:
		// A call that runs out of time here leaves the rest to the next, so it can be generous.
		return min(most, max(share, most/4)), nil
	}
	return min(most, share, max(c.cpuLeft()/time.Duration(all), leastAllowance)), nil
}

// openRound pays for some of the tasks, and stores an empty report for each. It fixes when they
// will be sent and when the next run is due. All of that is on disk before any row is read.
func (c *checkIn) openRound(ctx context.Context, tasks []task, backlog store.Backlog) ([]task, error) {
	rounds := chains(tasks, c.scheduled)
	round := c.first(rounds)
	// Tokens come first, so that no budget is spent on reports that cannot be sent.
	if err := c.fetchTokens(ctx, shortfall(backlog)+len(c.batches(round))); err != nil {
		return nil, err
	}
	now, terms := c.now(), scheduler.Terms{Closes: c.closes(round)}
	if c.stay != nil {
		terms.Slot = c.stay.slot(now, len(rounds))
	}
	allowance, err := c.allowance(terms.Slot, len(round), len(tasks))
	if err != nil {
		return nil, err
	}
	for i := range round {
		round[i].draft.Allowance, round[i].draft.Now = allowance, now
	}
	batches := c.batches(round)
	started, rng, sealed := time.Now(), respond.NewRand(), make([][]store.Sealed, len(batches))
	for i, batch := range batches {
		for _, t := range batch {
			t.entry.Reason = emptyBecause + "its SQL did not get to finish"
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
	total, outcome := allowance*time.Duration(len(round)), scheduler.Done
	if len(round) < len(tasks) {
		outcome = scheduler.More
	}
	deadline, _ := ctx.Deadline()
	terms.Allowance, terms.Hurried = total, deadline.Before(c.ends) && time.Until(deadline) < min(total, scheduler.Lifelong/2)
	// The quota is charged all that the SQL may take. What it does take depends on the rows.
	c.cpu += time.Since(started) + total
	c.launch.ranSQL.Store(true)
	err = c.store.Ledger.Spend(ctx, sealed, func(s *store.State) {
		s.Schedule.OpenRound(c.config.Schedule.policy(), c.now(), terms)
		c.account(s, outcome)
		c.state = *s
	})
	if err != nil {
		return nil, err
	}
	c.paid = true
	return round, c.store.CrossCheck(ctx)
}

func (c *checkIn) batches(round []task) [][]task {
	return wire.Batches(round, c.config.Schedule.BatchSize, func(t task) int { return t.ReportSize })
}

// closeRound ends the time in which reports can be replaced.
func (c *checkIn) closeRound(ctx context.Context) error {
	return c.store.CloseRound(ctx, func(s *store.State) {
		s.Schedule.Round, c.state.Schedule.Round = scheduler.Round{}, scheduler.Round{}
		// From here a process that the SQL spared and one that was started again are alike.
		c.launch.ranSQL.Store(false)
		if c.launch.noted.Store(false); c.scheduled {
			c.noteLaunch(&s.Schedule)
		}
	})
}
