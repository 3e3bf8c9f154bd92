package store

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"database/sql"
	"errors"
	"slices"
	"time"
)

// Role is what a credential allows.
type Role string

// The roles. Enrolment is for devices, and allows nothing that the others do.
const (
	RoleViewer    Role = "viewer"
	RoleAnalyst   Role = "analyst"
	RoleAdmin     Role = "admin"
	RoleEnrolment Role = "enrolment"
)

// People are the roles of people. Each allows all that those before it do.
var People = []Role{RoleViewer, RoleAnalyst, RoleAdmin}

// Covers reports whether r allows what one of People does.
func (r Role) Covers(other Role) bool {
	at := slices.Index(People, other)
	return at >= 0 && slices.Contains(People[at:], r)
}

// Credential is what is known of a token. Its zero value allows nothing.
type Credential struct {
	Name    string
	Role    Role
	Created time.Time
	hash    []byte
}

func hashOf(secret string) []byte {
	hash := sha256.Sum256([]byte(secret))
	return hash[:]
}

const insertCredential = `INSERT INTO pawpaw_credentials (name, role, hash, created) VALUES (?1, ?2, ?3, :now) `

// NewCredential returns a random credential, which replaces any of the same name. Only its hash is stored.
func (s *Store) NewCredential(ctx context.Context, name string, role Role) (string, error) {
	secret := rand.Text()
	return secret, s.write(ctx, func(t *txn) error {
		return t.exec(insertCredential+`ON CONFLICT (name) DO UPDATE SET role = excluded.role, hash = excluded.hash, created = excluded.created`,
			storable(name), string(role), hashOf(secret))
	})
}

// AddCredential is NewCredential, but fails with ErrNameTaken in place of replacing one.
func (s *Store) AddCredential(ctx context.Context, name string, role Role) (string, error) {
	secret := rand.Text()
	return secret, s.write(ctx, func(t *txn) error {
		return t.changeOr(ErrNameTaken, insertCredential+`ON CONFLICT DO NOTHING`, storable(name), string(role), hashOf(secret))
	})
}

// Revoke deletes a person's credential, which also ends its sessions.
func (s *Store) Revoke(ctx context.Context, name string) error {
	return s.write(ctx, func(t *txn) error {
		return t.changeOr(ErrNotFound, `DELETE FROM pawpaw_credentials WHERE name = ?1 AND role <> 'enrolment'`, storable(name))
	})
}

// changeOr runs a statement, and returns otherwise if it changed no row.
func (t *txn) changeOr(otherwise error, query string, args ...any) error {
	n, err := t.changed(query, args...)
	if err == nil && n == 0 {
		return otherwise
	}
	return err
}

func (s *Store) credentials(ctx context.Context, where string, args ...any) ([]Credential, error) {
	return all(ctx, s, func(rows *sql.Rows) (c Credential, err error) {
		var created int64
		err = rows.Scan(&c.Name, &c.Role, &c.hash, &created)
		c.Created = fromMillis(created)
		return c, err
	}, `SELECT name, role, hash, created FROM pawpaw_credentials WHERE `+where, args...)
}

func firstOrNone(found []Credential, err error) (Credential, error) {
	c, err := first(found, err)
	if errors.Is(err, ErrNotFound) {
		return c, nil
	}
	return c, err
}

// Credentials returns people's credentials, by name.
func (s *Store) Credentials(ctx context.Context) ([]Credential, error) {
	return s.credentials(ctx, `role <> 'enrolment' ORDER BY name`)
}

// Identify returns the credential of a secret, or the zero one.
func (s *Store) Identify(ctx context.Context, secret string) (Credential, error) {
	return firstOrNone(s.credentials(ctx, `hash = ?1`, hashOf(secret)))
}

// RoleOf returns a credential's role, or "" if it has none.
func (s *Store) RoleOf(ctx context.Context, secret string) (Role, error) {
	c, err := s.Identify(ctx, secret)
	return c.Role, err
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
