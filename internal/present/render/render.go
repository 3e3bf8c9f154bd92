// Package render prints tables for people, spreadsheets and programs. Keys come
// from devices and may be hostile, so each format keeps text as text.
package render

import (
	"bufio"
	"fmt"
	"io"
	"math"
	"slices"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/rivo/uniseg"

	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
)

// Table is some named columns.
type Table struct {
	Columns []string
	Rows    [][]value.Value
	// Keys is how many leading columns are never rounded.
	Keys int
}

// Add appends a row.
func (t *Table) Add(row ...value.Value) { t.Rows = append(t.Rows, row) }

// WriteText writes aligned columns, with numbers rounded for reading.
func (t *Table) WriteText(w io.Writer) error {
	widths, numeric := make([]int, len(t.Columns)), make([]bool, len(t.Columns))
	lines := make([][]string, 1, len(t.Rows)+1)
	for _, name := range t.Columns {
		lines[0] = append(lines[0], Printable(name))
	}
	for _, row := range t.Rows {
		line := make([]string, len(row))
		for i, v := range row {
			_, isNumber := v.Number()
			line[i], numeric[i] = display(v, i >= t.Keys), numeric[i] || isNumber
		}
		lines = append(lines, line)
	}
	for _, line := range lines {
		for i, cell := range line {
			widths[i] = max(widths[i], uniseg.StringWidth(cell))
		}
	}
	out := bufio.NewWriter(w)
	for _, line := range lines {
		for i, cell := range line {
			if gap := strings.Repeat(" ", widths[i]-uniseg.StringWidth(cell)); numeric[i] {
				line[i] = gap + cell
			} else {
				line[i] = cell + gap
			}
		}
		fmt.Fprintln(out, strings.TrimRight(strings.Join(line, "  "), " "))
	}
	return out.Flush()
}

func display(v value.Value, round bool) string {
	switch x, _ := v.Number(); {
	case v.IsNull():
		return "NULL"
	case v.Kind() == value.KindReal && round:
		return Number(x, 6)
	case v.Kind() == value.KindText && v.Bytes() == "NULL":
		return `"NULL"`
	default:
		return Printable(v.String())
	}
}

// Number rounds x to some significant digits, but never drops any before the point.
func Number(x float64, digits int) string {
	if math.Abs(x) >= math.Pow10(digits-1) {
		return value.FormatFloat(math.Round(x))
	}
	rounded, _ := strconv.ParseFloat(strconv.FormatFloat(x, 'e', digits-1, 64), 64)
	if rounded == 0 {
		return "0" // not "-0"
	}
	return value.FormatFloat(rounded)
}

// active reports whether a character is more than text to a terminal, or is barred from XML.
func active(r rune) bool {
	return unicode.IsControl(r) || r > unicode.MaxLatin1 && unicode.In(r, unicode.Bidi_Control, unicode.Zl, unicode.Zp, unicode.Noncharacter_Code_Point)
}

// Printable escapes whatever a terminal would act on, or would use to reorder the line.
func Printable(s string) string {
	var b strings.Builder
	for _, r := range s {
		if active(r) {
			b.WriteString(strings.Trim(strconv.QuoteRuneToASCII(r), "'"))
		} else {
			b.WriteRune(r)
		}
	}
	return b.String()
}

// Inert returns a copy whose text is Printable, for CSV that goes to a terminal.
func (t *Table) Inert() *Table {
	inert := &Table{Keys: t.Keys}
	for _, name := range t.Columns {
		inert.Columns = append(inert.Columns, Printable(name))
	}
	for _, row := range t.Rows {
		row = slices.Clone(row)
		for i, v := range row {
			if v.Kind() == value.KindText {
				row[i] = value.Text(Printable(v.Bytes()))
			}
		}
		inert.Add(row...)
	}
	return inert
}

// WriteCSV writes RFC 4180. NULL is an empty cell and the empty string is "",
// which encoding/csv cannot tell apart.
func (t *Table) WriteCSV(w io.Writer) error {
	out := bufio.NewWriter(w)
	cells := make([]string, len(t.Columns))
	for i, name := range t.Columns {
		cells[i] = csvText(name)
	}
	fmt.Fprintln(out, strings.Join(cells, ","))
	for _, row := range t.Rows {
		for i, v := range row {
			if cells[i] = v.String(); v.Kind() == value.KindText {
				cells[i] = csvText(cells[i])
			}
		}
		fmt.Fprintln(out, strings.Join(cells, ","))
	}
	return out.Flush()
}

func csvText(s string) string {
	// A spreadsheet would run such a cell as a formula. Some first drop what cannot be seen, or narrow the wide signs.
	first, _ := utf8.DecodeRuneInString(strings.TrimLeftFunc(s, func(r rune) bool { return unicode.IsSpace(r) || !unicode.IsGraphic(r) }))
	if strings.ContainsRune("=+-@＝＋－＠", first) || strings.IndexAny(s, "\t\r\n") == 0 {
		s = "'" + s
	}
	// Some spreadsheets also split at semicolons and tabs.
	if s == "" || strings.ContainsAny(s, "\",;\t\r\n") || s != strings.TrimSpace(s) {
		return `"` + strings.ReplaceAll(s, `"`, `""`) + `"`
	}
	return s
}
