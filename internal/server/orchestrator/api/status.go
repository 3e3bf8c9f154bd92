package api

import (
	"context"
	"errors"
	"fmt"
	"time"

	"connectrpc.com/connect/v2"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/result"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/store"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
	planv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/plan/v1"
	recipev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/recipe/v1"
)

var states = map[store.State]analystv1.State{
	store.Collecting:    analystv1.State_STATE_COLLECTING,
	store.Closed:        analystv1.State_STATE_CLOSED,
	store.Cancelled:     analystv1.State_STATE_CANCELLED,
	store.TooFewReports: analystv1.State_STATE_TOO_FEW_REPORTS,
	store.KeysLost:      analystv1.State_STATE_KEYS_LOST,
}

// ListQueries implements the protocol.
func (s *Service) ListQueries(ctx context.Context, req *analystv1.ListQueriesRequest) (*analystv1.ListQueriesResponse, error) {
	s.catchUp(ctx)
	queries, older, err := s.queriesOf(ctx, req.GetPage())
	if err != nil {
		return nil, err
	}
	statuses, err := s.Statuses(ctx, queries, req.GetWindows())
	return &analystv1.ListQueriesResponse{Queries: statuses, Older: older}, err
}

// Queries returns every query, the oldest first. It reads no runs, so a caller can choose whose Statuses to ask for.
func (s *Service) Queries(ctx context.Context) ([]store.Query, error) {
	s.catchUp(ctx)
	return s.Store.Queries(ctx, store.Query{}, 0)
}

// Statuses describes some queries, each with its newest runs or, for zero, all. It leaves out any that has been deleted since it was read.
func (s *Service) Statuses(ctx context.Context, queries []store.Query, windows uint32) (statuses []*analystv1.Query, _ error) {
	for _, q := range queries {
		status, err := s.Status(ctx, q, &analystv1.Page{Size: windows})
		if err == nil {
			statuses = append(statuses, status)
		} else if connect.CodeOf(err) != connect.CodeNotFound {
			return nil, err
		}
	}
	return statuses, nil
}

// GetQuery implements the protocol.
func (s *Service) GetQuery(ctx context.Context, req *analystv1.GetQueryRequest) (*analystv1.GetQueryResponse, error) {
	s.catchUp(ctx)
	status, err := s.statusOf(ctx, req.GetName(), req.GetPage())
	return &analystv1.GetQueryResponse{Query: status}, err
}

// catchUp makes the counts current if it can. A status is worth having even when the disk is full.
func (s *Service) catchUp(ctx context.Context) { _ = s.Tick(ctx) }

func (s *Service) find(ctx context.Context, name string) (store.Query, error) {
	q, err := s.Store.Query(ctx, name)
	if !errors.Is(err, store.ErrNotFound) {
		return q, err
	}
	all, err := s.Store.Queries(ctx, store.Query{}, 0)
	if err != nil {
		return q, err
	}
	advice, names := "none has been submitted; start with `pawpaw query submit`", make([]string, len(all))
	for i, other := range all {
		names[i] = other.Name
	}
	if len(names) > 0 {
		advice = hint.Nearest(name, names)
	}
	return q, refuse(connect.CodeNotFound, fmt.Errorf("there is no query named %.80q", name), advice)
}

// summary is for a query that has been found. Its Read is not empty.
func (s *Service) summary(ctx context.Context, name string, r store.Range) (store.Summary, error) {
	q, err := s.Store.Summary(ctx, name, r)
	if errors.Is(err, store.ErrNotFound) || err == nil && len(q.Read) == 0 {
		err = refuse(connect.CodeNotFound, fmt.Errorf("query %q has just been deleted", name), "")
	}
	return q, err
}

func (s *Service) statusOf(ctx context.Context, name string, page *analystv1.Page) (*analystv1.Query, error) {
	q, err := s.find(ctx, name)
	if err != nil {
		return nil, err
	}
	return s.Status(ctx, q, page)
}

