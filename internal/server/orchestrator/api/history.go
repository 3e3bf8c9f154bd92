package api

import (
	"context"

	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/store"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
)

// GetHistory implements the protocol.
func (s *Service) GetHistory(ctx context.Context, req *analystv1.GetHistoryRequest) (*analystv1.GetHistoryResponse, error) {
	q, err := s.find(ctx, req.GetName())
	if err != nil {
		return nil, err
	}
	var res analystv1.GetHistoryResponse
	if res.Source, err = s.Store.Source(ctx, q.Name); err != nil {
		return nil, err
	}
	progress, err := s.Store.ProgressOf(ctx, q.Name)
	if err != nil {
		return nil, err
	}
	for _, p := range progress {
		res.Progress = append(res.Progress, &analystv1.Progress{At: timestamp(p.At), Reports: p.Reports})
	}
	var windows store.Range
	if windows, res.Older, err = s.windowsOf(ctx, q.Name, windows, req.GetPage(), 1); err != nil {
		return nil, err
	}
	publications, err := s.Store.Publications(ctx, q.Name, windows)
	for _, p := range publications {
		res.Publications = append(res.Publications, &analystv1.Publication{Number: p.Number, WindowStart: timestamp(p.WindowStart), Published: timestamp(p.Published)})
	}
	return &res, err
}
