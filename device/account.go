package device

import (
	"context"
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/pawpaw-fa/pawpaw/device/internal/store"
	"github.com/pawpaw-fa/pawpaw/internal/client/budget"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
)

// An account is what the device has spent, as of one moment.
type account struct {
	rules Guardrails
	// today and period are the answers of the last 24 hours, and of a rolling budget's period.
	today, period store.Spending
	charges       budget.Charges
	// retained is the days that may still have rows.
	retained budget.Spans
}

func (d *Device) readAccount(ctx context.Context, s store.State, now time.Time) (a *account, err error) {
	a = &account{rules: d.config.Guardrails, retained: s.Calendar.Reach(nil, now.UnixMilli(), d.config.longestRetention).Days}
	if a.today, err = d.store.Ledger.SpentAfter(ctx, s.Clock.Now-budget.Day); err != nil {
		return nil, err
	}
	if a.period, err = d.store.Ledger.SpentAfter(ctx, s.Clock.Now-a.rules.Budget.Period.Milliseconds()); err != nil {
		return nil, err
	}
	a.charges, err = d.store.Ledger.Charges(ctx, a.retained.Hull())
	return a, err
}

// A limit is one of the budgets that apply, and what has been taken from it.
type limit struct {
	name       string
	cap, spent budget.Cost
	// exact means that it adds up Gaussian noise as such.
	exact bool
}

func (a *account) limits(days budget.Spans) (limits []limit) {
	if b := a.rules.Budget; b != (Budget{}) {
		limits = append(limits, limit{fmt.Sprintf("after %d answers", a.period.Answers), budget.Cost{Epsilon: b.Epsilon, Delta: b.Delta}, a.period.Cost, false})
	}
	if a.rules.DayEpsilon != 0 {
		limits = append(limits, limit{"for a day that the query reads", budget.Cost{Epsilon: a.rules.DayEpsilon, Delta: a.rules.DayDelta}, a.charges.Peak(days), true})
	}
	return limits
}

// left returns the most that one more answer could take from some days.
func (a *account) left(days budget.Spans) Budget {
	least := Budget{Epsilon: math.Inf(1), Delta: math.Inf(1), Period: a.rules.Budget.Period}
	for _, l := range a.limits(days) {
		left := l.cap.Less(l.spent)
		least.Epsilon, least.Delta = min(least.Epsilon, left.Epsilon), min(least.Delta, left.Delta)
	}
	return least
}

// lost reports whether a ledger that has been replaced may have charged some days.
func (a *account) lost(days budget.Spans) bool {
	return a.charges.Peak(days).Epsilon >= store.Everything
}

// check returns why one more answer does not fit, or nil.
func (a *account) check(p *plan.Plan, days budget.Spans) error {
	if a.today.Answers >= a.rules.QueriesPerDay {
		return fmt.Errorf("the device has answered its %d queries for the day", a.rules.QueriesPerDay)
	}
	for _, l := range a.limits(days) {
		left, cost := l.cap.Less(l.spent), budget.Promised(p)
		if l.exact {
			cost = budget.CostOf(p)
		}
		switch epsilon, delta := l.spent.Plus(cost).Exceeds(l.cap); {
		case l.spent.Epsilon >= store.Everything:
			return errors.New("the budget counts as spent since the store was repaired")
		case cost.MuSquared > 0 && (epsilon || delta):
			return fmt.Errorf("the budget of epsilon %g and delta %g %s has no room for its Gaussian noise", l.cap.Epsilon, l.cap.Delta, l.name)
		case epsilon:
			return fmt.Errorf("the budget has epsilon %.4g left of %g %s, and the query needs %g", left.Epsilon, l.cap.Epsilon, l.name, cost.Epsilon)
		case delta:
			return fmt.Errorf("the budget has delta %.4g left of %g %s, and the query needs %g", left.Delta, l.cap.Delta, l.name, cost.Delta)
		}
	}
	return nil
}

func (a *account) charge(p *plan.Plan, days budget.Spans) {
	a.today.Answers++
	a.period = store.Spending{Answers: a.period.Answers + 1, Cost: a.period.Plus(budget.Promised(p))}
	a.charges = a.charges.With(days, budget.CostOf(p))
}
