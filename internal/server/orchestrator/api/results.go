package api

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"connectrpc.com/connect/v2"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/metric"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/result"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/store"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
)

// GetResult implements the protocol.
func (s *Service) GetResult(ctx context.Context, req *analystv1.GetResultRequest) (*analystv1.GetResultResponse, error) {
	q, err := s.find(ctx, req.GetName())
	if err != nil {
		return nil, err
	}
	template, err := metric.Open(q.Plan)
	if err != nil {
		return nil, err
	}
	view := metric.View{Quantiles: req.GetQuantiles(), CDF: req.GetCdf()}
	if _, err := template.Header(view); err != nil {
		return nil, invalid(err)
	}
	runs, err := s.Store.RunsOf(ctx, q.Name)
	if err != nil {
		return nil, err
	}
	var r analystv1.Result
	for _, run := range runs {
		err := s.decode(ctx, &r, q, run.ID, cmp.Or(req.GetRelease(), run.Releases), view)
		if errors.Is(err, metric.ErrViewTooLarge) {
			return nil, invalid(err)
		} else if err != nil && !errors.Is(err, store.ErrNotFound) {
			return nil, err
		}
	}
	if len(r.GetReleases()) == 0 {
		return nil, noRelease(q.Name, runs[len(runs)-1], req.GetRelease(), template.Plan.Privacy.GetMinReports())
	}
	caveats, err := s.Caveats(ctx, q.Name)
	r.Warnings = append(caveats, r.Warnings...)
	return &analystv1.GetResultResponse{Result: &r}, err
}

// decode adds one release to r.
func (s *Service) decode(ctx context.Context, r *analystv1.Result, q store.Query, run plan.RunID, number uint32, view metric.View) error {
	histogram, err := s.Store.Histogram(ctx, run, number)
	if err != nil {
		return err
	}
	offer, err := s.Store.Offer(ctx, run)
	if err != nil {
		return err
	}
	codec, err := metric.Open(offer.GetPlan())
	if err != nil {
		return err
	}
	return result.Append(r, codec, histogram, view, q.Schedule.Repeat)
}

func noRelease(name string, newest store.Run, wanted, minReports uint32) error {
	var why string
	advice := "submit it again under another name"
	switch {
	case newest.Releases > 0:
		why, advice = fmt.Sprintf("has no release %d", wanted), fmt.Sprintf("its newest is number %d", newest.Releases)
	case newest.State == store.Collecting:
		why = fmt.Sprintf("has no release yet; it has %d reports so far", newest.Reports)
		advice = fmt.Sprintf("wait for its schedule, or run `pawpaw query close %s`", name)
	case newest.State == store.TooFewReports:
		why = fmt.Sprintf("closed with too few reports: %d of the %d that it needs", newest.Reports, minReports)
		advice += ", with a longer collectFor or a lower minReports"
	case newest.State == store.KeysLost:
		why = "lost its keys before any release"
	default:
		why = "was cancelled before any release"
	}
	return refuse(connect.CodeFailedPrecondition, fmt.Errorf("query %q %s", name, why), advice)
}
