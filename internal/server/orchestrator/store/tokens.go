package store

import (
	"bytes"
	"context"
)

// TakeQuota counts n more tokens against a subject's day, unless that would pass the quota.
func (s *Store) TakeQuota(ctx context.Context, day uint32, subject []byte, n, quota int) (taken bool, err error) {
	if n > quota {
		return false, nil
	}
	err = s.writeOften(ctx, func(t *txn) error {
		changed, err := t.changed(`INSERT INTO pawpaw_token_quotas AS q (day, subject, issued) VALUES (?1, ?2, ?3)
			ON CONFLICT (day, subject) DO UPDATE SET issued = q.issued + ?3 WHERE q.issued + ?3 <= ?4`, day, subject, n, quota)
		taken = changed > 0
		return err
	})
	return taken, err
}

// SpendToken ties a token to the digest of a batch. It fails to if the token is tied to another.
func (s *Store) SpendToken(ctx context.Context, day uint32, nonce, batch []byte) (spent bool, err error) {
	err = s.writeOften(ctx, func(t *txn) error {
		changed, err := t.changed(`INSERT INTO pawpaw_spent_tokens (day, nonce, batch) VALUES (?1, ?2, ?3) ON CONFLICT DO NOTHING`, day, nonce, batch)
		if spent = changed > 0; err != nil || spent {
			return err
		}
		var earlier []byte
		err = t.row(`SELECT batch FROM pawpaw_spent_tokens WHERE day = ?1 AND nonce = ?2`, day, nonce).Scan(&earlier)
		spent = bytes.Equal(earlier, batch)
		return err
	})
	return spent, err
}

// sweepRows bounds the rows that one statement deletes, so that no write waits long behind it.
const sweepRows = 10_000

// ForgetTokens deletes some of the quotas and spent tokens of the days before the given ones.
func (s *Store) ForgetTokens(ctx context.Context, quotasBefore, spentBefore uint32) (done bool, err error) {
	err = s.write(ctx, func(t *txn) error {
		quotas, err := t.changed(`DELETE FROM pawpaw_token_quotas WHERE (day, subject) IN
			(SELECT day, subject FROM pawpaw_token_quotas WHERE day < ?1 LIMIT ?2)`, quotasBefore, sweepRows)
		if err != nil {
			return err
		}
		spent, err := t.changed(`DELETE FROM pawpaw_spent_tokens WHERE (day, nonce) IN
			(SELECT day, nonce FROM pawpaw_spent_tokens WHERE day < ?1 LIMIT ?2)`, spentBefore, sweepRows)
		done = quotas < sweepRows && spent < sweepRows
		return err
	})
	return done, err
}
