package sandbox

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/ncruces/go-sqlite3"

	"github.com/pawpaw-fa/pawpaw/internal/schema"
	"github.com/pawpaw-fa/pawpaw/internal/sqlitex"
	"github.com/pawpaw-fa/pawpaw/internal/value"
)

// MaxValueBytes bounds a row, and any text or blob that the SQL makes.
const MaxValueBytes = 64 << 10

// maxProgram bounds the compiled SQL. SQLite looks for an interrupt only at the
// end of a loop, so this also bounds the work between two looks.
const maxProgram = 25_000

// database is one in-memory connection. Rows are added inside a transaction that is never committed.
type database struct {
	conn       *sqlite3.Conn
	plain      plain
	tables     []*table
	statements map[string]*statement
	// guarded is set while the analyst's SQL is compiled or run.
	guarded bool
	refusal string
}

type table struct {
	schema.Table
	rootPage int64
	insert   *sqlite3.Stmt
	loaded   bool
}

func open(tables []schema.Table, memory int64) (_ *database, err error) {
	db := &database{statements: map[string]*statement{}}
	defer func() {
		if err != nil {
			db.close()
		}
	}()
	defer sqlitex.Recover(&err)
	if db.conn, err = sqlite3.OpenContext(sqlite3.WithMaxMemory(context.Background(), memory), ":memory:"); err != nil {
		return nil, err
	}
	// Without temp_store, a large sort would write rows to an unencrypted file.
	if err := db.conn.Exec("PRAGMA temp_store = memory;" + schema.SQL(tables...)); err != nil {
		return nil, err
	}
	if err := errors.Join(db.restrict(), db.conn.SetAuthorizer(db.authorize)); err != nil {
		return nil, err
	}
	for _, t := range tables {
		if err := db.addTable(t); err != nil {
			return nil, err
		}
	}
	db.conn.Limit(sqlite3.LIMIT_LENGTH, MaxValueBytes)
	db.conn.Limit(sqlite3.LIMIT_VDBE_OP, maxProgram)
	db.conn.Limit(sqlite3.LIMIT_ATTACHED, 0)
	return db, db.conn.Exec("BEGIN")
}

func (db *database) addTable(described schema.Table) (err error) {
	t := &table{Table: described}
	db.tables = append(db.tables, t)
	marks := strings.TrimSuffix(strings.Repeat("?,", len(t.Columns)), ",")
	if t.insert, _, err = db.conn.Prepare(fmt.Sprintf("INSERT INTO %s VALUES (%s)", sqlite3.QuoteIdentifier(t.Name), marks)); err != nil {
		return err
	}
	const rootPage = "SELECT rootpage FROM sqlite_schema WHERE name = ?"
	return sqlitex.Each(db.conn, rootPage, []value.Value{value.Text(t.Name)}, func(row []value.Value) error {
		t.rootPage = row[0].Int()
		return nil
	})
}

func (db *database) close() {
	for _, conn := range []*sqlite3.Conn{db.conn, db.plain.conn} {
		if conn != nil {
			_ = sqlitex.Close(conn) // there is nothing to lose in a copy
		}
	}
}

func (db *database) empty() (err error) {
	defer sqlitex.Recover(&err)
	for _, t := range db.tables {
		t.loaded = false
	}
	return db.conn.Exec("ROLLBACK; BEGIN")
}

func (db *database) load(ctx context.Context, tables []*table, source Source) (err error) {
	defer sqlitex.Recover(&err)
	for _, t := range tables {
		if t.loaded || source == nil {
			continue
		}
		t.loaded = true
		err := source(ctx, t.Table, func(row []value.Value) error {
			if err := errors.Join(ctx.Err(), sqlitex.Bind(t.insert, row...)); err != nil {
				return err
			}
			return t.insert.Exec()
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func (db *database) run(ctx context.Context, s *statement, columns []int, limits Limits) (rows [][]value.Value, err error) {
	defer sqlitex.Recover(&err)
	db.guarded = true
	db.conn.SetInterrupt(ctx)
	const rowOverhead, valueOverhead = 24, 32
	left := limits.Memory
	for s.stmt.Step() {
		if len(rows) == limits.Rows {
			return nil, ErrRows
		}
		row := make([]value.Value, len(columns))
		left -= rowOverhead
		for i, column := range columns {
			row[i] = sqlitex.Column(s.stmt, column)
			left -= valueOverhead + int64(len(row[i].Bytes()))
		}
		if left < 0 {
			return nil, ErrMemory
		}
		rows = append(rows, row)
	}
	if err := s.stmt.Err(); err != nil {
		return nil, err
	}
	// After a failure the database is closed, so only success needs to undo the set-up.
	db.conn.SetInterrupt(context.Background())
	db.guarded = false
	return rows, s.stmt.Reset()
}
