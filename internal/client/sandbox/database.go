package sandbox

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/ncruces/go-sqlite3"

	"github.com/pawpaw-fa/pawpaw/internal/recipe/schema"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/sqlitex"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
)

// MaxValueBytes bounds a row, and any text or blob that the SQL makes.
const MaxValueBytes = 64 << 10

// database is one in-memory connection. Rows are added inside a transaction that is never committed.
type database struct {
	conn   *sqlite3.Conn
	memory int64
	// newFor is the SQL that the database was opened for, until it has done more than compile that.
	newFor     string
	clock      clock
	plain      plain
	tables     []*table
	statements map[string]*statement
	// waiting has the values that loadTable has yet to insert.
	waiting []value.Value
	// arguments are those of the function that is being called.
	arguments []value.Value
	// guarded is set while the analyst's SQL is compiled or run.
	guarded bool
	refusal string
}

type table struct {
	schema.Table
	rootPage int64
	// insert adds one row, and insertMany, which is prepared when first needed, adds many.
	insert, insertMany *sqlite3.Stmt
	loaded             bool
}

func open(tables []schema.Table, share shares) (_ *database, err error) {
	db := &database{memory: share.sqlite, plain: plain{memory: share.plain}, statements: map[string]*statement{}}
	defer func() {
		if err != nil {
			db.close()
		}
	}()
	defer sqlitex.Recover(&err)
	if db.conn, err = sqlite3.OpenContext(sqlite3.WithMaxMemory(context.Background(), db.memory), ":memory:"); err != nil {
		return nil, err
	}
	// A primary key would refuse two rows with one id, which the store accepts.
	bare := make([]schema.Table, len(tables))
	for i, t := range tables {
		bare[i] = t.Bare()
	}
	// Without temp_store, a large sort would write rows to an unencrypted file.
	if err := db.conn.Exec("PRAGMA temp_store = memory;" + schema.SQL(bare...)); err != nil {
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
	db.conn.Limit(sqlite3.LIMIT_FUNCTION_ARG, fewArguments)
	db.conn.Limit(sqlite3.LIMIT_ATTACHED, 0)
	return db, db.conn.Exec("BEGIN")
}

func (db *database) addTable(described schema.Table) (err error) {
	t := &table{Table: described}
	db.tables = append(db.tables, t)
	if t.insert, err = db.prepareInsert(t, 1); err != nil {
		return err
	}
	const rootPage = "SELECT rootpage FROM sqlite_schema WHERE name = ?"
	return sqlitex.Each(db.conn, rootPage, []value.Value{value.Text(t.Name)}, func(row []value.Value) error {
		t.rootPage = row[0].Int()
		return nil
	})
}

func (db *database) prepareInsert(t *table, rows int) (*sqlite3.Stmt, error) {
	row := "(?" + strings.Repeat(",?", len(t.Columns)-1) + ")"
	stmt, _, err := db.conn.Prepare(fmt.Sprintf("INSERT INTO %s VALUES %s", sqlite3.QuoteIdentifier(t.Name), row+strings.Repeat(","+row, rows-1)))
	return stmt, err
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
		if err := db.loadTable(ctx, t, source); err != nil {
			return err
		}
	}
	return nil
}

// loadTable inserts many rows with each statement.
func (db *database) loadTable(ctx context.Context, t *table, source Source) error {
	const valuesAtOnce = 64
	width := len(t.Columns)
	many := max(1, valuesAtOnce/width)
	insert := func(stmt *sqlite3.Stmt, values []value.Value) error {
		if err := errors.Join(ctx.Err(), sqlitex.Bind(stmt, values...)); err != nil {
			return err
		}
		return stmt.Exec()
	}
	db.waiting = db.waiting[:0]
	in := newIntake(t.Table)
	err := source(ctx, t.Table, func(row []value.Value) (err error) {
		db.waiting = append(db.waiting, row...)
		if in.take(db.waiting[len(db.waiting)-width:]); len(db.waiting) < many*width {
			return nil
		}
		if t.insertMany == nil {
			if t.insertMany, err = db.prepareInsert(t, many); err != nil {
				return err
			}
		}
		err, db.waiting = insert(t.insertMany, db.waiting), db.waiting[:0]
		return err
	})
	for row := range slices.Chunk(db.waiting, width) {
		if err == nil {
			err = insert(t.insert, row)
		}
	}
	return err
}

// run stops with ErrMemory once the sink holds more than room.
func (db *database) run(ctx context.Context, s *statement, columns []int, mostRows int, room int64, sink Sink) (err error) {
	defer sqlitex.Recover(&err)
	db.guarded = true
	db.conn.SetInterrupt(ctx)
	db.conn.Limit(sqlite3.LIMIT_LENGTH, longestValue(s.operations))
	row := make([]value.Value, len(columns))
	for rows := 0; s.stmt.Step(); rows++ {
		if rows == mostRows {
			return ErrRows
		}
		for i, column := range columns {
			row[i] = sqlitex.Borrow(s.stmt, column)
		}
		if sink.Add(row); sink.Held() > room {
			return ErrMemory
		}
	}
	if err := s.stmt.Err(); err != nil {
		return err
	}
	// After a failure the database is closed, so only success needs to undo the set-up.
	db.conn.SetInterrupt(context.Background())
	db.conn.Limit(sqlite3.LIMIT_LENGTH, MaxValueBytes)
	db.guarded = false
	return s.stmt.Reset()
}
