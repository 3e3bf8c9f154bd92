package store

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"database/sql"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/token"
)

// A tokenDay says where the spent tokens and quotas of one day of issue are. It is fixed
// when the day is first used, so adding a database moves no token.
type tokenDay struct {
	day uint32
	// databases is how many journal databases share the day. It is zero for the main database, or oldTables.
	databases int
	salt      []byte
	forgotten bool
}

// oldTables marks a day that nodes of the first release may have used.
const oldTables = -1

var errForgotten = errors.New("the day's tokens have been forgotten")

// hash returns a row's key, and the number of its database. The salt keeps a device from choosing either.
func (d tokenDay) hash(first, second []byte) (key int64, database int) {
	sum := sha256.Sum256(append(append(append(make([]byte, 0, 96), d.salt...), first...), second...))
	if d.databases > 0 {
		database = 1 + int(binary.BigEndian.Uint32(sum[8:])%uint32(d.databases))
	}
	return int64(binary.BigEndian.Uint64(sum[:])), database
}

// A kind is what a day's table holds for each key.
type kind string

const (
	// spent has a hash of the batch that a token paid for.
	spent kind = "spent"
	// issued has how many tokens a subject got.
	issued kind = "issued"
)

// table names the database too, so that a URL which comes to lead to another one finds no table.
func (d tokenDay) table(k kind, database int) string {
	return fmt.Sprintf("pawpaw_%s_%d_%d", k, d.day, database)
}

func (s *Store) tokenDay(ctx context.Context, day uint32) (tokenDay, error) {
	return s.days.get(fmt.Sprint(day), func() (tokenDay, error) {
		ctx := context.WithoutCancel(ctx) // others wait for the answer too
		d, err := s.readDay(ctx, day)
		if !errors.Is(err, ErrNotFound) {
			return d, err
		}
		// If that fails, as it does during a backup, the day goes to the old tables.
		_ = s.write(ctx, (*txn).closeOldTables)
		if err := s.write(ctx, func(t *txn) error { return t.placeDay(day) }); err != nil {
			return d, err
		}
		return s.readDay(ctx, day)
	})
}

func (s *Store) readDay(ctx context.Context, day uint32) (tokenDay, error) {
	return first(all(ctx, s, func(rows *sql.Rows) (tokenDay, error) {
		d := tokenDay{day: day}
		err := rows.Scan(&d.databases, &d.salt, &d.forgotten)
		return d, err
	}, `SELECT databases, salt, forgotten FROM pawpaw_token_days WHERE day = ?1`, day))
}

// closeOldTables gives each day after those in use its own tables, once no node of the first release is left.
func (t *txn) closeOldTables() error {
	due, err := t.changed(`UPDATE pawpaw_first_token_day SET day = 0 WHERE day IS NULL AND NOT EXISTS (SELECT 1 FROM pawpaw_nodes WHERE databases < 0)`)
	if err != nil || due == 0 {
		return err
	}
	if t.dialect == postgres {
		if err := errors.Join(t.waitLittle(), t.exec(`LOCK TABLE pawpaw_spent_tokens, pawpaw_token_quotas`)); err != nil {
			return err
		}
	}
	var firstDay int64
	err = t.row(`UPDATE pawpaw_first_token_day SET day = (SELECT coalesce(max(last) + 1, 0) FROM (
			SELECT max(day) AS last FROM pawpaw_spent_tokens UNION ALL SELECT max(day) FROM pawpaw_token_quotas UNION ALL SELECT max(day) FROM pawpaw_token_days
		) lasts) RETURNING day`).Scan(&firstDay)
	if err != nil || t.dialect != postgres {
		return err
	}
	// An old node that was only paused must not spend a token where no other node looks.
	const refuse = `ALTER TABLE %s ADD CONSTRAINT upgrade_this_node CHECK (day < %d) NOT VALID`
	return errors.Join(t.exec(fmt.Sprintf(refuse, "pawpaw_spent_tokens", firstDay)), t.exec(fmt.Sprintf(refuse, "pawpaw_token_quotas", firstDay)))
}

// waitLittle makes the transaction fail rather than queue behind a backup, which locks every table.
func (t *txn) waitLittle() error {
	if t.dialect != postgres {
		return nil
	}
	return t.exec(`SET LOCAL lock_timeout = 500`)
}

func (t *txn) placeDay(day uint32) error {
	// The update makes closeOldTables come wholly before this or after it.
	if err := t.exec(`UPDATE pawpaw_first_token_day SET day = day`); err != nil {
		return err
	}
	salt := make([]byte, 16)
	rand.Read(salt)
	return t.exec(`INSERT INTO pawpaw_token_days (day, databases, salt)
		VALUES (?1, (SELECT CASE WHEN day <= ?1 THEN `+usedDatabases+` ELSE -1 END FROM pawpaw_first_token_day), ?2) ON CONFLICT DO NOTHING`, int64(day), salt)
}

