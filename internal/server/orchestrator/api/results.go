package api

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"connectrpc.com/connect/v2"
	"google.golang.org/protobuf/proto"

	"github.com/pawpaw-fa/pawpaw/internal/present/render"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/metric"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/result"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/window"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/store"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
	planv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/plan/v1"
)

// GetResult implements the protocol.
func (s *Service) GetResult(ctx context.Context, req *analystv1.GetResultRequest) (*analystv1.GetResultResponse, error) {
	r, err := s.ReadResult(ctx, req)
	if err != nil {
		return nil, err
	}
	caveats, err := s.Caveats(ctx, req.GetName())
	r.Warnings = append(caveats, r.Warnings...)
	var notes strings.Builder
	if req.GetNotes() {
		render.NewResult(r).WriteNotes(&notes)
	}
	return &analystv1.GetResultResponse{Result: r, Notes: notes.String()}, err
}

// ReadResult returns a result without its Caveats, so that only a new release or an expiry can change it.
func (s *Service) ReadResult(ctx context.Context, req *analystv1.GetResultRequest) (*analystv1.Result, error) {
	q, err := s.find(ctx, req.GetName())
	if err != nil {
		return nil, err
	}
	template, err := metric.Open(q.Plan)
	if err != nil {
		return nil, err
	}
	reader, err := result.NewReader(template, metric.View{
		Quantiles: req.GetQuantiles(), CDF: req.GetCdf(), Histogram: req.GetHistogram(), Rollup: req.GetRollup(),
		Compare: req.GetCompare().GetDimension(), Base: req.GetCompare().GetBase(),
		Sort: req.GetSort(), Reverse: req.GetReverse(), Limit: req.GetLimit(), From: req.GetFrom(), To: req.GetTo(),
	}, q.Schedule.Repeat, q.Schedule.TimeZone)
	if err != nil {
		return nil, invalid(err)
	}
	var windows store.Range
	windows.From, windows.To = reader.Range()
	windows, older, err := s.windowsOf(ctx, q.Name, windows, req.GetPage(), max(req.GetRelease(), 1))
	if err != nil {
		return nil, err
	}
	whole, err := s.summary(ctx, q.Name, windows)
	if err != nil {
		return nil, err
	}
	expired, err := s.expiredWarnings(ctx, whole, windows)
	if err != nil {
		return nil, err
	}
	runs := slices.DeleteFunc(slices.Clone(whole.Read), func(run store.Run) bool { return !windows.Holds(run) })
	if len(runs) == 0 && len(expired) > 0 {
		return nil, refuse(connect.CodeFailedPrecondition, fmt.Errorf("query %q has no window in that range: those up to %s have expired", q.Name, window.Short(whole.LastExpired, q.Schedule.TimeZone)), expired[0].GetAdvice())
	} else if len(runs) == 0 {
		return nil, refuse(connect.CodeFailedPrecondition, result.NoWindow(q.Name, q.Schedule.TimeZone, whole.Read[0].WindowStart, whole.Read[len(whole.Read)-1].WindowStart), "")
	}
	for _, run := range runs {
		codec, release, err := s.release(ctx, run.ID, cmp.Or(req.GetRelease(), run.Releases))
		if err == nil {
			err = reader.Add(codec, release)
		}
		if err != nil && !errors.Is(err, store.ErrNotFound) {
			return nil, blameView(err)
		}
	}
	if reader.Releases() == 0 {
		return nil, s.noRelease(ctx, whole, runs[len(runs)-1], req.GetRelease(), template.Plan.Privacy.GetMinReports())
	}
	r, err := reader.Result()
	if err != nil {
		return nil, blameView(err)
	}
	r.Older, r.Warnings = older, append(expired, r.Warnings...)
	return r, s.addProfile(ctx, r, template, runs)
}

// blameView tells the errors that another request would avoid from the server's own.
func blameView(err error) error {
	if errors.Is(err, metric.ErrViewTooLarge) || errors.Is(err, result.ErrNoBase) {
		return invalid(err)
	}
	return err
}

// release returns one of a run's, and the codec that reads it.
func (s *Service) release(ctx context.Context, run plan.RunID, number uint32) (*metric.Codec, *planv1.Histogram, error) {
	stored, err := s.Store.Histogram(ctx, run, number)
	if err != nil {
		return nil, nil, err
	}
	var histogram planv1.Histogram
	if err := proto.Unmarshal(stored, &histogram); err != nil {
		return nil, nil, fmt.Errorf("reading a release: %w", err)
	}
	offer, err := s.Store.Offer(ctx, run)
	if err != nil {
		return nil, nil, err
	}
	codec, err := metric.Open(offer.GetPlan())
	return codec, &histogram, err
}

const resubmit = "submit it again under another name"

// noRelease explains a reading that found none, by the newest run that it took.
func (s *Service) noRelease(ctx context.Context, q store.Summary, newest store.Run, wanted, minReports uint32) error {
	nodes, err := s.Store.Nodes(ctx)
	if err != nil {
		return err
	}
	var why string
	advice := resubmit
	if q.Continues() {
		advice = "the query goes on, so wait for a later window"
	}
	switch held, trouble := s.heldUp(q, nodes); {
	case newest.Releases > 0:
		why, advice = fmt.Sprintf("has no release %d", wanted), fmt.Sprintf("its newest is number %d", newest.Releases)
	case newest.State == store.Collecting && held > 0:
		why, advice = "has no release yet, and is held up: "+trouble, heldAdvice
	case newest.State == store.Collecting:
		why = fmt.Sprintf("has no release yet; it has %d reports so far", newest.Reports)
		advice = fmt.Sprintf("wait for its schedule, or run `pawpaw query close %s`", q.Name)
		if q.Continues() {
			advice = fmt.Sprintf("its next is due at %s; `pawpaw query close %s` would make one now, and start no more windows", nextRelease(q).Format(time.RFC3339), q.Name)
		}
	case newest.State == store.TooFewReports:
		why = fmt.Sprintf("closed with too few reports: %d of the %d that it needs", newest.Reports, minReports)
		if advice += ", with a longer collectFor or a lower minReports"; q.Continues() {
			advice = "wait for a later window, or cancel the query and " + resubmit + ", with a longer collectFor or a lower minReports"
		}
	case newest.State == store.KeysLost:
		why = "lost its keys before any release"
	default:
		why = "was cancelled before any release"
	}
	if q.Schedule.Repeat && (newest.State == store.TooFewReports || newest.State == store.KeysLost) && newest.Releases == 0 {
		why = fmt.Sprintf("has no release: its window %s %s", window.Short(newest.WindowStart, q.Schedule.TimeZone), why)
	} else if q.Lost.Count > 0 && newest.State != store.KeysLost {
		why += "; keys lost: " + plural(q.Lost.Count, "other window", "other windows")
	}
	if q.Expired > 0 {
		why += "; " + plural(q.Expired, "earlier window has", "earlier windows have") + " expired"
	}
	return refuse(connect.CodeFailedPrecondition, fmt.Errorf("query %q %s", q.Name, why), advice)
}
