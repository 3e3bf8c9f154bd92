package serve

import (
	"context"

	"github.com/pawpaw-fa/pawpaw/internal/server/cors"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/api"
)

// notePages stores whether web pages are devices. A node that was told nothing of them leaves that, since another may be serving them.
func (s *Server) notePages(ctx context.Context, policy *cors.Policy, analysts *api.Service) error {
	if allows, told := policy.AllowsPages(); told {
		return analysts.SetWebPages(ctx, allows)
	}
	pages, err := analysts.WebPages(ctx)
	if pages.Present() {
		s.log.Info("results warn that web pages take part, though this node allows none; once they are gone, start with --allow-origin none")
	}
	return err
}
