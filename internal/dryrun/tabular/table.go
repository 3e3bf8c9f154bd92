package tabular

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"
	"unicode"

	"golang.org/x/text/unicode/norm"

	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/schema"
)

// A kind is what a file says about a cell's type.
type kind int8

const (
	// absent is a NULL that the row says nothing of, as when a JSON object lacks a field. Only a column keeps it apart.
	absent kind = iota - 1
	null
	// bare and quoted cells are what their column makes of them.
	bare
	quoted
	// The rest have a type in the file. Numbers and truths are spelt as Go would.
	text
	number
	truth
	blob
)

type cell struct {
	text string
	kind kind
}

// A column holds its cells end to end, so that the garbage collector has nothing to scan.
type column struct {
	text  strings.Builder
	ends  []uint32
	kinds []kind
	// json says that the cells are from JSON's objects, and nested that they are JSON made of Parquet's lists or maps.
	json, nested bool
	// fault is why the cells cannot be read, and warning what to know of them. Neither matters unless the column is used.
	fault   error
	warning string
	profile
}

// cellOverhead is a cell's end and its kind.
const cellOverhead = 5

func absentColumn(rows int) *column {
	return &column{ends: make([]uint32, rows), kinds: slices.Repeat([]kind{absent}, rows)}
}

func (c *column) add(v cell) {
	c.text.WriteString(v.text)
	c.ends, c.kinds = append(c.ends, uint32(c.text.Len())), append(c.kinds, v.kind)
}

func (c *column) at(row int) cell {
	var start uint32
	if row > 0 {
		start = c.ends[row-1]
	}
	return cell{c.text.String()[start:c.ends[row]], max(c.kinds[row], null)}
}

// Table is a file's cells, or those of a folder's or an archive's files. Infer finds their
// types, and Match gives them types. It is safe for concurrent use.
type Table struct {
	File  string
	Names []string
	// Warnings tell what was left out or assumed. fleet.New passes them on.
	Warnings []string

	columns []*column
	// lines has each row's line, or its number in a file that has no lines.
	lines []int32
	// parts are the files that the rows came from, if there are several.
	parts    []origin
	settings settings
	// delimiter is zero unless the file is delimited text.
	delimiter byte
	// damage is the error for any panic in the reader of a binary format. There, an index out of
	// range is the file's fault, whether it is ours or that of a library that took the file's word.
	damage error
	*quota
}

func bareCell(s string) cell {
	if s = trim(s); s == "" {
		return cell{}
	}
	return cell{s, bare}
}

// trim drops white space, and the NULs that fixed-width exports pad with.
func trim(s string) string {
	if n := len(s); n == 0 || s[0] > ' ' && s[0] < 0x80 && s[n-1] > ' ' && s[n-1] < 0x80 {
		return s
	}
	return strings.TrimFunc(s, func(r rune) bool { return unicode.IsSpace(r) || r == 0 || r == '\ufeff' || r == '\u200b' })
}

// addColumn adds a column that is NULL in the rows so far. Its name may be empty for now.
func (t *Table) addColumn(line int, name string) *column {
	t.limitColumns(line, len(t.columns)+1)
	if name = tidyName(name); len(name) > schema.MaxNameBytes || strings.ContainsRune(name, 0) {
		t.stop(line, fmt.Sprintf("%.40q cannot be a column's name", name), fmt.Sprintf("use text of at most %d bytes, or point to the names with --header-line", schema.MaxNameBytes))
	} else if first := schema.Index(t.Names, name); name != "" && first >= 0 {
		t.columns[first].fault = t.fault(line, fmt.Sprintf("two columns are named %q", name), "rename one of them, or point to the names with --header-line")
		name = t.unused(fmt.Sprintf("%.200s_%d", name, len(t.Names)+1))
	}
	t.spend(&t.memory, int64(t.Len())*cellOverhead)
	t.Names = append(t.Names, strings.Clone(name))
	t.columns = append(t.columns, absentColumn(t.Len()))
	return t.columns[len(t.columns)-1]
}

func tidyName(name string) string { return norm.NFC.String(strings.ToValidUTF8(trim(name), "\ufffd")) }

func (t *Table) addCell(c *column, line int, v cell) {
	if t.limitRow(line, len(v.text)); v.kind != quoted && v.text == t.settings.Null && v.text != "" {
		v = cell{}
	} else if v.kind <= text {
		// macOS writes an accent as a character of its own, which would make a second key.
		v.text = norm.NFC.String(v.text)
	}
	t.spend(&t.memory, int64(len(v.text))+cellOverhead)
	c.add(v)
}

// addRow takes the cells that a row lacks to be NULL.
func (t *Table) addRow(line int, cells []cell) {
	for i, v := range append(cells, make([]cell, len(t.columns)-len(cells))...) {
		t.addCell(t.columns[i], line, v)
	}
	t.spend(&t.memory, 4)
	t.lines = append(t.lines, int32(line))
}

// tidy drops the columns that have no name and no cells, names the others that have none, and drops a total.
func (t *Table) tidy() {
	for i, c := range slices.Backward(t.columns) {
		switch {
		case t.Names[i] != "":
		case c.text.Len() == 0:
			t.Names, t.columns = slices.Delete(t.Names, i, i+1), slices.Delete(t.columns, i, i+1)
		default:
			t.Names[i] = t.unused(fmt.Sprintf("column%d", i+1))
			t.warn(0, "column %d has no name, so it is called %s", i+1, t.Names[i])
		}
	}
	t.dropTotal()
}

func (t *Table) unused(name string) string {
	for schema.Index(t.Names, name) >= 0 {
		name += "_"
	}
	return name
}

// Zone returns the time zone that the file was read in.
func (t *Table) Zone() *time.Location { return t.settings.zone }

// Len returns the number of rows.
func (t *Table) Len() int { return len(t.lines) }

// Cell returns a cell as it is written. NULL is empty.
func (t *Table) Cell(row, column int) string { return t.columns[column].at(row).text }

// Find returns the position of a column, or -1. Failing the name itself, it takes
// the one column that differs only in case and word breaks, as "User Id" does from user_id.
func (t *Table) Find(name string) int { return find(t.Names, name) }

func find(names []string, name string) int {
	if i := schema.Index(names, name); i >= 0 || name == "" {
		return i
	}
	want := squash(name)
	near := func(have string) bool { return squash(have) == want }
	if i := slices.IndexFunc(names, near); !slices.ContainsFunc(names[i+1:], near) {
		return i
	}
	return -1
}

var wordBreak = regexp.MustCompile(`[-_\s\pZ]`)

func squash(name string) string {
	return wordBreak.ReplaceAllString(strings.ToLower(norm.NFC.String(name)), "")
}

func (t *Table) fault(line int, message, advice string) error {
	return hint.At(t.File, line, message, advice)
}

func (t *Table) note(line int, format string, args ...any) string {
	return t.fault(line, fmt.Sprintf(format, args...), "").Error()
}

func (t *Table) warn(line int, format string, args ...any) {
	t.Warnings = append(t.Warnings, t.note(line, format, args...))
}
