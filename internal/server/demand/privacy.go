package demand

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strconv"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/client/budget"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
)

// room returns the most that each run of one more query may cost. A part is zero if no query could have so little.
func (f *Fleet) room(others []*Query, q *Query) budget.Cost {
	if q.gaussian() {
		return f.gaussianRoom(others, q)
	}
	room := budget.Cost{Epsilon: min(f.App.GetMaxEpsilon(), plan.MaxEpsilon), Delta: min(f.App.GetMaxDelta(), plan.MaxDelta)}
	for _, p := range f.purses() {
		asked := p.asked(others)
		for i, n := range p.runsOn(q) {
			if left := p.limit.Less(asked[i]); n > 0 {
				room.Epsilon, room.Delta = min(room.Epsilon, left.Epsilon/float64(n)), min(room.Delta, left.Delta/float64(n))
			}
		}
	}
	return budget.Cost{Epsilon: roundDown(room.Epsilon, plan.MinEpsilon), Delta: roundDown(room.Delta, plan.MinDelta)}
}

// roundDown keeps three digits, or returns zero below least.
func roundDown(x, least float64) float64 {
	// What is left of 10 after 9.9 is 0.1, whatever the last bits say.
	if x *= 1 + 1e-10; x < least {
		return 0
	}
	exponent := int(math.Floor(math.Log10(x))) - 2
	rounded, _ := strconv.ParseFloat(fmt.Sprintf("%.0fe%d", math.Floor(x/math.Pow10(exponent)), exponent), 64) // it is well formed
	return rounded
}

// checkPrivacy warns of the guardrails and budgets by which devices would refuse a query, or another for its sake.
func (f *Fleet) checkPrivacy(others []*Query, q *Query) (warnings []*analystv1.Warning) {
	room := f.room(others, q)
	tooCostly := false
	for _, o := range f.objections(q.Terms) {
		w := &analystv1.Warning{Kind: "guardrail", Message: f.devices() + " refuse " + o.what, Advice: o.advice, Refused: []string{q.name}}
		if o.advice == "" {
			tooCostly, w.Advice, w.EpsilonThatFits = true, f.costAdvice(others, q, room), room.Epsilon
		}
		if !f.App.GetGiven() {
			w.Advice += "; if the app sets `" + o.guardrail + "`, tell the server with `--app-settings`"
		}
		warnings = append(warnings, w)
	}
	if tooCostly { // it would take nothing, and the advice has allowed for the budget
		return warnings
	}
	all := append(slices.Clone(others), q)
	for _, p := range f.purses() {
		excess := p.excess(all, q)
		if excess == "" {
			continue
		}
		before, after := p.refusals(others, f.Now), p.refusals(all, f.Now)
		var refused []string
		for _, other := range all {
			if other.open() && after[other] > before[other] {
				refused = append(refused, other.name)
			}
		}
		if len(refused) == 0 {
			refused = []string{q.name}
		}
		warnings = append(warnings, &analystv1.Warning{
			Kind: "budget", Message: fmt.Sprintf("%s may refuse %s: %s", f.devices(), names(refused), excess),
			Advice: f.costAdvice(others, q, room) + f.gaussianAdvice(others, q), Refused: refused, EpsilonThatFits: room.Epsilon,
		})
	}
	return warnings
}

// excess describes the fullest of a query's accounts, if that is past the cap.
func (p purse) excess(all []*Query, q *Query) (text string) {
	asked, worst, fullest := p.asked(all), 0.0, 0
	for i, n := range p.runsOn(q) {
		epsilon, delta := asked[i].Exceeds(p.limit)
		plain := asked[i].Against(p.limit)
		name, total, limit := "epsilon", plain.Epsilon, p.limit.Epsilon
		switch {
		case n == 0 || q.cost.Epsilon == 0 || !epsilon && (!delta || q.cost.Delta == 0):
			continue
		case !epsilon:
			name, total, limit = "delta", plain.Delta, p.limit.Delta
		}
		if total/limit >= worst {
			worst, fullest, text = total/limit, i, fmt.Sprintf("the queries ask for %s %.4g %s, and the budget is %g", name, total, p.describe(i), limit)
		}
	}
	if text == "" {
		return ""
	}
	var partial []string
	for _, other := range all {
		if (other.sampleRate < 1 || other.conditional) && p.runsOn(other)[fullest] > 0 {
			partial = append(partial, other.name)
		}
	}
	if len(partial) > 0 {
		text += ". That is the worst case: not every device is asked " + names(partial)
	}
	return text
}

func (p purse) describe(account int) string {
	switch {
	case p.period > 0:
		return "in " + span(p.period)
	case account == len(p.accounts)-1:
		return "from a day's rows"
	}
	return "from the rows of " + time.UnixMilli(p.accounts[account].Start).UTC().Format(time.DateOnly)
}

// rivals returns the queries that share an account with q, those that take most first.
func (p purse) rivals(all []*Query, q *Query) (rivals []*Query) {
	own, takes := p.runsOn(q), map[*Query]float64{}
	for _, other := range all {
		for i, n := range p.runsOn(other) {
			if own[i] > 0 {
				takes[other] = max(takes[other], float64(n)*other.cost.Epsilon)
			}
		}
		if takes[other] > 0 {
			rivals = append(rivals, other)
		}
	}
	slices.SortStableFunc(rivals, func(a, b *Query) int { return cmp.Compare(takes[b], takes[a]) })
	return rivals
}

func (f *Fleet) costAdvice(others []*Query, q *Query, room budget.Cost) string {
	if room.Epsilon == 0 || room.Delta == 0 && q.cost.Delta > 0 {
		advice := "no `epsilon` fits"
		if room.Epsilon > 0 {
			advice = "no `delta` fits"
		}
		var rivals []string
		for _, p := range f.purses() {
			for _, other := range p.rivals(others, q) {
				if other.open() && !slices.Contains(rivals, other.name) {
					rivals = append(rivals, other.name)
				}
			}
		}
		switch {
		case q.Schedule.Repeat && f.room(nil, q).Epsilon == 0:
			return advice + " so many windows; lengthen `window`"
		case len(rivals) > 0:
			advice += "; close some of " + names(rivals)
		}
		return advice + "; what devices have spent stays spent, so choose a `window` of days that have room (see `pawpaw query budget`), or wait for new ones"
	}
	var settings []string
	if q.cost.Epsilon > room.Epsilon {
		settings = append(settings, fmt.Sprint("epsilon: ", room.Epsilon))
	}
	if q.cost.Delta > room.Delta {
		settings = append(settings, fmt.Sprint("delta: ", room.Delta))
	}
	return "set " + names(settings) + ", the largest that fits"
}
