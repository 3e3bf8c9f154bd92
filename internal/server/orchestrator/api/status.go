package api

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"connectrpc.com/connect/v2"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/metric"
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
func (s *Service) ListQueries(ctx context.Context, _ *analystv1.ListQueriesRequest) (*analystv1.ListQueriesResponse, error) {
	queries, err := s.Queries(ctx)
	if err != nil {
		return nil, err
	}
	res := &analystv1.ListQueriesResponse{Queries: make([]*analystv1.Query, len(queries))}
	for i, q := range queries {
		if res.Queries[i], err = s.Status(ctx, q); err != nil {
			return nil, err
		}
	}
	return res, nil
}

// listed returns the queries, without the profiles that go with them.
func (s *Service) listed(ctx context.Context) ([]store.Query, error) {
	all, err := s.Store.Queries(ctx)
	return slices.DeleteFunc(all, func(q store.Query) bool { return strings.HasSuffix(q.Name, metric.ProfileName("")) }), err
}

// Queries returns every query, the oldest first. It reads no runs, so a caller can choose whose Status to ask for.
func (s *Service) Queries(ctx context.Context) ([]store.Query, error) {
	s.catchUp(ctx)
	return s.listed(ctx)
}

// GetQuery implements the protocol.
func (s *Service) GetQuery(ctx context.Context, req *analystv1.GetQueryRequest) (*analystv1.GetQueryResponse, error) {
	s.catchUp(ctx)
	status, err := s.statusOf(ctx, req.GetName())
	return &analystv1.GetQueryResponse{Query: status}, err
}

// catchUp makes the counts current if it can. A status is worth having even when the disk is full.
func (s *Service) catchUp(ctx context.Context) { _ = s.Tick(ctx) }

func (s *Service) find(ctx context.Context, name string) (store.Query, error) {
	q, err := s.Store.Query(ctx, name)
	if !errors.Is(err, store.ErrNotFound) {
		return q, err
	}
	all, err := s.listed(ctx)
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

func (s *Service) statusOf(ctx context.Context, name string) (*analystv1.Query, error) {
	q, err := s.find(ctx, name)
	if err != nil {
		return nil, err
	}
	return s.Status(ctx, q)
}

// Status describes a query and all its runs.
func (s *Service) Status(ctx context.Context, q store.Query) (*analystv1.Query, error) {
	p, err := plan.Parse(q.Plan)
	if err != nil {
		return nil, err
	}
	var recipe recipev1.Recipe
	if err := plan.UnmarshalStrict(p.Recipe, &recipe); err != nil {
		return nil, err
	}
	runs, err := s.Store.RunsOf(ctx, q.Name)
	if err != nil {
		return nil, err
	}
	nodes, err := s.Store.Nodes(ctx)
	if err != nil {
		return nil, err
	}
	status := &analystv1.Query{
		Name: q.Name, OutputTable: q.Table,
		TimeZone: q.Schedule.TimeZone, Submitted: timestamp(q.Submitted), MinReports: p.Privacy.GetMinReports(), SampleRate: recipe.GetSampleRate(),
	}
	open := q.Schedule.Repeat && !q.Stopped
	usuals := usualReports(runs)
	status.Warnings = lowWarnings(runs, usuals, q.Schedule.TimeZone)
	guarantees := map[ending]*analystv1.Guarantee{}
	for i, run := range runs {
		end := endingOf(p, run)
		if guarantees[end] == nil {
			if guarantees[end], err = end.guarantee(p); err != nil {
				return nil, err
			}
		}
		status.Guarantee = guarantees[end]
		open = open || run.State == store.Collecting
		status.State = states[run.State]
		if run.Platform != "" {
			status.Platform = run.Platform
		}
		status.Runs = append(status.Runs, &analystv1.Run{
			State: states[run.State], WindowStart: timestamp(run.WindowStart), WindowEnd: timestamp(run.WindowEnd),
			Closes: timestamp(run.Closes), NextRelease: timestamp(run.NextRelease), ReleasesMade: run.Releases, Reports: run.Reports,
			Late: run.Rejected.Late, Duplicate: run.Rejected.Duplicate, Malformed: run.Rejected.Malformed, Oversized: run.Rejected.Oversized,
			Trouble: s.troubleOf(run, nodes), Full: run.Capped, Shards: uint32(len(run.Shards)),
			BudgetUsed: result.BudgetUsed(p, run.Mechanism, run.Releases, run.State == store.Closed), UsualReports: usuals[i],
			Mechanism: status.GetGuarantee().GetMechanism(), Threshold: status.GetGuarantee().GetThreshold(),
		})
	}
	if kept := runs[len(runs)-1].KeptThreshold; kept > 0 {
		status.Warnings = append(status.Warnings, result.KeptWarnings(kept, p.Noise(true).Threshold)...)
	}
	if open {
		status.State = analystv1.State_STATE_COLLECTING
	}
	_, err = s.includeProfile(ctx, q.Name, status.GetGuarantee())
	return status, err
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
