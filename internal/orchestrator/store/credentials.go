package store

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"errors"
)

// Role is what a credential allows.
type Role string

// The roles.
const (
	RoleAnalyst   Role = "analyst"
	RoleEnrolment Role = "enrolment"
)

// NewCredential returns a random credential, which replaces any of the same name. Only its hash is stored.
func (s *Store) NewCredential(ctx context.Context, name string, role Role) (string, error) {
	credential := rand.Text()
	hash := sha256.Sum256([]byte(credential))
	return credential, s.write(ctx, func(t *txn) error {
		return t.exec(`INSERT INTO pawpaw_credentials (name, role, hash) VALUES (?1, ?2, ?3)
			ON CONFLICT (name) DO UPDATE SET role = excluded.role, hash = excluded.hash`, name, string(role), hash[:])
	})
}

// RoleOf returns a credential's role, or "" if it has none.
func (s *Store) RoleOf(ctx context.Context, credential string) (role Role, err error) {
	hash := sha256.Sum256([]byte(credential))
	role, err = one[Role](ctx, s, `SELECT role FROM pawpaw_credentials WHERE hash = ?1`, hash[:])
	if errors.Is(err, ErrNotFound) {
		return "", nil
	}
	return role, err
}

// Secret returns the 32 random bytes that have a name, and makes them the first time.
func (s *Store) Secret(ctx context.Context, name string) (secret []byte, err error) {
	fresh := make([]byte, 32)
	rand.Read(fresh)
	err = s.write(ctx, func(t *txn) error {
		if err := t.exec(`INSERT INTO pawpaw_secrets (name, value) VALUES (?1, ?2) ON CONFLICT DO NOTHING`, name, fresh); err != nil {
			return err
		}
		return t.row(`SELECT value FROM pawpaw_secrets WHERE name = ?1`, name).Scan(&secret)
	})
	return secret, err
}
