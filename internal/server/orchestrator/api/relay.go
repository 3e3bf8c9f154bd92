package api

import (
	"context"

	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/store"
)

// SetRelay stores for all nodes the relay that device.json names, unless address is empty. It returns what is stored.
func (s *Service) SetRelay(ctx context.Context, address string) (string, error) {
	if address != "" {
		return address, s.putSetting(ctx, store.Relay, []byte(address), address)
	}
	stored, err := s.Store.Setting(ctx, store.Relay)
	return string(stored), err
}
