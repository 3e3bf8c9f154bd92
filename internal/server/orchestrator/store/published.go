package store

import (
	"context"
	"errors"
)

// Published is the pawpaw.analyst.v1.PublishStatementRequest that was last accepted.
const Published Setting = "publication"

// FirstIssuer names the secret of the issuer key that a server starts with. The names of later ones start so too.
const FirstIssuer = "issuer"

// ErrPublishedMeanwhile says that the publication was not the one to be replaced.
var ErrPublishedMeanwhile = errors.New("another statement was published at the same moment")

// ReplacePublication stores next if old is still there, which is nil for none. Generation shows the change.
func (s *Store) ReplacePublication(ctx context.Context, old, next []byte) error {
	return s.writeRuns(ctx, func(t *txn) error {
		if old == nil {
			return t.changeOr(ErrPublishedMeanwhile, `INSERT INTO pawpaw_settings (name, value) VALUES (?1, ?2) ON CONFLICT DO NOTHING`, string(Published), next)
		}
		return t.changeOr(ErrPublishedMeanwhile, `UPDATE pawpaw_settings SET value = ?2 WHERE name = ?1 AND value = ?3`, string(Published), next, old)
	})
}

// AddIssuerSeed keeps the secret of another issuer key.
func (s *Store) AddIssuerSeed(ctx context.Context, public string, seed []byte) error {
	return s.write(ctx, func(t *txn) error {
		return t.exec(`INSERT INTO pawpaw_secrets (name, value) VALUES (?1, ?2) ON CONFLICT DO NOTHING`, FirstIssuer+" "+public, seed)
	})
}

// IssuerSeeds returns the secret of every issuer key.
func (s *Store) IssuerSeeds(ctx context.Context) ([][]byte, error) {
	return all(ctx, s, scanOne[[]byte], `SELECT value FROM pawpaw_secrets WHERE name LIKE 'issuer%'`)
}
