package store

import (
	"context"
	"errors"
	"math"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/token"
)

// FillSpentTokens stores about n made-up spent tokens in a new store, for a benchmark. They are
// spread evenly over the days that are live at a time, and over the databases. It reports each lot to added.
func (s *Store) FillSpentTokens(ctx context.Context, now time.Time, n int64, added func(int)) error {
	const lot = 50_000
	for age := range uint32(token.Lifetime) {
		d, err := s.tokenDay(ctx, token.Day(now)-age)
		if err != nil {
			return err
		}
		tables := int64(token.Lifetime * max(d.databases, 1))
		rows := (n + tables - 1) / tables
		for database := min(d.databases, 1); database <= d.databases; database++ {
			for from := int64(0); from < rows && err == nil; from += lot {
				to := min(from+lot, rows)
				err = s.inDayTable(ctx, d, spent, database, func(db *Store, table string) error {
					// The hashes cover their whole range, so that real ones fall all over the index. In order, they are quick to add.
					return db.write(ctx, func(t *txn) error {
						return t.exec(`WITH RECURSIVE n (i) AS (SELECT CAST(?1 AS BIGINT) UNION ALL SELECT i + 1 FROM n WHERE i + 1 < ?2)
							INSERT INTO `+table+` (hash, value) SELECT i * ?3 * 2, i * ?3 FROM n`, from-rows/2, to-rows/2, math.MaxInt64/(rows+1))
					})
				})
				added(int(to - from))
			}
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// Size returns the bytes that one database's tables and indexes take, and how many of those are for tokens.
// SQLite does not tell the second.
func (s *Store) Size(ctx context.Context) (whole, tokens int64, err error) {
	if !s.Shared() {
		whole, err = one[int64](ctx, s, `SELECT (page_count - freelist_count) * page_size FROM pragma_page_count, pragma_freelist_count, pragma_page_size`)
		return whole, 0, err
	}
	const sum = `SELECT CAST(coalesce(sum(pg_total_relation_size(oid)), 0) AS BIGINT) FROM pg_class
		WHERE relkind = 'r' AND relnamespace = to_regnamespace(quote_ident(current_schema()))`
	whole, err = one[int64](ctx, s, sum)
	tokens, tokensErr := one[int64](ctx, s, sum+` AND relname IN (SELECT name FROM pawpaw_day_tables WHERE kind = ?1)`, string(spent))
	return whole, tokens, errors.Join(err, tokensErr)
}
