package store

import (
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
		-- A record's at is now by the device's clock, and at + lead is the steady time that it ages by.
		ALTER TABLE records ADD lead INTEGER NOT NULL DEFAULT 0;
		UPDATE records SET lead = (SELECT steady - wall FROM facts), at = at - (SELECT steady - wall FROM facts)
			WHERE id > (SELECT iif(steady = wall, 1 << 62, -1) FROM facts);
		ALTER TABLE facts ADD held_steady INTEGER NOT NULL DEFAULT 0;
		ALTER TABLE facts ADD held_wall INTEGER NOT NULL DEFAULT 0;
		ALTER TABLE facts ADD landed INTEGER NOT NULL DEFAULT 0;
		ALTER TABLE facts ADD horizon INTEGER NOT NULL DEFAULT 0;
		ALTER TABLE facts ADD recall INTEGER NOT NULL DEFAULT 0;
		CREATE TABLE answered (hash INTEGER PRIMARY KEY)`,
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
			if unchecked += recordOverhead + len(data); unchecked > trimStep {
				if unchecked, err = 0, r.trim(); err != nil {
					return err
				}
			}
		}
		if clock.expiryDue() {
			if err := r.expire(clock); err != nil {
				return err
			}
		}
		return r.trim()
	})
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
