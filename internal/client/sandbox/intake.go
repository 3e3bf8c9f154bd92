package sandbox

import (
	"math"
	"regexp"

	"golang.org/x/text/unicode/norm"

	"github.com/pawpaw-fa/pawpaw/internal/recipe/schema"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
)

// RowBytes returns the most that SQLite needs for a row. It must not be over MaxValueBytes.
func RowBytes(row []value.Value) (size int) {
	const overhead = 32
	for _, v := range row {
		size += overhead + len(v.Bytes())
	}
	return size
}

// An intake makes a table's rows what the SQL sees. It works on the copy, so it
// treats alike the rows of every device, whichever version stored them.
type intake struct {
	// id is the position of the INTEGER PRIMARY KEY, or -1.
	id int
	// lastID is the largest so far. Ids start again with each window, or they would count the rows of others.
	lastID int64
}

func newIntake(t schema.Table) intake {
	for i, c := range t.Columns {
		if c.AutoID {
			return intake{id: i}
		}
	}
	return intake{id: -1}
}

// take puts a row's text into NFC, so that one word is one key however it was typed, and gives it an id if it has none.
func (in *intake) take(row []value.Value) {
	for i, v := range row {
		if v.Kind() != value.KindText || norm.NFC.QuickSpanString(v.Bytes()) == len(v.Bytes()) {
			continue
		}
		// A few characters grow.
		if row[i] = value.Text(norm.NFC.String(v.Bytes())); RowBytes(row) > MaxValueBytes {
			row[i] = v
		}
	}
	if in.id < 0 {
		return
	}
	id := row[in.id]
	if id.Kind() == value.KindText {
		if number, ok := value.ParseNumber(id.Bytes()); ok {
			id = number
		}
	}
	switch id = id.Canonical(); {
	case id.IsNull() && in.lastID < math.MaxInt64:
		in.lastID++
		row[in.id] = value.Int(in.lastID)
	case id.Kind() == value.KindInt:
		in.lastID = max(in.lastID, id.Int())
	}
}

// quotes matches a string, and each other thing in SQL that may hold an apostrophe.
var quotes = regexp.MustCompile("(?s)'[^']*'|\"[^\"]*\"|`[^`]*`|\\[[^\\]]*\\]|--[^\n]*|/\\*.*?\\*/")

// composed puts the strings of some SQL into NFC, as the rows are. Names stay as the schema has them.
func composed(sql string) string {
	if norm.NFC.IsNormalString(sql) {
		return sql
	}
	return quotes.ReplaceAllStringFunc(sql, func(part string) string {
		if part[0] != '\'' {
			return part
		}
		return norm.NFC.String(part)
	})
}
