package api

import (
	"context"

	"github.com/pawpaw-fa/pawpaw/internal/recipe/schema"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
	"github.com/pawpaw-fa/pawpaw/query"
)

// doubtsOf returns the warnings that a query's file had when it was checked, for whoever reads its result.
func (s *Service) doubtsOf(ctx context.Context, id queryID, tables []schema.Table) ([]*analystv1.Warning, error) {
	s.doubts.Lock()
	defer s.doubts.Unlock()
	if known, ok := s.doubts.entries[id]; ok {
		return known, nil
	}
	source, err := s.Store.Source(ctx, id.name)
	if err != nil {
		return nil, err
	}
	var warnings []*analystv1.Warning
	// A result must still be read if its tables have been replaced, or this version would refuse its file.
	if q, err := query.Parse(id.name+".yaml", source); err == nil {
		warnings, _ = q.Warnings(ctx, schema.SQL(tables...))
	}
	for _, w := range warnings {
		w.Advice = "" // it is about editing the file, for which it is too late
	}
	if ctx.Err() != nil {
		return nil, ctx.Err()
	}
	s.doubts.put(id, warnings)
	return warnings, nil
}
