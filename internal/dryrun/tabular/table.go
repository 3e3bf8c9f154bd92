package tabular

import (
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"
	"unicode"

	"golang.org/x/text/unicode/norm"

	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/schema"
)

// A kind is what a file says about a cell's type.
type kind uint8

const (
	null kind = iota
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
	// optional says that a row may leave the cell out, as a JSON object can. Nulls then has the rows that say null.
	optional bool
	nulls    []int32
	// nested says that the cells are JSON made of Parquet's lists or maps.
	nested bool
	// fault is why the cells cannot be read, and warning what to know of them. Neither matters unless the column is used.
	fault   error
	warning string
	// dates is set if the cells are dates, and returns them in ISO 8601.
	dates   func() (*column, error)
	profile profile
}

// cellOverhead is a cell's end and its kind.
const cellOverhead = 5

func (c *column) add(v cell) {
	c.text.WriteString(v.text)
	c.ends, c.kinds = append(c.ends, uint32(c.text.Len())), append(c.kinds, v.kind)
}

func (c *column) at(row int) cell {
	var start uint32
	if row > 0 {
		start = c.ends[row-1]
	}
	return cell{c.text.String()[start:c.ends[row]], c.kinds[row]}
}

// leftOut reports whether a row says nothing of the column, not even that it is NULL.
func (c *column) leftOut(row int) bool {
	if !c.optional || c.kinds[row] != null {
		return false
	}
	_, saysNull := slices.BinarySearch(c.nulls, int32(row))
	return !saysNull
}

// Table is a file's cells, or those of a folder's or an archive's files. Infer finds their
// types, and Match gives them types. Once it is filled, it is safe for concurrent use.
type Table struct {
	File  string
	Names []string
	// Warnings tell what was left out or assumed. fleet.New passes them on.
	Warnings []string

	columns []*column
	// lines has each row's line, or its number in a file that has no lines.
	lines []int32
	// parts are the files that the rows came from, if there are several. Their lines are numbered on.
	parts    []origin
	settings settings
	// delimiter is zero unless the file is delimited text.
	delimiter byte
	profiled  sync.Once
	*quota
}

func newTable(file string, s settings) *Table {
	t := &Table{File: file, settings: s}
	t.quota = newQuota(t)
	return t
}

// New returns a table with no rows, for data that is generated.
func New(name string, columns ...string) *Table {
	t := newTable(name, settings{zone: time.UTC})
	for _, name := range columns {
		t.Names, t.columns = append(t.Names, name), append(t.columns, &column{})
	}
	return t
}

// Add appends a row, which must have a cell for each column. An empty cell is NULL.
func (t *Table) Add(cells ...string) {
	for i, c := range t.columns {
		c.add(bareCell(cells[i]))
	}
	t.lines = append(t.lines, int32(len(t.lines)+2))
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
func (t *Table) addColumn(line int, name string) error {
	switch name = norm.NFC.String(strings.ToValidUTF8(trim(name), "\ufffd")); {
	case len(t.columns) == MaxColumns:
		return t.tooManyColumns(line)
	case len(name) > schema.MaxNameBytes || strings.ContainsRune(name, 0):
		return t.fault(line, fmt.Sprintf("%.40q cannot be a column's name", name), fmt.Sprintf("use text of at most %d bytes, or point to the names with --header-line", schema.MaxNameBytes))
	case name != "" && schema.Index(t.Names, name) >= 0:
		t.columns[schema.Index(t.Names, name)].fault = t.fault(line, fmt.Sprintf("two columns are named %q", name), "rename one of them, or point to the names with --header-line")
		name = t.unused(fmt.Sprintf("%.200s_%d", name, len(t.Names)+1))
	}
	if err := t.memory.spend(int64(t.Len()) * cellOverhead); err != nil {
		return err
	}
	t.Names = append(t.Names, strings.Clone(name))
	t.columns = append(t.columns, &column{ends: make([]uint32, t.Len()), kinds: make([]kind, t.Len())})
	return nil
}

func (t *Table) addCell(c *column, line int, v cell) error {
	switch {
	case len(v.text) > MaxRowBytes:
		return t.rowTooLong(line)
	case v.kind != quoted && v.text == t.settings.Null && v.text != "":
		v = cell{}
	case v.kind <= text:
		// macOS writes an accent as a character of its own, which would make a second key.
		v.text = norm.NFC.String(v.text)
	}
	if err := t.memory.spend(int64(len(v.text)) + cellOverhead); err != nil {
		return err
	}
	c.add(v)
	return nil
}

// addRow takes the cells that a row lacks to be NULL.
func (t *Table) addRow(line int, cells []cell) error {
	for i, c := range t.columns {
		var v cell
		if i < len(cells) {
			v = cells[i]
		}
		if err := t.addCell(c, line, v); err != nil {
			return err
		}
	}
	t.lines = append(t.lines, int32(line))
	return t.memory.spend(4)
}

// nameColumns drops the columns that have no name and no cells, and names the others that have none.
func (t *Table) nameColumns() {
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
func (t *Table) Find(name string) int {
	if i := schema.Index(t.Names, name); i >= 0 || name == "" {
		return i
	}
	found, want := -1, squash(name)
	for i, have := range t.Names {
		if squash(have) == want {
			if found >= 0 {
				return -1
			}
			found = i
		}
	}
	return found
}

func squash(name string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsSpace(r) || r == '_' || r == '-' {
			return -1
		}
		return unicode.ToLower(r)
	}, norm.NFC.String(name))
}

// A fault is an error that already names its file.
type fault struct{ error }

func (t *Table) fault(line int, message, advice string) error {
	file := t.File
	for _, part := range slices.Backward(t.parts) {
		if line > part.linesBefore {
			file, line = part.file, line-part.linesBefore
			break
		}
	}
	return fault{hint.At(file, line, message, advice)}
}

func (t *Table) note(line int, format string, args ...any) string {
	return t.fault(line, fmt.Sprintf(format, args...), "").Error()
}

func (t *Table) warn(line int, format string, args ...any) {
	t.Warnings = append(t.Warnings, t.note(line, format, args...))
}

func (t *Table) line(row int) int { return int(t.lines[row]) }

// quote names a cell in a message.
func (t *Table) quote(row, column int) string {
	return fmt.Sprintf("%.40q in column %q", t.Cell(row, column), t.Names[column])
}

// exactly returns the column that addColumn would take a name to repeat, or -1.
func (t *Table) exactly(name string) int { return schema.Index(t.Names, norm.NFC.String(trim(name))) }
