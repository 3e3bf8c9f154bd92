package api

import (
	"context"
	"encoding/json"

	"github.com/pawpaw-fa/pawpaw/internal/server/demand"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/store"
)

// WebPages returns when web pages have been devices.
func (s *Service) WebPages(ctx context.Context) (pages demand.Pages, err error) {
	encoded, err := s.Store.Setting(ctx, store.Pages)
	if encoded != nil {
		err = json.Unmarshal(encoded, &pages)
	}
	return pages, err
}

// SetWebPages stores for all nodes whether web pages are devices from now on.
func (s *Service) SetWebPages(ctx context.Context, present bool) error {
	pages, err := s.WebPages(ctx)
	if err != nil || pages.Present() == present {
		return err
	}
	encoded, err := json.Marshal(pages.Toggled(s.Now()))
	if err != nil {
		return err
	}
	detail := "gone"
	if present {
		detail = "present"
	}
	return s.putSetting(ctx, store.Pages, encoded, detail)
}
