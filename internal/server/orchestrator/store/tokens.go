package store

import (
	"bytes"
	"context"
	"errors"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/token"
)

// TakeQuota counts n more tokens against a subject's day, unless that would pass the quota.
func (s *Store) TakeQuota(ctx context.Context, day uint32, subject []byte, n, quota int) (taken bool, err error) {
	if n > quota {
		return false, nil
	}
	d, err := s.tokenDay(ctx, day)
	if err != nil {
		return false, err
	}
	take := func(db *Store, query string, args ...any) error {
		return db.writeOften(ctx, func(t *txn) error {
			changed, err := t.changed(query, args...)
			taken = changed > 0
			return err
		})
	}
	if d.databases == oldTables {
		err = take(s, `INSERT INTO pawpaw_token_quotas AS q (day, subject, issued) VALUES (?1, ?2, ?3)
			ON CONFLICT (day, subject) DO UPDATE SET issued = q.issued + ?3 WHERE q.issued + ?3 <= ?4`, day, subject, n, quota)
		return taken, err
	}
	key, database := d.hash(subject, nil)
	err = s.inDayTable(ctx, d, issued, database, func(db *Store, table string) error {
		return take(db, `INSERT INTO `+table+` AS q (hash, value) VALUES (?1, ?2)
			ON CONFLICT (hash) DO UPDATE SET value = q.value + ?2 WHERE q.value + ?2 <= ?3`, key, n, quota)
	})
	return taken, err
}

// SpendToken ties a token to the digest of a batch. It fails to if the token is tied to another, or its day
// has been forgotten. The same batch succeeds again, so its reports need not be stored in the same transaction.
//
// A row is two salted hashes of 64 bits. Among a billion tokens of a day in one database, a new one is
// taken for spent once in 18 billion times, and its device then gets new tokens.
func (s *Store) SpendToken(ctx context.Context, day uint32, nonce, batch []byte) (tied bool, err error) {
	d, err := s.tokenDay(ctx, day)
	if err != nil {
		return false, err
	} else if d.databases == oldTables {
		return s.spendInOldTable(ctx, day, nonce, batch)
	} else if d.forgotten {
		return false, nil
	}
	key, database := d.hash(nonce, nil)
	value, _ := d.hash(nonce, batch)
	err = s.inDayTable(ctx, d, spent, database, func(db *Store, table string) error {
		return db.writeOften(ctx, func(t *txn) error { return t.spend(table, spend{key, value, &tied, t.change}) })
	})
	if errors.Is(err, errForgotten) {
		return false, nil
	}
	return tied && err == nil, err
}

func (s *Store) spendInOldTable(ctx context.Context, day uint32, nonce, batch []byte) (tied bool, err error) {
	err = s.writeOften(ctx, func(t *txn) error {
		changed, err := t.changed(`INSERT INTO pawpaw_spent_tokens (day, nonce, batch) VALUES (?1, ?2, ?3) ON CONFLICT DO NOTHING`, day, nonce, batch)
		if tied = changed > 0; err != nil || tied {
			return err
		}
		var earlier []byte
		err = t.row(`SELECT batch FROM pawpaw_spent_tokens WHERE day = ?1 AND nonce = ?2`, day, nonce).Scan(&earlier)
		tied = bytes.Equal(earlier, batch)
		return err
	})
	return tied, err
}

// sweepRows bounds the rows that one statement deletes, so that no write waits long behind it.
const sweepRows = 10_000

// sweepOldTables leaves a day's margin, which keeps a token spent if the clock steps back.
func (t *txn) sweepOldTables(today uint32) (done bool, err error) {
	quotas, err := t.changed(`DELETE FROM pawpaw_token_quotas WHERE (day, subject) IN
		(SELECT day, subject FROM pawpaw_token_quotas WHERE day < ?1 LIMIT ?2)`, today-1, sweepRows)
	if err != nil {
		return false, err
	}
	tokens, err := t.changed(`DELETE FROM pawpaw_spent_tokens WHERE (day, nonce) IN
		(SELECT day, nonce FROM pawpaw_spent_tokens WHERE day < ?1 LIMIT ?2)`, today-token.Lifetime, sweepRows)
	return quotas < sweepRows && tokens < sweepRows, err
}
