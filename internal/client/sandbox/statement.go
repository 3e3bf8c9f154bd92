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
)

// MaxSQLBytes bounds a query's SQL.
const MaxSQLBytes = 64 << 10

const (
	onlySelect   = "the SQL must be one read-only SELECT"
	systemTables = "the SQL may not read system tables"
)

// Column is a result column.
type Column struct {
	Name string
	// Type is empty unless the column comes straight from a table.
	Type schema.Type
}

// Error is a fault in the SQL itself.
type Error struct {
	Message string
	// Offset is the byte at which the fault lies, or -1.
	Offset int
}

func (e *Error) Error() string { return e.Message }

type statement struct {
	stmt    *sqlite3.Stmt
	columns []Column
	tables  []*table
	// operations is the length of the compiled program.
	operations int
}

func (db *database) prepare(ctx context.Context, written string) (_ *statement, err error) {
	if len(written) > MaxSQLBytes {
		return nil, &Error{fmt.Sprintf("the SQL has %d bytes, over the limit of %d", len(written), MaxSQLBytes), -1}
	}
	sql := composed(written)
	if at := strings.IndexByte(sql, 0); at >= 0 {
		return nil, &Error{"the SQL holds a NUL byte", at}
	}
	defer sqlitex.Recover(&err)
	db.guarded, db.refusal = true, ""
	db.conn.SetInterrupt(ctx)
	defer func() {
		db.guarded = false
		db.conn.SetInterrupt(context.Background())
	}()

	stmt, tail, err := db.compile(sql)
	switch {
	case err != nil && db.refusal != "":
		return nil, &Error{db.refusal, sqlitex.Offset(err, sql)}
	case errors.Is(err, sqlite3.NOMEM):
		return nil, ErrMemory
	case err != nil:
		return nil, &Error{sqlitex.Message(err), sqlitex.Offset(err, sql)}
	case stmt == nil:
		return nil, &Error{"the SQL is empty", -1}
	}
	s := &statement{stmt: stmt}
	if err := db.inspect(s, sql, tail); err != nil {
		return nil, errors.Join(err, stmt.Close())
	}
	db.remember(written, s)
	return s, nil
}

// remember keeps a few statements: a fleet runs the same ones on every device.
func (db *database) remember(sql string, s *statement) {
	const most = 16
	for old, evicted := range db.statements {
		if len(db.statements) < most {
			break
		}
		_ = evicted.stmt.Close() // it has been reset, so it has no error to repeat
		delete(db.statements, old)
	}
	db.statements[sql] = s
}

func (db *database) inspect(s *statement, sql, tail string) error {
	// Comments and semicolons may follow the statement. They compile to nothing.
	if next, _, err := db.conn.Prepare(tail); next != nil || err != nil {
		at := len(sql) - len(strings.TrimLeft(tail, " \t\r\n"))
		return errors.Join(&Error{onlySelect + ", but a second statement follows", at}, next.Close())
	}
	if !s.stmt.ReadOnly() || s.stmt.ColumnCount() == 0 {
		return &Error{onlySelect, -1}
	}
	if s.stmt.BindCount() > 0 {
		return &Error{"the SQL has a parameter, which nothing would fill", -1}
	}
	for i := range s.stmt.ColumnCount() {
		s.columns = append(s.columns, Column{Name: s.stmt.ColumnName(i), Type: schema.Type(s.stmt.ColumnDeclType(i))})
	}
	return db.findTables(s, sql)
}

// findTables reads them from the compiled program. The authorizer would miss one
// that appears only in a USING or NATURAL join.
func (db *database) findTables(s *statement, sql string) error {
	const opcode, rootPage = 1, 3
	program, _, err := db.conn.Prepare("EXPLAIN " + strings.TrimLeft(sql, "; \t\r\n"))
	if err != nil {
		return &Error{onlySelect, -1}
	}
	for ; program.Step(); s.operations++ {
		if string(program.ColumnRawText(opcode)) != "OpenRead" {
			continue
		}
		i := slices.IndexFunc(db.tables, func(t *table) bool { return t.rootPage == program.ColumnInt64(rootPage) })
		if i < 0 {
			return errors.Join(&Error{systemTables, -1}, program.Close())
		}
		s.tables = append(s.tables, db.tables[i])
	}
	return errors.Join(program.Err(), program.Close())
}

// authorize allows what a SELECT needs, and nothing else.
func (db *database) authorize(action sqlite3.AuthorizerActionCode, subject, function, _, _ string) sqlite3.AuthorizerReturnCode {
	if !db.guarded {
		return sqlite3.AUTH_OK
	}
	switch action {
	case sqlite3.AUTH_SELECT, sqlite3.AUTH_RECURSIVE:
		return sqlite3.AUTH_OK
	case sqlite3.AUTH_FUNCTION:
		if slices.Contains(functions, schema.Fold(function)) {
			return sqlite3.AUTH_OK
		}
		db.refusal = "the SQL may not call " + function
	case sqlite3.AUTH_READ:
		if name := schema.Fold(subject); !strings.HasPrefix(name, "sqlite_") && !strings.HasPrefix(name, "pragma_") {
			return sqlite3.AUTH_OK
		}
		db.refusal = systemTables
	default:
		db.refusal = onlySelect
	}
	return sqlite3.AUTH_DENY
}

// Names returns the names of columns.
func Names(columns []Column) []string {
	names := make([]string, len(columns))
	for i, c := range columns {
		names[i] = c.Name
	}
	return names
}
