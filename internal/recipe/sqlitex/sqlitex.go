// Package sqlitex joins package value to SQLite, and turns the driver's panics into errors.
package sqlitex

import (
	"errors"
	"fmt"
	"net/url"
	"path/filepath"
	"strings"
	"unsafe"

	"github.com/ncruces/go-sqlite3"

	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
)

// Bind sets a statement's parameters in order.
func Bind(stmt *sqlite3.Stmt, values ...value.Value) error {
	for i, v := range values {
		var err error
		switch v.Kind() {
		case value.KindNull:
			err = stmt.BindNull(i + 1)
		case value.KindInt:
			err = stmt.BindInt64(i+1, v.Int())
		case value.KindReal:
			f, _ := v.Number()
			err = stmt.BindFloat(i+1, f)
		case value.KindText:
			err = stmt.BindText(i+1, v.Bytes())
		case value.KindBlob:
			err = stmt.BindBlob(i+1, Raw(v))
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// Raw returns a value's content without a copy, for SQLite to read.
func Raw(v value.Value) []byte {
	if v.Bytes() == "" {
		return []byte{} // nil would be NULL
	}
	return unsafe.Slice(unsafe.StringData(v.Bytes()), len(v.Bytes())) //nolint:gosec // nothing writes to it
}

// Column returns a column of the current row.
func Column(stmt *sqlite3.Stmt, i int) value.Value { return Borrow(stmt, i).Clone() }

// Borrow is Column without a copy. The value's text must not be read once the statement has moved on.
func Borrow(stmt *sqlite3.Stmt, i int) value.Value {
	switch stmt.ColumnType(i) {
	case sqlite3.INTEGER:
		return value.Int(stmt.ColumnInt64(i))
	case sqlite3.FLOAT:
		return value.Real(stmt.ColumnFloat(i))
	case sqlite3.TEXT:
		return value.Borrow(value.KindText, stmt.ColumnRawText(i))
	case sqlite3.BLOB:
		return value.Borrow(value.KindBlob, stmt.ColumnRawBlob(i))
	default:
		return value.Value{}
	}
}

// Each runs one statement and passes each row to visit, which may be nil and
// must not keep the slice.
func Each(conn *sqlite3.Conn, sql string, args []value.Value, visit func(row []value.Value) error) (err error) {
	stmt, _, err := conn.Prepare(sql)
	if err != nil {
		return err
	}
	defer func() {
		if closed := stmt.Close(); err == nil {
			err = closed
		}
	}()
	return Run(stmt, args, visit)
}

// Run is Each for a prepared statement. The caller resets it.
func Run(stmt *sqlite3.Stmt, args []value.Value, visit func(row []value.Value) error) error {
	if err := Bind(stmt, args...); err != nil {
		return err
	}
	row := make([]value.Value, stmt.ColumnCount())
	for stmt.Step() {
		for i := range row {
			row[i] = Column(stmt, i)
		}
		if visit != nil {
			if err := visit(row); err != nil {
				return err
			}
		}
	}
	return stmt.Err()
}

// ErrPanic wraps a panic of the driver, which is how it reports that it is out of memory.
var ErrPanic = errors.New("SQLite stopped")

// Recover turns a panic into an error, when deferred. The connection must then be closed.
func Recover(err *error) {
	if cause := recover(); cause != nil {
		*err = fmt.Errorf("%w: %v", ErrPanic, cause)
	}
}

// Close closes a connection in any state, and its statements.
func Close(conn *sqlite3.Conn) (err error) {
	defer Recover(&err)
	var open []*sqlite3.Stmt
	for stmt := range conn.Stmts() {
		open = append(open, stmt)
	}
	for _, stmt := range open {
		_ = closeStatement(stmt) // repeats the statement's last error
	}
	return conn.Close()
}

// closeStatement survives a statement that ran out of memory, whose Close panics
// again. Its connection must still be closed, or its heap is never unmapped.
func closeStatement(stmt *sqlite3.Stmt) (err error) {
	defer Recover(&err)
	return stmt.Close()
}

// Message returns SQLite's own words for an error.
func Message(err error) string {
	return strings.TrimPrefix(strings.TrimPrefix(err.Error(), "sqlite3: "), "SQL logic error: ")
}

// Offset returns where in sql an error lies, or -1.
func Offset(err error, sql string) int {
	if e, ok := errors.AsType[*sqlite3.Error](err); ok && e.SQL() != "" && strings.HasSuffix(sql, e.SQL()) {
		return len(sql) - len(e.SQL())
	}
	return -1
}

// URI returns the URI of a database file, whatever characters its path holds.
func URI(path string, params url.Values) string {
	// SQLite reads a plus sign as itself, not as a space.
	query := strings.ReplaceAll(params.Encode(), "+", "%20")
	return "file:" + (&url.URL{Path: filepath.ToSlash(filepath.Clean(path))}).EscapedPath() + "?" + query
}
