package api

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"connectrpc.com/connect/v2"
	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/pawpaw-fa/pawpaw/internal/base/duration"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/metric"
	"github.com/pawpaw-fa/pawpaw/internal/server/demand"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/store"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
)

// Keep is a change to what the server keeps. A nil field stays as it is stored, and zero is for ever.
type Keep struct{ Windows, Audit *time.Duration }

// SetRetention stores a change for every node.
func (s *Service) SetRetention(ctx context.Context, keep Keep) (err error) {
	put := func(name store.Setting, d *time.Duration) {
		if d != nil && err == nil {
			err = s.putSetting(ctx, name, strconv.AppendInt(nil, d.Milliseconds(), 10), keptFor(*d))
		}
	}
	put(store.KeepWindows, keep.Windows)
	put(store.KeepAudit, keep.Audit)
	return err
}

func keptFor(d time.Duration) string {
	if d == 0 {
		return "for ever"
	}
	return "for " + duration.Duration(d).Short()
}

func (s *Service) retention(ctx context.Context) (*analystv1.Retention, error) {
	keep, err := s.Store.Retention(ctx)
	var r analystv1.Retention
	if keep.Windows > 0 {
		r.Windows = durationpb.New(keep.Windows)
	}
	if keep.Audit > 0 {
		r.Audit = durationpb.New(keep.Audit)
	}
	return &r, err
}

// DeleteQuery implements the protocol.
func (s *Service) DeleteQuery(ctx context.Context, req *analystv1.DeleteQueryRequest) (*analystv1.DeleteQueryResponse, error) {
	if err := Require(ctx, store.RoleAdmin); err != nil {
		return nil, err
	}
	s.catchUp(ctx)
	q, err := s.find(ctx, req.GetName())
	if err != nil {
		return nil, err
	}
	if owner, is := strings.CutSuffix(q.Name, metric.ProfileName("")); is {
		return nil, refuse(connect.CodeFailedPrecondition, fmt.Errorf("%s is a part of query %q", q.Name, owner), "delete that, and its profile goes too")
	}
	family, err := s.familyOf(ctx, q.Name)
	if err != nil {
		return nil, err
	}
	app, err := s.App(ctx)
	if err != nil {
		return nil, err
	}
	res := &analystv1.DeleteQueryResponse{OutputTable: q.Table, Windows: family[0].Runs - family[0].Expired}
	for _, member := range family[1:] {
		res.Profiles = append(res.Profiles, member.Name)
	}
	detail := fmt.Sprintf("%s and %s", plural(res.GetWindows(), "window", "windows"), plural(len(res.GetProfiles()), "profile", "profiles"))
	if q.Table != "" {
		detail += "; dropped the table " + q.Table
	}
	f := demand.Fleet{App: app, Now: s.Now()}
	switch err := s.Store.DeleteQueries(s.audited(ctx, "delete", q.Name, detail), family, f.Now, f.Now.Sub(f.Horizon())); {
	case errors.Is(err, store.ErrOpen):
		open := family[max(0, slices.IndexFunc(family, func(q store.Summary) bool { return q.Continues() || len(q.Open) > 0 }))].Name
		open = strings.TrimSuffix(open, metric.ProfileName(""))
		return nil, refuse(connect.CodeFailedPrecondition, fmt.Errorf("query %q is still collecting", open), fmt.Sprintf("end it first, with `pawpaw query cancel %s`", open))
	case errors.Is(err, store.ErrTableInUse):
		return nil, refuse(connect.CodeFailedPrecondition, fmt.Errorf("query %q stays, because %w", q.Name, err), "drop the views that read the table, or rename the table to keep it")
	case errors.Is(err, store.ErrNotFound):
		return nil, refuse(connect.CodeNotFound, fmt.Errorf("query %q has just been deleted", q.Name), "")
	case err != nil:
		return nil, err
	}
	// It is deleted now. If this fails, the coordinator removes what is left.
	for done := false; !done && err == nil; {
		var settled, purged bool
		if settled, err = s.Store.SettleRuns(ctx, s.Now()); err == nil {
			purged, err = s.Store.Purge(ctx, s.Now())
		}
		done = settled && purged
	}
	return res, nil
}

// familyOf returns a query, and then the profiles that go with it or were made to tune it.
func (s *Service) familyOf(ctx context.Context, name string) (family []store.Summary, _ error) {
	profiles, err := s.Store.NamesFrom(ctx, name+metric.ProfileMark)
	if err != nil {
		return nil, err
	}
	for _, member := range append([]string{name}, profiles...) {
		if strings.Contains(member, store.DeletedName("")) {
			continue
		}
		q, err := s.summary(ctx, member, store.NoRuns)
		if err != nil {
			return nil, err
		}
		family = append(family, q)
	}
	return family, nil
}

// reuseWarnings tells whoever submits a query in place of a deleted one that devices will pay again.
func reuseWarnings(f *demand.Fleet, name string) []*analystv1.Warning {
	if !slices.ContainsFunc(f.Queries, func(q *demand.Query) bool {
		return q.Name() == name+DeletedSuffix && slices.ContainsFunc(q.Runs, func(r demand.Run) bool { return r.Answered })
	}) {
		return nil
	}
	return []*analystv1.Warning{{
		Kind:    "deleted",
		Message: "devices answered a query of this name that has been deleted. To them this is a new query, so they spend their budget again on any rows that both read",
		Advice:  "`pawpaw query budget` shows what the deleted one still takes",
	}}
}
