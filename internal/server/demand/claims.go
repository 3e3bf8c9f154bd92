package demand

import (
	"cmp"
	"slices"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/client/budget"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
)

// A claim is some runs of one query that open at about one time, and are charged alike.
type claim struct {
	query *Query
	opens time.Time
	ended bool
	runs  int
	on    budget.Span
}

// A purse is one of an app's budgets: some accounts, each with the same cap.
type purse struct {
	limit budget.Cost
	// period is zero for the budget of each day of data. That has an account for each
	// retained day, and a last one that stands for every day after today.
	period   time.Duration
	accounts []budget.Span
	claims   func(*Query) []claim
}

func costOf(c *analystv1.Cost) budget.Cost {
	return budget.Cost{Epsilon: c.GetEpsilon(), Delta: c.GetDelta()}
}

// charge returns what n runs of a query take. A rolling budget adds up Gaussian noise like any other.
func (p purse) charge(q *Query, n int) budget.Cost {
	if p.period > 0 {
		return q.cost.Times(float64(n))
	}
	return q.dayCost.Times(float64(n))
}

func over(c, limit budget.Cost) bool {
	epsilon, delta := c.Exceeds(limit)
	return epsilon || delta
}

func (f *Fleet) purses() (all []purse) {
	if limit := f.App.GetDayBudget(); limit != nil {
		retention := f.longestRetention()
		retained := budget.Calendar(nil).Reach(nil, f.Now.UnixMilli(), retention).Days.Hull()
		p := purse{limit: costOf(limit), claims: func(q *Query) []claim {
			if q.claimed == nil {
				q.claimed = f.dayClaims(q, retained, retention)
			}
			return q.claimed
		}}
		for start := retained.Start; start <= retained.End; start += budget.Day {
			p.accounts = append(p.accounts, budget.Span{Start: start, End: start + budget.Day})
		}
		all = append(all, p)
	}
	if limit := f.App.GetRollingBudget(); limit != nil {
		period, only := f.App.GetRollingPeriod().AsDuration(), budget.Span{End: 1}
		all = append(all, purse{costOf(limit), period, []budget.Span{only}, func(q *Query) []claim {
			return []claim{{query: q, opens: q.Submitted, ended: !q.open(), runs: q.runsWithin(period, f.Now), on: only}}
		}})
	}
	return all
}

// dayClaims has each run claim every day that some device could charge it to.
func (f *Fleet) dayClaims(q *Query, retained budget.Span, retention time.Duration) (claims []claim) {
	window, midnight := q.Schedule.Window, time.UnixMilli(retained.End)
	later := budget.Span{Start: retained.End, End: retained.End + budget.Day}
	reach := func(w *budget.Span, at time.Time) budget.Span {
		return budget.Calendar(nil).Reach(w, at.UnixMilli(), retention).Days.Hull()
	}
	add := func(c claim) {
		if n := len(claims) - 1; n >= 0 && claims[n].on == c.on && claims[n].ended == c.ended && c.opens.Sub(claims[n].opens) < time.Hour {
			claims[n].runs++
		} else {
			c.query, c.runs = q, 1
			claims = append(claims, c)
		}
	}
	// The sooner a window is answered, the more of it is still retained.
	addWindow := func(r Run) {
		start, _ := q.Schedule.NewestWindow(r.WindowEnd)
		on := reach(&budget.Span{Start: start.UnixMilli(), End: r.WindowEnd.UnixMilli()}, q.opens(r))
		on.End = min(on.End, retained.End)
		add(claim{opens: q.opens(r), ended: !r.Open, on: on})
	}
	for _, r := range q.Runs {
		switch {
		case !r.Open && !r.Answered:
		case window > 0:
			addWindow(r)
		case r.Closes.IsZero() || r.Closes.After(midnight):
			add(claim{opens: q.Submitted, on: budget.Span{Start: reach(nil, q.Submitted).Start, End: later.End}})
		default:
			add(claim{opens: q.Submitted, ended: !r.Open, on: budget.Span{Start: reach(nil, q.Submitted).Start, End: reach(nil, r.Closes).End}})
		}
	}
	if !q.Continues {
		return claims
	}
	grid := q.grid()
	_, end := grid.Before(f.Now)
	if len(q.Runs) == 0 || q.Runs[len(q.Runs)-1].WindowEnd.Before(end) {
		addWindow(Run{WindowEnd: end, Open: true}) // it is about to start
	}
	for end.Before(midnight) {
		end = grid.EndAfter(end)
		addWindow(Run{WindowEnd: end, Open: true})
	}
	for i := range grid.MostInADay(midnight) {
		add(claim{opens: midnight.Add(time.Duration(i+1) * window), on: later})
	}
	return claims
}

func (c claim) touches(account budget.Span) bool { return budget.Spans{c.on}.Has(account.Start) }

// runsOn returns how many of a query's runs are charged to each account.
func (p purse) runsOn(q *Query) []int {
	runs := make([]int, len(p.accounts))
	for _, c := range p.claims(q) {
		for i, account := range p.accounts {
			if c.touches(account) {
				runs[i] += c.runs
			}
		}
	}
	return runs
}

// asked returns what some queries ask of each account.
func (p purse) asked(queries []*Query) []budget.Cost {
	totals := make([]budget.Cost, len(p.accounts))
	for _, q := range queries {
		for i, n := range p.runsOn(q) {
			totals[i] = totals[i].Plus(p.charge(q, n))
		}
	}
	return totals
}

// refusals returns how many runs of each query are refused by three devices: one that answers
// each run as it opens, one that did so until now and comes back later, and a new one.
// Of the runs that it finds open, a device admits those first that are listed first.
func (p purse) refusals(queries []*Query, now time.Time) map[*Query]int {
	var listed []claim
	for _, q := range queries {
		listed = append(listed, p.claims(q)...)
	}
	promptUntil := func(until time.Time) []claim {
		return slices.SortedStableFunc(slices.Values(listed), func(a, b claim) int {
			return cmp.Compare(min(a.opens.UnixMilli(), until.UnixMilli()), min(b.opens.UnixMilli(), until.UnixMilli()))
		})
	}
	open := slices.DeleteFunc(slices.Clone(listed), func(c claim) bool { return c.ended })
	refused := map[*Query]int{}
	for _, order := range [][]claim{promptUntil(now.AddDate(1, 0, 0)), promptUntil(now), open} {
		spent := make(budget.Charges, len(p.accounts))
		for i, account := range p.accounts {
			spent[i].Span = account
		}
		for _, c := range order {
			peak, n := spent.Peak(budget.Spans{c.on}), c.runs
			for ; n > 0 && over(peak.Plus(p.charge(c.query, n)), p.limit); n-- {
				refused[c.query]++
			}
			for i := range spent {
				if c.touches(spent[i].Span) {
					spent[i].Cost = spent[i].Plus(p.charge(c.query, n))
				}
			}
		}
	}
	return refused
}
