package demand

import (
	"slices"

	"github.com/pawpaw-fa/pawpaw/internal/recipe/metric"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/result"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
	"github.com/pawpaw-fa/pawpaw/query"
)

// ForecastQuery is Forecast for a query file's plan, together with its profile if it has one.
func (f *Fleet) ForecastQuery(q *query.Query, codec *metric.Codec, reports uint64) (*analystv1.Forecast, error) {
	if !q.Profile {
		return f.Forecast(codec, q.Schedule, reports)
	}
	compiled, err := q.ProfilePlan(codec.Plan.Bytes)
	if err != nil {
		return nil, err
	}
	profile, err := metric.Open(compiled)
	if err != nil {
		return nil, err
	}
	forecast, err := f.forecast(codec, profile, q.Schedule, reports)
	if err != nil {
		return nil, err
	}
	result.IncludeProfile(forecast.GetGuarantee(), profile.Plan)
	forecast.Warnings = append(forecast.Warnings, result.ProfileNeeds(codec, profile)...)
	return forecast, nil
}

// with returns a query that costs what it and its profile do, so that advice is about the epsilon in its file.
func (q *Query) with(profile *Query) *Query {
	both, terms := *q, *q.Terms
	terms.cost, terms.dayCost, terms.threshold = q.cost.Plus(profile.cost), q.dayCost.Plus(profile.dayCost), min(q.threshold, profile.threshold)
	both.Terms, both.claimed = &terms, nil
	return &both
}

// beside returns a fleet that is also asked a query.
func (f *Fleet) beside(q *Query) *Fleet {
	more := *f
	more.Queries = append(slices.Clone(f.Queries), q)
	return &more
}
