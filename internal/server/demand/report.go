package demand

import (
	"slices"
	"strconv"
	"time"

	"google.golang.org/protobuf/types/known/durationpb"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/pawpaw-fa/pawpaw/internal/client/budget"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/result"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
	"github.com/pawpaw-fa/pawpaw/query"
)

// usualDelta is that of a query file which names none.
const usualDelta = 1e-8

// shapes are the schedules for which Budget tells what fits.
var shapes = []struct {
	name, yaml string
	schedule   query.Schedule
}{
	{"no window", "{}", query.Schedule{}},
	{"the last 7 days, once", "{window: 7d}", query.Schedule{Window: 7 * day}},
	{"the last 24 hours, once", "{window: 24h}", query.Schedule{Window: day}},
	{"weekly", "{window: 7d, repeat: true}", query.Schedule{Window: 7 * day, Repeat: true, CollectFor: 7 * day}},
	{"daily", "{window: 24h, repeat: true, collectFor: 3d}", query.Schedule{Window: day, Repeat: true, CollectFor: fewDays}},
	{"hourly", "{window: 1h, repeat: true, collectFor: 3d}", query.Schedule{Window: time.Hour, Repeat: true, CollectFor: fewDays}},
}

func message(c budget.Cost) *analystv1.Cost {
	// Sums of decimals are off in their last bits.
	tidy := func(x float64) float64 {
		rounded, _ := strconv.ParseFloat(strconv.FormatFloat(x, 'e', 11, 64), 64) // it is well formed
		return rounded
	}
	return &analystv1.Cost{Epsilon: tidy(c.Epsilon), Delta: tidy(c.Delta)}
}

// Budget returns what the queries take from a device's budgets, and what still fits.
func (f *Fleet) Budget() *analystv1.GetBudgetResponse {
	res, answered := &analystv1.GetBudgetResponse{App: f.App}, f.answered()
	most, refusals := map[*Query]float64{}, map[*Query]string{}
	for _, p := range f.purses() {
		accounts := make([]*analystv1.Account, len(p.accounts))
		for i, asked := range p.asked(answered) {
			accounts[i] = &analystv1.Account{Asked: message(asked.Against(p.limit)), Left: message(p.limit.Less(asked)), Over: over(asked, p.limit)}
		}
		for _, q := range answered {
			for i, n := range p.runsOn(q) {
				if cost := q.cost.Times(float64(n)); cost.Epsilon > 0 {
					accounts[i].Shares = append(accounts[i].Shares, &analystv1.Share{Query: q.name, Cost: message(cost)})
					most[q] = max(most[q], cost.Epsilon)
				}
			}
		}
		for q := range p.refusals(answered, f.Now) {
			refusals[q] = "some runs do not fit the budget"
		}
		if p.period > 0 {
			res.Rolling = accounts[0]
			continue
		}
		res.Days, res.LaterDays = accounts[:len(accounts)-1], accounts[len(accounts)-1]
		for i, account := range res.GetDays() {
			account.Day = timestamppb.New(time.UnixMilli(p.accounts[i].Start))
		}
	}
	for _, q := range f.Queries {
		if !q.open() && most[q] == 0 {
			continue
		}
		d := &analystv1.QueryDemand{
			Name: q.name, Open: q.open(), Cost: message(q.cost), Repeat: q.Schedule.Repeat, TimeZone: q.Schedule.TimeZone,
			SampleRate: q.sampleRate, Conditional: q.conditional, MostEpsilon: most[q], Refusal: refusals[q], Gaussian: q.gaussian(),
		}
		if q.Schedule.Window > 0 {
			d.Window = durationpb.New(q.Schedule.Window)
		}
		if !slices.Contains(answered, q) {
			d.Refusal = "the guardrails refuse " + f.objections(q.Terms)[0].what
		}
		res.Queries = append(res.Queries, d)
	}
	for _, shape := range shapes {
		room := f.room(answered, f.submit(&Terms{}, shape.schedule))
		if room.Delta == 0 {
			room.Epsilon = 0
		}
		gaussian := f.gaussianRoom(answered, f.submit(&Terms{cost: budget.Cost{Delta: usualDelta}, parts: budget.OpenKeys}, shape.schedule))
		if gaussian.Delta < usualDelta {
			gaussian.Epsilon = 0
		}
		res.Fits = append(res.Fits, &analystv1.Fit{Name: shape.name, Schedule: shape.yaml, Epsilon: room.Epsilon, GaussianEpsilon: gaussian.Epsilon})
	}
	return res
}

// Caveats returns what is known to bias the result of a query, which has the runs that the result is from.
func (f *Fleet) Caveats(q *Query) (warnings []*analystv1.Warning) {
	answered := f.answered()
	if i := slices.IndexFunc(answered, func(other *Query) bool { return other.name == q.name }); i >= 0 {
		for _, p := range f.purses() {
			if excess := p.excess(answered, answered[i]); excess != "" && p.refusals(answered, f.Now)[answered[i]] > 0 {
				warnings = append(warnings, &analystv1.Warning{
					Kind: "budget", Message: f.devices() + " may refuse runs of this query: " + excess,
					Advice: "see `pawpaw query budget`", Refused: []string{q.name},
				})
			}
		}
	}
	var kept uint32
	for _, r := range q.Runs {
		kept = max(kept, r.KeptThreshold)
	}
	return slices.Concat(warnings, f.pageCaveats(q), f.scheduleCaveats(q), result.KeptWarnings(kept, q.planned))
}
