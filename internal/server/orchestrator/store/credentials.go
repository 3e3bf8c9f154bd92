package store

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"database/sql"
	"encoding/hex"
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
	Name string
	Role Role
	// Expires is zero for one that never does. Used is the last day on which a device showed it.
	Created, Expires, Used time.Time
	hash                   []byte
}

// Expired reports whether the credential has run out.
func (c Credential) Expired(now time.Time) bool { return !c.Expires.IsZero() && !now.Before(c.Expires) }

const fingerprintBytes = 4

// Fingerprint tells credentials apart, and gives none away.
func (c Credential) Fingerprint() string {
	return hex.EncodeToString(c.hash[:min(len(c.hash), fingerprintBytes)])
}

// Fingerprint returns that of a secret's credential.
func Fingerprint(secret string) string { return Credential{hash: hashOf(secret)}.Fingerprint() }

func hashOf(secret string) []byte {
	hash := sha256.Sum256([]byte(secret))
	return hash[:]
}

const (
	insertCredential  = `INSERT INTO pawpaw_credentials AS c (name, role, hash, created, expires) VALUES (?1, ?2, ?3, :now, ?4) `
	replaceCredential = insertCredential + `ON CONFLICT (name) DO UPDATE SET role = excluded.role, hash = excluded.hash, created = excluded.created, expires = excluded.expires `
)

// NewCredential returns a random credential, which replaces any of the same name. Only its hash is stored.
func (s *Store) NewCredential(ctx context.Context, name string, role Role) (string, error) {
	secret := rand.Text()
	return secret, s.write(ctx, func(t *txn) error {
		return t.exec(replaceCredential, storable(name), string(role), hashOf(secret), 0)
	})
}

// AddCredential is NewCredential for one that may expire. It replaces only one that
// has expired by now, and otherwise fails with ErrNameTaken.
func (s *Store) AddCredential(ctx context.Context, name string, role Role, now, expires time.Time) (string, error) {
	secret := rand.Text()
	return secret, s.write(ctx, func(t *txn) error {
		return t.changeOr(ErrNameTaken, replaceCredential+`WHERE c.expires BETWEEN 1 AND ?5`, storable(name), string(role), hashOf(secret), toMillis(expires), toMillis(now))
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

func scanCredential(rows *sql.Rows) (c Credential, err error) {
	var created, expires, used int64
	err = rows.Scan(&c.Name, &c.Role, &c.hash, &created, &expires, &used)
	c.Created, c.Expires, c.Used = fromMillis(created), fromMillis(expires), fromMillis(used)
	return c, err
}

func (s *Store) credentials(ctx context.Context, where string, args ...any) ([]Credential, error) {
	return all(ctx, s, scanCredential, `SELECT name, role, hash, created, expires, used FROM pawpaw_credentials WHERE `+where, args...)
}

// credential returns the zero one if there is none. One that has expired keeps only the time, and so allows nothing.
func (s *Store) credential(ctx context.Context, now time.Time, where string, args ...any) (Credential, error) {
	switch c, err := first(s.credentials(ctx, where, args...)); {
	case errors.Is(err, ErrNotFound):
		return Credential{}, nil
	case c.Expired(now):
		return Credential{Expires: c.Expires}, nil
	default:
		return c, err
	}
}

// Credentials returns people's credentials, by name.
func (s *Store) Credentials(ctx context.Context) ([]Credential, error) {
	return s.credentials(ctx, `role <> 'enrolment' ORDER BY name`)
}

// Identify returns the credential of a secret. It has no role if it is unknown or has expired.
func (s *Store) Identify(ctx context.Context, secret string, now time.Time) (Credential, error) {
	return s.credential(ctx, now, `hash = ?1`, hashOf(secret))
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