// Status describes a query and a page of its runs.
func (s *Service) Status(ctx context.Context, q store.Query, page *analystv1.Page) (*analystv1.Query, error) {
	p, err := plan.Parse(q.Plan)
	if err != nil {
		return nil, err
	}
	var recipe recipev1.Recipe
	if err := plan.UnmarshalStrict(p.Recipe, &recipe); err != nil {
		return nil, err
	}
	windows, older, err := s.windowsOf(ctx, q.Name, store.Range{}, page, 0)
	if err != nil {
		return nil, err
	}
	whole, err := s.summary(ctx, q.Name, windows)
	if err != nil {
		return nil, err
	}
	nodes, err := s.Store.Nodes(ctx)
	if err != nil {
		return nil, err
	}
	status := &analystv1.Query{
		Name: q.Name, OutputTable: q.Table, Platform: whole.Platform, Totals: s.totalsOf(whole, nodes), Older: older, Warnings: windowWarnings(whole),
		TimeZone: q.Schedule.TimeZone, Submitted: timestamp(q.Submitted), MinReports: p.Privacy.GetMinReports(), SampleRate: recipe.GetSampleRate(),
	}
	guarantees := map[ending]*analystv1.Guarantee{}
	for _, run := range whole.Read {
		end := endingOf(p, run)
		if guarantees[end] == nil {
			if guarantees[end], err = end.guarantee(p); err != nil {
				return nil, err
			}
		}
		status.Guarantee, status.State, status.Platform = guarantees[end], states[run.State], result.WeakerPlatform(status.GetPlatform(), run.Platform)
		if !windows.Holds(run) {
			continue
		}
		status.Runs = append(status.Runs, &analystv1.Run{
			State: states[run.State], WindowStart: timestamp(run.WindowStart), WindowEnd: timestamp(run.WindowEnd),
			Closes: timestamp(run.Closes), NextRelease: timestamp(run.NextRelease), ReleasesMade: run.Releases, Reports: run.Reports,
			Late: run.Rejected.Late, Duplicate: run.Rejected.Duplicate, Malformed: run.Rejected.Malformed, Oversized: run.Rejected.Oversized,
			Trouble: s.troubleOf(run, nodes), Full: run.Capped, Shards: uint32(len(run.Shards)),
			BudgetUsed: result.BudgetUsed(p, run.Mechanism, run.Releases, run.State == store.Closed), UsualReports: run.Usual,
			Mechanism: status.GetGuarantee().GetMechanism(), Threshold: status.GetGuarantee().GetThreshold(),
		})
	}
	if kept := whole.Read[len(whole.Read)-1].KeptThreshold; kept > 0 {
		status.Warnings = append(status.Warnings, result.KeptWarnings(kept, p.Noise(true).Threshold)...)
	}
	if whole.Continues() || len(whole.Open) > 0 {
		status.State = analystv1.State_STATE_COLLECTING
	}
	_, err = s.includeProfile(ctx, q.Name, status.GetGuarantee())
	return status, err
}

func (s *Service) totalsOf(q store.Summary, nodes []store.Node) *analystv1.Totals {
	t := &analystv1.Totals{
		Reports: q.Reports, ReleasesMade: q.Releases, Windows: kept(q), Expired: q.Expired, Oldest: timestamp(q.Read[0].WindowStart),
		KeysLost: q.Lost.Count, Full: q.Capped, Low: q.NewestLow,
	}
	rejected := q.Rejected
	for _, run := range q.Open {
		t.Reports, t.ReleasesMade, rejected = t.GetReports()+run.Reports, t.GetReleasesMade()+uint64(run.Releases), rejected.Plus(run.Rejected)
		if run.Capped {
			t.Full++
		}
	}
	t.Late, t.Duplicate, t.Malformed, t.Oversized = rejected.Late, rejected.Duplicate, rejected.Malformed, rejected.Oversized
	t.HeldUp, t.Trouble = s.heldUp(q, nodes)
	t.NextRelease = timestamp(nextRelease(q))
	return t
}

// nextRelease returns the earliest that an open run has scheduled, or zero.
func nextRelease(q store.Summary) (next time.Time) {
	for _, run := range q.Open {
		for _, at := range []time.Time{run.NextRelease, run.Closes} {
			if !at.IsZero() && (next.IsZero() || at.Before(next)) {
				next = at
			}
		}
	}
	return next
}

// An ending is what decides the noise and threshold of a run's last release. Most runs of a query have the same.
type ending struct {
	mechanism    planv1.Mechanism
	number, kept uint32
}

func endingOf(p *plan.Plan, run store.Run) ending {
	if run.State == store.Closed {
		return ending{run.Mechanism, run.Releases, run.KeptThreshold}
	}
	return ending{run.Mechanism, p.Privacy.GetReleases(), run.KeptThreshold}
}

func (e ending) guarantee(template *plan.Plan) (*analystv1.Guarantee, error) {
	p, err := result.WithThreshold(template, e.kept)
	if err != nil {
		return nil, err
	}
	return result.GuaranteeOf(p, p.NoiseOf(e.mechanism, e.number, true)), nil
}

func timestamp(t time.Time) *timestamppb.Timestamp {
	if t.IsZero() {
		return nil
	}
	return timestamppb.New(t)
}
