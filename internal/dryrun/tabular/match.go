package tabular

import (
	"slices"

	"github.com/pawpaw-fa/pawpaw/internal/recipe/schema"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
)

// Rows is a file read as a table.
type Rows struct {
	// Columns and Positions have an entry for each of the table's columns. Where
	// the file lacks one, its values are NULL and its position is -1.
	Columns   []Typed
	Positions []int
	// Warnings are those of the columns that are used.
	Warnings []string
}

// Read puts a row's cells into values, which has room for the table's columns.
func (r *Rows) Read(row int, values []value.Value) {
	for i, column := range r.Columns {
		values[i] = column.Value(row)
	}
}

// Bytes returns at least as much as the content of a row's values, without reading them.
func (r *Rows) Bytes(row int) (size int) {
	for _, c := range r.Columns {
		if c.column != nil {
			size += len(c.cells.at(row).text)
		}
	}
	return size
}

// Match finds a table's columns in the file, and reads each as its type. Uses has an entry for
// each of them, or is nil if any may be used. A column that is not used gives no error or warning.
func (t *Table) Match(table schema.Table, uses []Use) (*Rows, error) {
	r := &Rows{Columns: make([]Typed, len(table.Columns))}
	names := table.ColumnNames()
	t.profiles()
	for i, c := range table.Columns {
		at := t.Find(c.Name)
		// A near match must not take the cells of a column that has the very name.
		if at >= 0 && !schema.SameName(t.Names[at], c.Name) && schema.Index(names, t.Names[at]) >= 0 {
			at = -1
		}
		switch r.Positions = append(r.Positions, at); {
		case uses != nil && uses[i] == 0:
			// It still counts towards the row's size, unless the text is of our own making.
			if at >= 0 && !t.columns[at].nested {
				r.Columns[i] = Typed{t.columns[at], t.columns[at], c.Type != schema.Text, true}
			}
		case at < 0:
			fate := "is NULL"
			if c.Default != "" || c.AutoID {
				fate = "takes its default"
			}
			r.Warnings = append(r.Warnings, t.note(0, "there is no column %q, so it %s in these rows of %s", c.Name, fate, table.Name))
		default:
			typed, warnings, err := t.as(at, c.Type)
			if err != nil {
				return nil, err
			}
			r.Columns[i], r.Warnings = typed, append(r.Warnings, warnings...)
		}
	}
	if !slices.ContainsFunc(r.Positions, func(at int) bool { return at >= 0 }) {
		return nil, t.fault(0, "none of its columns is in table "+table.Name, "check the table's name in --data, and the file's header")
	}
	return r, nil
}
