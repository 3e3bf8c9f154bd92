package tabular

import (
	"encoding/xml"
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"
	"time"
)

// sheetReader is where the stream of a sheet's XML has got to.
type sheetReader struct {
	*workbook
	grid     grid
	row      record
	rowBytes int
	// The cell that is open.
	column          int
	kind, style     string
	stored          string
	rich            richText
	formula, hasRun bool
	// merged says that some cells span rows.
	merged bool
}

func (w *workbook) readCells(s sheet) error {
	r := &sheetReader{workbook: w, grid: grid{t: w.t, ragged: true}}
	if err := w.walk(s.part, &w.unpacked, visitor{r.start, r.end}); err != nil {
		return err
	}
	return r.grid.finish()
}

func (r *sheetReader) start(e xml.StartElement) error {
	switch e.Name.Local {
	case "row":
		r.row, r.column, r.rowBytes = record{r.row.line + 1, r.row.cells[:0]}, -1, 0
		if n, err := strconv.ParseInt(attribute(e, "r"), 10, 32); err == nil {
			r.row.line = max(int(n), 1)
		}
	case "c":
		r.column++
		if letters, _ := splitReference(attribute(e, "r")); letters != "" {
			r.column = -1
			for _, letter := range letters {
				r.column = min((r.column+1)*26+int(letter-'A'), MaxColumns)
			}
		}
		r.kind, r.style, r.stored, r.formula, r.hasRun = attribute(e, "t"), attribute(e, "s"), "", false, false
	case "f":
		r.formula = true
	case "rPh":
		r.rich.phonetic = true
	case "mergeCell":
		from, to, _ := strings.Cut(attribute(e, "ref"), ":")
		_, top := splitReference(from)
		_, bottom := splitReference(to)
		if !r.merged && top != bottom {
			r.merged = true
			r.t.warn(0, "the cells %.24s are merged, so only the first of their rows has the value", attribute(e, "ref"))
		}
	}
	return nil
}

// splitReference cuts AB12 into AB and 12.
func splitReference(ref string) (letters, digits string) {
	digits = strings.TrimLeft(ref, "ABCDEFGHIJKLMNOPQRSTUVWXYZ")
	return ref[:len(ref)-len(digits)], digits
}

func (r *sheetReader) end(name, content string) error {
	switch r.rich.end(name, content); name {
	case "v":
		r.stored, r.hasRun = content, content != "" || r.kind == "str"
	case "c":
		c, err := r.cell()
		switch r.rowBytes += len(c.text); {
		case err != nil || c.kind == null:
			return err
		case r.rowBytes > MaxRowBytes:
			return r.t.rowTooLong(r.row.line)
		case r.column >= MaxColumns || r.column < 0:
			return r.t.tooManyColumns(r.row.line)
		}
		for len(r.row.cells) <= r.column {
			r.row.cells = append(r.row.cells, cell{})
		}
		r.row.cells[r.column] = c
	case "row":
		return r.grid.add(r.row)
	}
	return nil
}

// cell reads text as a CSV file would have it, since people type numbers and dates into text cells.
func (r *sheetReader) cell() (cell, error) {
	inline := r.rich.take()
	switch {
	case r.formula && !r.hasRun:
		return cell{}, r.t.fault(r.row.line, "a formula here has never been worked out", "open the workbook in a spreadsheet program, and save it again")
	case r.kind == "inlineStr":
		return bareCell(inline), nil
	case r.stored == "" || r.kind == "e":
		return cell{}, nil
	case r.kind == "b":
		return truthCell(r.stored == "1" || r.stored == "true"), nil
	case r.kind == "str" || r.kind == "d":
		return bareCell(r.stored), nil
	case r.kind == "s":
		if i, err := strconv.Atoi(r.stored); err == nil && i >= 0 && i < len(r.strings.ends) {
			return bareCell(r.strings.at(i).text), nil
		}
	default:
		var format numberFormat
		if i, err := strconv.Atoi(r.style); err == nil && i >= 0 && i < len(r.styles) {
			format = r.styles[i]
		}
		if n := readNumber(trim(r.stored), '.'); n.ok {
			x, _ := n.value.Number()
			return format.cell(trim(r.stored), x, r.since1904), nil
		}
	}
	return cell{}, r.t.fault(r.row.line, fmt.Sprintf("the workbook is damaged: a cell holds %.40q", r.stored), "save it again")
}

// A numberFormat is as much of a cell's format as changes its meaning.
type numberFormat struct {
	day, clock bool
	// digits is the width to which a format such as 00000 pads an id.
	digits int
}

// builtInFormat follows the table in ECMA-376, part 1, section 18.8.30.
func builtInFormat(id string) numberFormat {
	switch n, _ := strconv.Atoi(id); {
	case n == 22:
		return numberFormat{day: true, clock: true}
	case n >= 18 && n <= 21, n == 32, n == 33, n >= 45 && n <= 47:
		return numberFormat{clock: true}
	default:
		return numberFormat{day: n >= 14 && n <= 17 || n >= 27 && n <= 36 || n >= 50 && n <= 58}
	}
}

// decoration is what a format shows literally, and its colour, locale and conditions.
var decoration = regexp.MustCompile(`"[^"]*"|[\\_*].|\[[^hms\]][^\]]*\]|\[magenta\]|general`)

func customFormat(code string) numberFormat {
	code = decoration.ReplaceAllString(strings.ToLower(code), "")
	if len(code) > 1 && len(code) < 32 && strings.Trim(code, "0") == "" {
		return numberFormat{digits: len(code)}
	}
	clock := strings.ContainsAny(code, "hs")
	return numberFormat{day: strings.ContainsAny(code, "dy") || !clock && strings.Contains(code, "m"), clock: clock}
}

func (f numberFormat) cell(stored string, x float64, since1904 bool) cell {
	const msPerDay, lastDay = 86_400_000, 2_958_465 // 31 December 9999
	switch {
	case len(stored) < f.digits && digitsAt(stored) == len(stored):
		return cell{strings.Repeat("0", f.digits-len(stored)) + stored, bare}
	case !f.day && !f.clock || x < 0 || x > lastDay:
		return cell{stored, number}
	}
	ms := int64(math.Round(x * msPerDay))
	if !f.day {
		return cell{fmt.Sprintf("%02d:%s", ms/3_600_000, time.UnixMilli(ms).UTC().Format("04:05.999")), text}
	}
	epoch := time.Date(1899, time.December, 30, 0, 0, 0, 0, time.UTC)
	if since1904 {
		epoch = time.Date(1904, time.January, 1, 0, 0, 0, 0, time.UTC)
	} else if x < 61 {
		// Spreadsheets count a 29 February 1900.
		ms += msPerDay
	}
	at := time.UnixMilli(epoch.UnixMilli() + ms).UTC()
	if !f.clock && ms%msPerDay == 0 {
		return cell{at.Format(time.DateOnly), text}
	}
	return cell{at.Format(time.DateTime + ".999"), text}
}
