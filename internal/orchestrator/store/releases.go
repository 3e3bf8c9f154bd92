package store

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/ncruces/go-sqlite3"

	"github.com/pawpaw-fa/pawpaw/internal/plan"
	"github.com/pawpaw-fa/pawpaw/internal/schema"
	"github.com/pawpaw-fa/pawpaw/internal/value"
)

// SetSealed stores a release that is yet to be opened. Nil discards it.
func (s *Store) SetSealed(ctx context.Context, id plan.RunID, sealed []byte) error {
	return s.write(ctx, func(t *txn) error { return t.setSealed(id, sealed) })
}

func (t *txn) setSealed(id plan.RunID, sealed []byte) error {
	return t.exec(`UPDATE pawpaw_run_plans SET sealed = ?2 WHERE run = ?1`, id[:], sealed)
}

// Sealed returns the release that is yet to be opened. It is empty if there is none.
func (s *Store) Sealed(ctx context.Context, id plan.RunID) (sealed []byte, err error) {
	err = s.db.QueryRowContext(ctx, `SELECT sealed FROM pawpaw_run_plans WHERE run = ?1`, id[:]).Scan(&sealed)
	return sealed, err
}

// Release is an opened release.
type Release struct {
	Run       plan.RunID
	Number    uint32
	Last      bool
	Histogram []byte
	Published time.Time
	// Next is when the next release is due, or zero.
	Next time.Time
	// Rows are added to the output table.
	Table string
	Rows  [][]value.Value
}

// Publish stores a release and its rows at once. The last one closes the run.
func (s *Store) Publish(ctx context.Context, r Release) error {
	return s.writeRuns(ctx, func(t *txn) error {
		err := errors.Join(
			t.exec(`INSERT INTO pawpaw_releases (run, number, published, histogram) VALUES (?1, ?2, ?3, ?4)`, r.Run[:], r.Number, toMillis(r.Published), r.Histogram),
			t.exec(`UPDATE pawpaw_runs SET releases = ?2, next_release = ?3 WHERE id = ?1`, r.Run[:], r.Number, toMillis(r.Next)),
			t.setSealed(r.Run, nil),
			t.addOutput(r.Table, r.Rows))
		if err != nil || !r.Last {
			return err
		}
		return t.endRun(r.Run, Closed)
	})
}

// Histogram returns a published release.
func (s *Store) Histogram(ctx context.Context, id plan.RunID, number uint32) (histogram []byte, err error) {
	err = s.db.QueryRowContext(ctx, `SELECT histogram FROM pawpaw_releases WHERE run = ?1 AND number = ?2`, id[:], number).Scan(&histogram)
	if errors.Is(err, sql.ErrNoRows) {
		return nil, ErrNotFound
	}
	return histogram, err
}

func (t *txn) createOutput(table string, columns []schema.Column) error {
	var exists bool
	if err := t.row(`SELECT EXISTS (SELECT 1 FROM sqlite_schema WHERE name = ?1 COLLATE NOCASE)`, table).Scan(&exists); err != nil {
		return err
	} else if exists {
		return ErrTableTaken
	}
	return t.exec(strings.TrimSpace(schema.SQL(schema.Table{Name: table, Columns: columns})))
}

func (t *txn) addOutput(table string, rows [][]value.Value) error {
	if len(rows) == 0 {
		return nil
	}
	insert := fmt.Sprintf("INSERT INTO %s VALUES (?%s)", sqlite3.QuoteIdentifier(table), strings.Repeat(", ?", len(rows[0])-1))
	args := make([]any, len(rows[0]))
	for _, row := range rows {
		for i, v := range row {
			args[i] = driverValue(v)
		}
		if err := t.exec(insert, args...); err != nil {
			return fmt.Errorf("writing the output table %s: %w", table, err)
		}
	}
	return nil
}

func driverValue(v value.Value) any {
	switch v.Kind() {
	case value.KindInt:
		return v.Int()
	case value.KindReal:
		f, _ := v.Number()
		return f
	case value.KindText:
		return v.Bytes()
	case value.KindBlob:
		return []byte(v.Bytes())
	default:
		return nil
	}
}
