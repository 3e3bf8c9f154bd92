package store

import (
	"context"
	"strings"
	"time"
)

// enrolmentPrefix keeps the names of devices' credentials apart from people's, which have no space.
const enrolmentPrefix = "enrolment "

// AddEnrolment lets devices enrol with a secret. It fails with ErrNameTaken if the name or the secret is in use.
func (s *Store) AddEnrolment(ctx context.Context, name, secret string) error {
	return s.write(ctx, func(t *txn) error {
		return t.changeOr(ErrNameTaken, insertCredential+`ON CONFLICT DO NOTHING`, enrolmentPrefix+storable(name), string(RoleEnrolment), hashOf(secret), 0)
	})
}

// Enrolments returns devices' credentials, oldest first.
func (s *Store) Enrolments(ctx context.Context) ([]Credential, error) {
	found, err := s.credentials(ctx, `role = 'enrolment' ORDER BY created, name`)
	for i, c := range found {
		found[i].Name = strings.TrimPrefix(c.Name, enrolmentPrefix)
	}
	return found, err
}

// RevokeEnrolment deletes one of devices' credentials.
func (s *Store) RevokeEnrolment(ctx context.Context, name string) error {
	return s.write(ctx, func(t *txn) error {
		return t.changeOr(ErrNotFound, `DELETE FROM pawpaw_credentials WHERE name = ?1 AND role = 'enrolment'`, enrolmentPrefix+storable(name))
	})
}

// Enrols reports whether a secret is one of devices' credentials. It notes the day, which
// takes one write in a day and tells an operator whether any app still holds the credential.
func (s *Store) Enrols(ctx context.Context, secret string, now time.Time) (bool, error) {
	c, err := s.Identify(ctx, secret, now)
	if err != nil || c.Role != RoleEnrolment {
		return false, err
	}
	if day := now.Truncate(24 * time.Hour); c.Used.Before(day) {
		err = s.write(ctx, func(t *txn) error {
			return t.exec(`UPDATE pawpaw_credentials SET used = ?2 WHERE hash = ?1 AND used < ?2`, c.hash, toMillis(day))
		})
	}
	return err == nil, err
}
