// Package demand forecasts what queries ask of devices: their privacy budget, their
// daily quotas, and rows that they may no longer have. Devices do not say why they
// refuse a run, so this is all that an analyst can learn of it.
//
// Every figure is for the worst case: a device that is eligible for every query, is in
// every sample, and checks in whenever that costs most. The package does no I/O.
package demand

import (
	"slices"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/client/budget"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/metric"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/result"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/schema"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/window"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
	"github.com/pawpaw-fa/pawpaw/query"
)

const day = 24 * time.Hour

// Fleet is an app's devices at one moment, and what they are asked.
type Fleet struct {
	App *analystv1.AppSettings
	// Tables are those that are registered.
	Tables []schema.Table
	// BodyLimit is the largest request that a proxy lets through. Zero: there is no proxy.
	BodyLimit int64
	// StatementBytes is what a publisher's statement adds to the list.
	StatementBytes int64
	// Relayed says that devices seal their calls for a relay.
	Relayed bool
	// OldApps says that new runs keep the thresholds which apps of the first release assume.
	OldApps bool
	// Pages is empty unless the operator has allowed some.
	Pages Pages
	Now   time.Time
	// Queries are oldest first, as in the list that devices get.
	Queries []*Query
}

// Query is one that is open, or has ended lately.
type Query struct {
	*Terms
	Schedule  query.Schedule
	Submitted time.Time
	// Continues says that more runs are to come.
	Continues bool
	// Runs are oldest first. Those that ended before Fleet.Horizon may be left out.
	Runs []Run

	// claimed keeps its claims on the days of data, so a Query serves one Fleet.
	claimed []claim
}

// Run is one window of a query.
type Run struct {
	// WindowEnd is zero if there is no window.
	WindowEnd time.Time
	// Closes is when it stopped taking reports, or is to. Zero: when someone closes it.
	Closes time.Time
	Open   bool
	// Answered says that some device has sent a report, counted or not.
	Answered bool
	// KeptThreshold is what its threshold was raised to for old apps, or zero.
	KeptThreshold uint32
}

// Horizon returns the time before which a run that has ended weighs on no budget.
func (f *Fleet) Horizon() time.Time {
	return f.Now.Add(-max(budget.MaxRetention+day, f.App.GetRollingPeriod().AsDuration()))
}

// submit returns a query as it would be if it were submitted now.
func (f *Fleet) submit(t *Terms, s query.Schedule) *Query {
	first := Run{Open: true}
	if s.Window > 0 {
		_, first.WindowEnd = s.NewestWindow(f.Now)
	}
	if s.CollectFor > 0 {
		first.Closes = f.Now.Add(s.CollectFor)
	}
	return &Query{Terms: t, Schedule: s, Submitted: f.Now, Continues: s.Repeat, Runs: []Run{first}}
}

// grid is for a query that repeats.
func (q *Query) grid() window.Grid { return window.NewGrid(q.Schedule.Window, q.Schedule.TimeZone) }

func (q *Query) opens(r Run) time.Time {
	if r.WindowEnd.After(q.Submitted) {
		return r.WindowEnd
	}
	return q.Submitted
}

func (q *Query) open() bool {
	return q.Continues || slices.ContainsFunc(q.Runs, func(r Run) bool { return r.Open })
}

// runsWithin returns the most runs that a device could answer in a stretch of time that ends now or later.
// For a stretch of zero, that is how many are listed at once.
func (q *Query) runsWithin(stretch time.Duration, now time.Time) (n int) {
	for _, r := range q.Runs {
		if r.Open || r.Answered && stretch > 0 && r.Closes.After(now.Add(-stretch)) {
			n++
		}
	}
	if !q.Continues {
		return n
	}
	s := q.Schedule
	steady := int((s.CollectFor + stretch + q.grid().Swing(now) + s.Window - 1) / s.Window)
	// The first run opens later than its window ends, so it overlaps one more.
	if now.Before(q.Submitted.Add(s.CollectFor + stretch)) {
		steady++
	}
	return max(n, steady)
}

// Forecast is result.Forecast, with what would go wrong if the query were submitted now. It is
// an error if no device could send its report, or if its runs would keep devices from other queries.
func (f *Fleet) Forecast(codec *metric.Codec, s query.Schedule, reports uint64) (*analystv1.Forecast, error) {
	return f.forecast(codec, nil, s, reports)
}

func (f *Fleet) forecast(codec, profile *metric.Codec, s query.Schedule, reports uint64) (*analystv1.Forecast, error) {
	q, answered := f.submit(NewTerms(codec), s), f.answered()
	listing, uploading, spending := f, answered, q
	if profile != nil {
		other := f.submit(NewTerms(profile), s)
		listing, uploading, spending = f.beside(other), append(slices.Clone(answered), other), q.with(other)
	}
	quotas, err := listing.checkQuotas(uploading, q)
	if err != nil {
		return nil, err
	}
	kept := f.kept(q.Terms)
	if kept > 0 {
		raised, err := result.WithThreshold(codec.Plan, kept)
		if err == nil {
			codec, err = metric.Open(raised.Bytes)
		}
		if err != nil {
			return nil, err
		}
	}
	forecast := result.Forecast(codec, reports)
	forecast.App = f.App
	forecast.Warnings = slices.Concat(f.checkPrivacy(answered, spending), quotas, f.checkSchedule(q), forecast.GetWarnings(), result.KeptWarnings(kept, q.planned))
	return forecast, nil
}

// answered returns the queries that the guardrails let through. Where reports have
// come, that outweighs the settings, which may not be those of every device.
func (f *Fleet) answered() []*Query {
	return slices.DeleteFunc(slices.Clone(f.Queries), func(q *Query) bool {
		return !slices.ContainsFunc(q.Runs, func(r Run) bool { return r.Answered }) && len(f.objections(q.Terms)) > 0
	})
}
