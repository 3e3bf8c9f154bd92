package tabular

import (
	"fmt"
	"math"
	"strings"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/hint"
	"github.com/pawpaw-fa/pawpaw/internal/schema"
	"github.com/pawpaw-fa/pawpaw/internal/value"
)

// Infer returns the table that the files make together. A column has the
// narrowest type that keeps every one of its cells whole.
func Infer(name string, files ...*Table) schema.Table {
	table := schema.Table{Name: name}
	for _, f := range files {
		for _, column := range f.Names {
			if schema.Index(table.ColumnNames(), column) < 0 {
				table.Columns = append(table.Columns, schema.Column{Name: column, Type: infer(column, files)})
			}
		}
	}
	return table
}

func infer(name string, files []*Table) schema.Type {
	var whole, fraction, huge bool
	for _, f := range files {
		column := schema.Index(f.Names, name)
		for row := 0; column >= 0 && row < f.Len(); row++ {
			cell := strings.TrimSpace(f.Cell(row, column))
			switch v, ok := value.ParseNumber(cell); {
			case cell == "":
			case !ok:
				return schema.Text
			case v.Kind() == value.KindInt:
				whole, huge = true, huge || v.Int() > 1<<53 || v.Int() < -1<<53
			default:
				fraction = true
			}
		}
	}
	switch {
	case fraction && huge:
		return schema.Numeric // REAL would round the large ones
	case fraction:
		return schema.Real
	case whole:
		return schema.Integer
	default:
		return schema.Blob
	}
}

// Value returns a cell for a column of some type. An empty cell is NULL.
func (t *Table) Value(row, column int, as schema.Type) value.Value {
	cell := t.Cell(row, column)
	trimmed := strings.TrimSpace(cell)
	if cell == "" || trimmed == "" && as != schema.Text {
		return value.Value{}
	}
	if as != schema.Text {
		if v, ok := value.ParseNumber(trimmed); ok {
			return v
		}
	}
	return value.Text(cell)
}

// timeLayouts are ISO 8601. Go reads a fraction after any seconds.
var timeLayouts = []string{
	"2006-01-02T15:04:05Z07:00", "2006-01-02T15:04:05", "2006-01-02", "2006-01-02T15:04:05Z0700",
	"2006-01-02T15:04:05Z07", "2006-01-02T15:04", "2006-01-02T15:04Z07:00", "20060102",
}

// Time reads a cell as ISO 8601, in UTC if it has no zone, or as Unix time in
// seconds or milliseconds. An empty cell gives the zero time.
func (t *Table) Time(row, column int) (time.Time, error) {
	cell := strings.TrimSpace(t.Cell(row, column))
	if cell == "" {
		return time.Time{}, nil
	}
	if v, ok := value.ParseNumber(cell); ok {
		// From 1973 to 5138, so that the two units cannot be confused with each other or with a date.
		switch x, _ := v.Number(); {
		case x >= 1e8 && x < 1e11:
			return time.UnixMilli(int64(math.Round(x * 1000))), nil
		case x >= 1e11 && x < 1e14:
			return time.UnixMilli(int64(x)), nil
		}
	}
	for _, layout := range timeLayouts {
		if at, err := time.Parse(layout, strings.Replace(cell, " ", "T", 1)); err == nil {
			return at, nil
		}
	}
	return time.Time{}, hint.At(t.File, int(t.lines[row]), fmt.Sprintf("%.40q in column %q is not a time", cell, t.Names[column]),
		"write it like 2026-03-31 or 2026-03-31T18:30:00Z, or as Unix seconds or milliseconds")
}
