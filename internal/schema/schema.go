// Package schema describes the tables that devices hold.
package schema

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/ncruces/go-sqlite3"

	"github.com/pawpaw-fa/pawpaw/internal/hint"
	"github.com/pawpaw-fa/pawpaw/internal/sqlitex"
	"github.com/pawpaw-fa/pawpaw/internal/value"
)

// The limits of a schema.
const (
	MaxBytes  = 1 << 20
	MaxTables = 1000
	// MaxColumns is SQLite's.
	MaxColumns   = 2000
	MaxNameBytes = 1024
)

// Type is a column's affinity in SQLite.
type Type string

// The types. A Blob column keeps each value as it is given.
const (
	Integer Type = "INTEGER"
	Real    Type = "REAL"
	Numeric Type = "NUMERIC"
	Text    Type = "TEXT"
	Blob    Type = "BLOB"
)

// Column is a name and a type. Constraints and defaults play no part on a device.
type Column struct {
	Name string
	Type Type
}

// Table is one on-device table.
type Table struct {
	Name    string
	Columns []Column
}

// Fold returns the form in which SQLite compares names: it ignores the case of ASCII letters only.
func Fold(name string) string {
	return strings.Map(func(r rune) rune {
		if 'A' <= r && r <= 'Z' {
			return r + 'a' - 'A'
		}
		return r
	}, name)
}

// SameName reports whether SQL takes two names to be one.
func SameName(a, b string) bool {
	return a == b || len(a) == len(b) && strings.EqualFold(a, b) && Fold(a) == Fold(b)
}

// Index returns the position of a name among names, or -1.
func Index(names []string, name string) int {
	return slices.IndexFunc(names, func(n string) bool { return SameName(n, name) })
}

// Names returns the names of tables.
func Names(tables []Table) []string {
	names := make([]string, len(tables))
	for i, t := range tables {
		names[i] = t.Name
	}
	return names
}

// ColumnNames returns the names of t's columns.
func (t Table) ColumnNames() []string {
	names := make([]string, len(t.Columns))
	for i, c := range t.Columns {
		names[i] = c.Name
	}
	return names
}

// SQL returns the CREATE TABLE statements of tables.
func SQL(tables ...Table) string {
	var b strings.Builder
	for _, t := range tables {
		columns := make([]string, len(t.Columns))
		for i, c := range t.Columns {
			columns[i] = sqlite3.QuoteIdentifier(c.Name) + " " + string(c.Type)
		}
		fmt.Fprintf(&b, "CREATE TABLE %s (%s);\n", sqlite3.QuoteIdentifier(t.Name), strings.Join(columns, ", "))
	}
	return b.String()
}

// Parse reads CREATE TABLE statements, by running them in an empty database.
// Errors name the file and the line.
func Parse(file, sql string) (tables []Table, err error) {
	if len(sql) > MaxBytes {
		return nil, hint.At(file, 0, fmt.Sprintf("the schema has %d bytes, over the limit of %d", len(sql), MaxBytes), "")
	}
	if at := strings.IndexByte(sql, 0); at >= 0 {
		return nil, hint.At(file, lineAt(sql, at), "the schema holds a NUL byte", "save it as UTF-8")
	}
	defer sqlitex.Recover(&err)
	conn, err := sqlite3.Open(":memory:")
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, sqlitex.Close(conn)) }()

	for rest := sql; ; {
		name, tail, err := createNext(conn, rest)
		if err == nil && name != "" && Index(Names(tables), name) < 0 {
			var t Table
			t, err = describe(conn, name)
			tables = append(tables, t)
		}
		if err != nil {
			at := sqlitex.Offset(err, sql)
			if at < 0 {
				at = len(sql) - len(skipComments(rest))
			}
			return nil, hint.At(file, lineAt(sql, at), sqlitex.Message(err),
				"write each table as `CREATE TABLE visits (city TEXT, seconds INTEGER);`")
		}
		if name == "" {
			return tables, nil
		}
		rest = tail
	}
}

var errNotCreate = errors.New("a schema holds only plain CREATE TABLE statements")

// createNext runs the first statement of sql and returns its table's name, or "" if none is left.
func createNext(conn *sqlite3.Conn, sql string) (name, tail string, err error) {
	err = conn.SetAuthorizer(func(action sqlite3.AuthorizerActionCode, subject, _, _, _ string) sqlite3.AuthorizerReturnCode {
		switch {
		case action == sqlite3.AUTH_CREATE_TABLE && name == "":
			name = subject
		case action == sqlite3.AUTH_SELECT:
			return sqlite3.AUTH_DENY
		case name == "" && (action != sqlite3.AUTH_INSERT || subject != "sqlite_master"):
			return sqlite3.AUTH_DENY
		}
		return sqlite3.AUTH_OK
	})
	if err != nil {
		return "", "", err
	}
	stmt, tail, err := conn.Prepare(sql)
	switch {
	case errors.Is(err, sqlite3.AUTH), stmt != nil && name == "":
		return "", "", errNotCreate
	case stmt == nil:
		return "", "", err
	}
	return name, tail, errors.Join(stmt.Exec(), stmt.Close(), conn.SetAuthorizer(nil))
}

func describe(conn *sqlite3.Conn, name string) (Table, error) {
	t := Table{Name: name}
	const columns = "SELECT name, type, hidden FROM pragma_table_xinfo(?)"
	err := sqlitex.Each(conn, columns, []value.Value{value.Text(name)}, func(row []value.Value) error {
		column := Column{Name: row[0].Bytes(), Type: Affinity(row[1].Bytes())}
		_, collation, _, _, _, err := conn.TableColumnMetadata("main", name, column.Name)
		switch {
		case err != nil:
			return err
		case row[2].Int() != 0:
			return fmt.Errorf("column %q is generated; compute it in the query", column.Name)
		case !strings.EqualFold(collation, "BINARY"):
			return fmt.Errorf("column %q has a collation, but keys are compared byte by byte; use lower() in the query", column.Name)
		}
		t.Columns = append(t.Columns, column)
		return nil
	})
	if err == nil && len(t.Columns) == 0 {
		err = errNotCreate
	}
	return t, err
}

// Affinity applies SQLite's rules to a declared type.
func Affinity(declared string) Type {
	has := func(parts ...string) bool {
		return slices.ContainsFunc(parts, func(p string) bool { return strings.Contains(strings.ToUpper(declared), p) })
	}
	switch {
	case has("INT"):
		return Integer
	case has("CHAR", "CLOB", "TEXT"):
		return Text
	case has("BLOB"), declared == "", strings.EqualFold(declared, "ANY"):
		return Blob
	case has("REAL", "FLOA", "DOUB"):
		return Real
	default:
		return Numeric
	}
}

func lineAt(text string, offset int) int { return 1 + strings.Count(text[:offset], "\n") }

// skipComments returns sql from the first word of its first statement.
func skipComments(sql string) string {
	for {
		switch sql = strings.TrimLeft(sql, " \t\r\n;"); {
		case strings.HasPrefix(sql, "--"):
			_, sql, _ = strings.Cut(sql, "\n")
		case strings.HasPrefix(sql, "/*"):
			_, sql, _ = strings.Cut(sql, "*/")
		default:
			return sql
		}
	}
}
