package api

import (
	"context"
	"errors"
	"slices"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/metric"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/result"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/store"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
)

// includeProfile adds a query's profile to its guarantee, and reports whether it has one.
func (s *Service) includeProfile(ctx context.Context, name string, g *analystv1.Guarantee) (bool, error) {
	q, err := s.Store.Query(ctx, metric.ProfileName(name))
	if errors.Is(err, store.ErrNotFound) {
		return false, nil
	} else if err != nil {
		return false, err
	}
	p, err := plan.Parse(q.Plan)
	if err == nil {
		result.IncludeProfile(g, p)
	}
	return true, err
}

// addProfile has a result say what its query's profile found, if it has one or is one.
func (s *Service) addProfile(ctx context.Context, r *analystv1.Result, template *metric.Codec, runs []store.Run) error {
	profiles := runs
	if name := template.Recipe.GetName(); !template.IsProfile() {
		has, err := s.includeProfile(ctx, name, r.GetGuarantee())
		if err != nil || !has {
			return err
		}
		if profiles, err = s.Store.RunsIn(ctx, metric.ProfileName(name), store.Range{From: runs[0].WindowStart, To: runs[len(runs)-1].WindowStart}); err != nil {
			return err
		}
	}
	for _, about := range r.GetReleases() {
		sameWindow := func(run store.Run) bool {
			return about.GetWindowStart() == nil || run.WindowStart.Equal(about.GetWindowStart().AsTime())
		}
		i, j := slices.IndexFunc(runs, sameWindow), slices.IndexFunc(profiles, sameWindow)
		if i < 0 || j < 0 || profiles[j].Releases == 0 {
			continue
		}
		number := profiles[j].Releases
		if !about.GetLast() {
			number = min(number, about.GetNumber())
		}
		var query, profile result.Released
		var err error
		if query.Codec, query.Histogram, err = s.release(ctx, runs[i].ID, about.GetNumber()); err == nil {
			profile.Codec, profile.Histogram, err = s.release(ctx, profiles[j].ID, number)
		}
		if errors.Is(err, store.ErrNotFound) { // the window has just expired
			continue
		} else if err != nil {
			return err
		}
		if about.Profile, err = result.Profile(query, profile); err != nil {
			return err
		}
	}
	r.Warnings = append(result.ProfileWarnings(r), r.Warnings...)
	return nil
}
