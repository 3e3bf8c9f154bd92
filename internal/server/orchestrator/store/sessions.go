package store

import (
	"context"
	"crypto/rand"
	"errors"
	"time"
)

// NewSession returns a secret that stands for a credential for some time. Only its hash is stored.
func (s *Store) NewSession(ctx context.Context, c Credential, now time.Time, life time.Duration) (string, error) {
	return s.newSession(ctx, c, false, now, life)
}

// NewTicket returns a secret that RedeemTicket takes once.
func (s *Store) NewTicket(ctx context.Context, c Credential, now time.Time, life time.Duration) (string, error) {
	return s.newSession(ctx, c, true, now, life)
}

func (s *Store) newSession(ctx context.Context, c Credential, ticket bool, now time.Time, life time.Duration) (string, error) {
	secret := rand.Text()
	return secret, s.write(ctx, func(t *txn) error {
		if err := t.exec(`DELETE FROM pawpaw_sessions WHERE expires <= ?1`, toMillis(now)); err != nil {
			return err
		}
		return t.exec(`INSERT INTO pawpaw_sessions (hash, credential, ticket, expires) VALUES (?1, ?2, ?3, ?4)`,
			hashOf(secret), c.hash, ticket, toMillis(now.Add(life)))
	})
}

func (s *Store) holder(ctx context.Context, secret string, ticket bool, now time.Time) (Credential, error) {
	return s.credential(ctx, now, `hash = (SELECT credential FROM pawpaw_sessions s WHERE s.hash = ?1 AND ticket = ?2 AND expires > ?3)`,
		hashOf(secret), ticket, toMillis(now))
}

// Session returns a session's credential, which has no role if either has ended.
func (s *Store) Session(ctx context.Context, secret string, now time.Time) (Credential, error) {
	return s.holder(ctx, secret, false, now)
}

// RedeemTicket returns a ticket's credential to the first who asks, and the zero one after that.
func (s *Store) RedeemTicket(ctx context.Context, secret string, now time.Time) (Credential, error) {
	c, err := s.holder(ctx, secret, true, now)
	if err != nil || c.Role == "" {
		return Credential{}, err
	}
	if err = s.EndSession(ctx, secret); errors.Is(err, ErrNotFound) {
		return Credential{}, nil
	}
	return c, err
}

// EndSession signs a session out.
func (s *Store) EndSession(ctx context.Context, secret string) error {
	return s.write(ctx, func(t *txn) error {
		return t.changeOr(ErrNotFound, `DELETE FROM pawpaw_sessions WHERE hash = ?1`, hashOf(secret))
	})
}
