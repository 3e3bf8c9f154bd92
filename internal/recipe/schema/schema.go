// Package schema describes the tables that devices hold.
package schema

import (
	"fmt"
	"slices"
	"strings"

	"github.com/ncruces/go-sqlite3"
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

// Column is a column of a table. Constraints play no part on a device.
type Column struct {
	Name string
	Type Type
	// Default is the SQL expression for a row that leaves the column out, or "".
	Default string
	// AutoID marks an INTEGER PRIMARY KEY, in which NULL becomes the next number.
	AutoID bool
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
			columns[i] = c.definition()
		}
		fmt.Fprintf(&b, "CREATE TABLE %s (%s);\n", sqlite3.QuoteIdentifier(t.Name), strings.Join(columns, ", "))
	}
	return b.String()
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