// inDayTable does some work on one of a day's tables, which it creates if need be.
func (s *Store) inDayTable(ctx context.Context, d tokenDay, k kind, database int, work func(db *Store, table string) error) error {
	if err := s.Reachable(database); err != nil {
		return err
	}
	table := d.table(k, database)
	_, err := s.dayTables.get(table, func() (struct{}, error) {
		return struct{}{}, s.createDayTable(context.WithoutCancel(ctx), d, k, database)
	})
	if err == nil {
		err = s.in(database, func(db *Store) error { return work(db, table) })
	}
	if err != nil && ctx.Err() == nil {
		// The table may have been dropped.
		s.dayTables.forget(table)
		s.days.forget(fmt.Sprint(d.day))
	}
	return err
}

func (s *Store) createDayTable(ctx context.Context, d tokenDay, k kind, database int) error {
	table := d.table(k, database)
	err := s.createIn(ctx, database, func(t *txn) error {
		var lost bool
		if err := t.row(`SELECT EXISTS (SELECT 1 FROM pawpaw_database_label WHERE first_day > ?1)`, d.day).Scan(&lost); err != nil {
			return err
		} else if lost && k == spent {
			return errForgotten
		}
		added, err := t.changed(`INSERT INTO pawpaw_day_tables (name, kind, day) VALUES (?1, ?2, ?3) ON CONFLICT DO NOTHING`, table, string(k), d.day)
		if err != nil || added == 0 {
			return err
		}
		return t.exec(t.dialect.migrations.Replace(`CREATE TABLE ` + table + ` (hash BIGINT PRIMARY KEY, value BIGINT NOT NULL) WITHOUT ROWID`))
	})
	if err != nil {
		return err
	}
	// A day is marked before its tables are dropped. So if this one has taken a dropped one's place, the mark shows now.
	current, err := s.readDay(ctx, d.day)
	if err == nil && (current.forgotten || string(current.salt) != string(d.salt)) {
		return errForgotten
	}
	return err
}

// ForgetTokens deletes some of the quotas and spent tokens that are no longer needed. TendJournals does so in journal databases.
func (s *Store) ForgetTokens(ctx context.Context, now time.Time) (done bool, err error) {
	// marks is how many days stay marked as forgotten, for nodes whose clocks are behind.
	const marks = 60
	today := max(token.Day(now), token.Lifetime)
	err = s.write(ctx, func(t *txn) (err error) {
		if done, err = t.sweepOldTables(today); err != nil {
			return err
		}
		// A day stays for one more than its tokens live, for nodes whose clocks are a little behind. Only days
		// in use are counted, so a clock that jumps ahead adds one, and cannot end the tokens that devices hold.
		return errors.Join(
			t.exec(`UPDATE pawpaw_token_days SET forgotten = TRUE WHERE NOT forgotten
				AND day < (SELECT day FROM pawpaw_token_days WHERE day <= ?1 ORDER BY day DESC LIMIT 1 OFFSET ?2)`, today, token.Lifetime),
			t.exec(`DELETE FROM pawpaw_token_days WHERE forgotten AND day NOT IN (SELECT day FROM pawpaw_token_days ORDER BY day DESC LIMIT ?1)`, marks))
	})
	if err != nil {
		return false, err
	}
	return done, s.dropDays(ctx, s, now)
}

// dropDays drops a database's tables of forgotten days, and of quotas from before yesterday.
func (s *Store) dropDays(ctx context.Context, db *Store, now time.Time) error {
	type dayTable struct {
		name string
		kind kind
		day  uint32
	}
	tables, err := all(ctx, db, func(rows *sql.Rows) (t dayTable, err error) {
		err = rows.Scan(&t.name, &t.kind, &t.day)
		return t, err
	}, `SELECT name, kind, day FROM pawpaw_day_tables WHERE day < ?1`, int64(token.Day(now))-1)
	if err != nil || len(tables) == 0 {
		return err
	}
	live, err := all(ctx, s, scanOne[uint32], `SELECT day FROM pawpaw_token_days WHERE NOT forgotten`)
	for _, table := range tables {
		if err != nil || table.kind == spent && slices.Contains(live, table.day) {
			continue
		}
		err = db.write(ctx, func(t *txn) error {
			return errors.Join(t.waitLittle(), t.exec(`DELETE FROM pawpaw_day_tables WHERE name = ?1`, table.name), t.exec(`DROP TABLE IF EXISTS `+table.name))
		})
	}
	if codeOf(err) == lockNotAvailable {
		return nil // a backup is under way, and the next sweep will do
	}
	return err
}
