package api

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"connectrpc.com/connect/v2"
	"google.golang.org/protobuf/proto"

	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/metric"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/result"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/tune"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/store"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
	recipev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/recipe/v1"
	"github.com/pawpaw-fa/pawpaw/query"
)

// tuneFor is how long a profile alone collects at least. Some devices check in only every few days.
const tuneFor = 3 * 24 * time.Hour

// TuneQuery implements the protocol.
func (s *Service) TuneQuery(ctx context.Context, req *analystv1.TuneQueryRequest) (*analystv1.TuneQueryResponse, error) {
	if err := Require(ctx, store.RoleAnalyst); err != nil {
		return nil, err
	}
	q, err := query.Parse(cmp.Or(req.GetFile().GetName(), "query"), req.GetFile().GetContent())
	if err != nil {
		return nil, invalid(err)
	}
	draft, lacking := q.WithStandIns()
	codec, err := s.compileQuery(ctx, draft)
	if err != nil {
		return nil, err
	}
	tuner := &tune.Tuner{Codec: codec, Lacking: lacking, Rewrite: q.Rewrite, Top: int(min(req.GetTop(), plan.MaxKeys))}
	s.catchUp(ctx)
	var res analystv1.TuneQueryResponse
	var unused string
	if res.Profile, unused, err = s.profileFor(ctx, q, tuner.Codec.Recipe); err != nil {
		return nil, err
	}
	switch state := res.Profile.GetState(); {
	case state == analystv1.State_STATE_COLLECTING:
	case res.Profile == nil || req.GetAgain():
		res.Started = true
		res.Profile, err = s.startProfile(ctx, *draft, lacking, unused, req)
	case state == analystv1.State_STATE_CLOSED:
		res.Tuning, err = s.recommend(ctx, tuner, res.Profile.GetName())
	default:
		err = refuse(connect.CodeFailedPrecondition, fmt.Errorf("the profile %s ended with no release", res.Profile.GetName()), "start another with --again, which spends epsilon again")
	}
	return &res, err
}

// profileFor returns the newest profile of what a query reads, if there is one, and a name for the next.
// The settings that tuning changes make no other profile, and nor does epsilon, so trying them spends nothing.
func (s *Service) profileFor(ctx context.Context, q *query.Query, recipe *recipev1.Recipe) (newest *analystv1.Query, unused string, err error) {
	measured := func(r *recipev1.Recipe) *recipev1.Recipe {
		r = proto.CloneOf(r)
		r.QueryId, r.Name, r.Profile, r.Bounds, r.MaxKeysPerDevice, r.MaxRowsPerKey, r.Quantiles = nil, "", 0, nil, 0, 0, nil
		r.Sql = strings.TrimSpace(r.GetSql())
		return r
	}
	stem, last := q.Name+metric.ProfileMark+"tune", 0
	names, err := s.Store.NamesFrom(ctx, stem)
	if err != nil {
		return nil, "", err
	}
	for _, name := range names {
		n, err := strconv.Atoi(strings.TrimPrefix(name, stem))
		if err != nil { // it has been deleted
			continue
		}
		stored, err := s.find(ctx, name)
		if err != nil {
			return nil, "", err
		}
		codec, err := metric.Open(stored.Plan)
		if err == nil && stored.Schedule.Window == q.Schedule.Window && proto.Equal(measured(codec.Recipe), measured(recipe)) {
			newest, err = s.Status(ctx, stored, nil)
		}
		if last = max(last, n); err != nil {
			return nil, "", err
		}
	}
	return newest, fmt.Sprint(stem, last+1), nil
}

// startProfile submits one run with one release, over as long a window as the query's.
func (s *Service) startProfile(ctx context.Context, q query.Query, lacking []string, name string, req *analystv1.TuneQueryRequest) (*analystv1.Query, error) {
	q.Profile = false
	whole, err := s.compileQuery(ctx, &q)
	if err != nil {
		return nil, err
	}
	privacy := proto.CloneOf(whole.Plan.Privacy)
	if refusal, ok := errors.AsType[*metric.Refusal](metric.CanProfile(privacy)); ok {
		return nil, invalid(hint.With(refusal, refusal.Hint))
	}
	switch epsilon := req.GetEpsilon(); {
	case epsilon == 0:
	case privacy.GetEpsilon() == 0:
		return nil, invalid(hint.With(errors.New("under noDP a profile has no epsilon"), "leave out --epsilon, or use centralDP"))
	case !(epsilon >= plan.MinEpsilon && epsilon <= plan.MaxEpsilon):
		return nil, invalid(fmt.Errorf("a profile's epsilon must be from %g to %g", plan.MinEpsilon, plan.MaxEpsilon))
	default:
		privacy.Epsilon = epsilon
	}
	privacy.Releases, privacy.LastShare, privacy.MinReports = 1, 1, 0
	codec, err := whole.Profile(recipev1.Profile_PROFILE_ALONE, name, privacy, lacking...)
	if err != nil {
		return nil, invalid(err)
	}
	q.Name, q.Table, q.Alerts = name, "", nil
	q.Schedule.Repeat, q.Schedule.TimeZone, q.Schedule.ReleaseEvery, q.Schedule.CollectFor = false, "", 0, max(q.Schedule.CollectFor, tuneFor)
	status, err := s.submit(ctx, &q, codec, req.GetFile().GetContent())
	if err != nil {
		return nil, err
	}
	// That the limits are not set is why it is being tuned.
	status.Warnings = slices.DeleteFunc(status.Warnings, func(w *analystv1.Warning) bool {
		return w.GetKind() == "maxKeysPerDevice" || w.GetKind() == "maxRowsPerKey"
	})
	return status, nil
}

func (s *Service) recommend(ctx context.Context, tuner *tune.Tuner, name string) (*analystv1.Tuning, error) {
	profile, err := s.summary(ctx, name, store.Range{})
	if err != nil {
		return nil, err
	}
	codec, release, err := s.release(ctx, profile.Read[0].ID, profile.Read[0].Releases)
	if err != nil {
		return nil, err
	}
	findings, err := codec.ReadProfile(release)
	if err != nil {
		return nil, err
	}
	failures := result.FailureWarnings(findings)
	tuning, err := tuner.FromProfile(ctx, findings)
	if err != nil && len(failures) > 0 && findings.Failed.Value > 0.5 {
		err = hint.With(errors.New(failures[0].GetMessage()), failures[0].GetAdvice())
	}
	if err != nil {
		return nil, refuse(connect.CodeFailedPrecondition, err, "")
	}
	tuning.Warnings = slices.Concat(failures, tuning.GetWarnings())
	return tuning, nil
}
