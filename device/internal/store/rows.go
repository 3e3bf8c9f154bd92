package store

import (
	"cmp"
	"context"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/client/budget"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/schema"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
)

// MaxRetention is the longest that any row is kept, whatever the app asks for.
const MaxRetention = budget.MaxRetention

// All tables share one table of records. A record names the layout that it was
// written with, so the app's schema can change without touching stored rows.
var rowsFormat = format{
	purpose: "rows",
	// A power cut may lose the last rows, and cannot damage the file.
	pragmas: "PRAGMA journal_mode = wal; PRAGMA synchronous = normal; PRAGMA wal_autocheckpoint = 128; PRAGMA journal_size_limit = 1048576; PRAGMA cache_size = -512",
	migrations: []string{`
		CREATE TABLE layouts (id INTEGER PRIMARY KEY, name TEXT NOT NULL, width INTEGER NOT NULL, columns BLOB NOT NULL, UNIQUE (name, columns));
		CREATE TABLE records (id INTEGER PRIMARY KEY, layout INTEGER NOT NULL, at INTEGER NOT NULL, data BLOB NOT NULL);
		CREATE TABLE facts (steady INTEGER NOT NULL, wall INTEGER NOT NULL, expired INTEGER NOT NULL, answers INTEGER NOT NULL);
		INSERT INTO facts VALUES (0, 0, 0, 0)`, `
		-- The records that are stamped from since until just before until have ids from first to last. So the time to
		-- read a window does not grow with the other days' rows, and there is no index for an upgrade to build.
		-- Version 1's records are one extent. Its spare is the pages that this migration adds, which evict no row.
		CREATE TEMP TABLE before AS SELECT page_count - freelist_count AS pages FROM pragma_page_count, pragma_freelist_count;
		CREATE TABLE extents (since INTEGER PRIMARY KEY, until INTEGER NOT NULL, first INTEGER NOT NULL, last INTEGER NOT NULL, spare INTEGER NOT NULL DEFAULT 0);
		-- A record's at is now by the device's clock, and at + lead is the steady time that it ages by.
		ALTER TABLE records ADD lead INTEGER NOT NULL DEFAULT 0;
		UPDATE records SET lead = (SELECT steady - wall FROM facts), at = at - (SELECT steady - wall FROM facts)
			WHERE id > (SELECT iif(steady = wall, 1 << 62, -1) FROM facts);
		ALTER TABLE facts ADD held_steady INTEGER NOT NULL DEFAULT 0;
		ALTER TABLE facts ADD held_wall INTEGER NOT NULL DEFAULT 0;
		ALTER TABLE facts ADD landed INTEGER NOT NULL DEFAULT 0;
		ALTER TABLE facts ADD charged TEXT NOT NULL DEFAULT '[]';
		ALTER TABLE facts ADD recall INTEGER NOT NULL DEFAULT 0;
		CREATE TABLE answered (hash INTEGER PRIMARY KEY);
		INSERT INTO extents SELECT -(1 << 62), 1 << 62, 0, id, page_count - freelist_count - pages
			FROM (SELECT max(id) AS id FROM records), before, pragma_page_count, pragma_freelist_count WHERE id IS NOT NULL;
		DROP TABLE before`,
	},
}

// RowsConfig says what to keep.
type RowsConfig struct {
	// Retention is by folded table name. A table that is not in it has MaxRetention.
	Retention map[string]time.Duration
	MaxBytes  int64
	Now       func() time.Time
}

// Rows is what the app has recorded.
type Rows struct {
	*vault
	config RowsConfig
}

func openRows(ctx context.Context, path string, o opening, config RowsConfig) (*Rows, error) {
	v, err := openVault(ctx, path, o, rowsFormat)
	if err != nil {
		return nil, err
	}
	return &Rows{vault: v, config: config}, nil
}

// retention is in milliseconds, as all stored times are.
func (r *Rows) retention(foldedTable string) int64 {
	if d, ok := r.config.Retention[foldedTable]; ok {
		return min(d, MaxRetention).Milliseconds()
	}
	return MaxRetention.Milliseconds()
}

// A Record is a row to be stored.
type Record struct {
	// Values has one for each of the table's columns.
	Values []value.Value
	// At is by the device's clock. Zero, or a time to come, means now.
	At time.Time
}

// Append stores all of the records or none. It skips those already past their retention.
func (r *Rows) Append(ctx context.Context, table schema.Table, records []Record) error {
	name := schema.Fold(table.Name)
	return r.write(ctx, func() error {
		clock, err := r.tick()
		if err != nil {
			return err
		}
		layout, err := r.layout(table)
		if err != nil {
			return err
		}
		var data []byte
		var unchecked int
		days := map[budget.Span]ids{}
		for _, record := range records {
			at, lead := clock.wall, clock.steady-clock.wall
			if !record.At.IsZero() {
				at = min(at, record.At.UnixMilli())
			}
			if at+lead <= clock.steady-r.retention(name) {
				continue
			}
			data = data[:0]
			for _, v := range record.Values {
				data = v.Append(data)
			}
			if err := r.exec("INSERT INTO records (layout, at, lead, data) VALUES (?, ?, ?, ?)", value.Int(layout), value.Int(at), value.Int(lead), value.Blob(data)); err != nil {
				return err
			}
			id, day := r.conn.LastInsertRowID(), budget.Span{Start: at, End: at + 1}.Days()
			days[day] = ids{min(cmp.Or(days[day].first, id), id), max(days[day].last, id)}
			if unchecked += recordOverhead + len(data); unchecked > trimStep {
				if unchecked, err = 0, r.trim(); err != nil {
					return err
				}
			}
		}
		if err := r.extend(days); err != nil {
			return err
		}
		if clock.expiryDue() {
			if err := r.expire(clock); err != nil {
				return err
			}
		}
		return r.trim()
	})
}

// ids is the first and last of some records'.
type ids struct{ first, last int64 }

// extend makes the extents of some days cover their new records.
func (r *Rows) extend(days map[budget.Span]ids) error {
	const extend = "INSERT INTO extents (since, until, first, last) VALUES (?, ?, ?3, ?4) ON CONFLICT DO UPDATE SET first = min(first, ?3), last = max(last, ?4)"
	for day, added := range days {
		if err := r.exec(extend, value.Int(day.Start), value.Int(day.End), value.Int(added.first), value.Int(added.last)); err != nil {
			return err
		}
	}
	return nil
}

func (r *Rows) layout(table schema.Table) (int64, error) {
	var columns []byte
	for _, c := range table.Columns {
		columns = value.Text(schema.Fold(c.Name)).Append(columns)
	}
	name := value.Text(schema.Fold(table.Name))
	id, err := r.number("SELECT id FROM layouts WHERE name = ? AND columns = ?", name, value.Blob(columns))
	if err != nil || id != 0 {
		return id, err
	}
	err = r.exec("INSERT INTO layouts (name, width, columns) VALUES (?, ?, ?)", name, value.Int(int64(len(table.Columns))), value.Blob(columns))
	return r.conn.LastInsertRowID(), err
}
