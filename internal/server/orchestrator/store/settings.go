package store

import (
	"context"
	"errors"
)

// Setting names something that the operator has told the server.
type Setting string

// The settings.
const (
	// AppSettings is a pawpaw.analyst.v1.AppSettings.
	AppSettings Setting = "app settings"
	// BodyLimit is the bytes that a proxy lets through in one request, in decimal.
	BodyLimit Setting = "proxy body limit"
	// OldApps is OldAppsPresent or OldAppsGone. Upgrading a database of the first release sets the former.
	OldApps Setting = "old apps"
	// Pages is a demand.Pages, in JSON.
	Pages Setting = "web pages"
	// Relay is the address of the relay that device.json names, or NoRelay.
	Relay Setting = "relay"
)

// Whether apps built on the first release still answer.
const (
	OldAppsPresent = "present"
	OldAppsGone    = "gone"
)

// NoRelay says that the operator has taken the relay away.
const NoRelay = "none"

// HasOldApps reports whether new runs must keep the thresholds that old apps assume.
func (s *Store) HasOldApps(ctx context.Context) (bool, error) {
	value, err := s.Setting(ctx, OldApps)
	return string(value) == OldAppsPresent, err
}

// Setting returns a setting's value, or nil if it has none.
func (s *Store) Setting(ctx context.Context, name Setting) ([]byte, error) {
	value, err := one[[]byte](ctx, s, `SELECT value FROM pawpaw_settings WHERE name = ?1`, string(name))
	if errors.Is(err, ErrNotFound) {
		return nil, nil
	}
	return value, err
}

// PutSetting replaces a setting's value.
func (s *Store) PutSetting(ctx context.Context, name Setting, value []byte) error {
	return s.write(ctx, func(t *txn) error {
		return t.exec(`INSERT INTO pawpaw_settings (name, value) VALUES (?1, ?2) ON CONFLICT (name) DO UPDATE SET value = excluded.value`, string(name), value)
	})
}
