package tabular

import (
	"cmp"
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/xuri/excelize/v2"

	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
)

// A storedCell is one as a sheet has it.
type storedCell struct {
	line, column, style int
	kind, text          string
	formula             bool
}

func (w *workbook) readSheet(sheet *feed, formats map[int]numberFormat) {
	g, t := &grid{t: w.t, ragged: true}, w.t
	// These have, by column, the first line with a formula that has no value, and with a date that does not show whole.
	unworked, hidden := map[int]int{}, map[int]int{}
	for row := range sheet.rows {
		line, size, cells := row[0].line, 0, make([]cell, 0, len(row))
		for _, stored := range row {
			c, hides := w.cell(stored, formats[stored.style])
			if stored.formula && stored.text == "" && stored.kind != "str" {
				unworked[stored.column] = cmp.Or(unworked[stored.column], line)
			} else if hides {
				hidden[stored.column] = cmp.Or(hidden[stored.column], line)
			}
			if size += len(c.text); c.kind != null {
				t.limitRow(line, size)
				t.limitColumns(line, stored.column)
				// A cell out of order gives a negative length.
				cells = append(append(cells, make([]cell, stored.column-1-len(cells))...), c)
			}
		}
		g.add(record{line, cells})
	}
	if g.finish(); sheet.merged != "" {
		t.warn(0, "the cells %.24s are merged, so only the first of their rows has the value", sheet.merged)
	}
	for i, c := range t.columns {
		if line := unworked[i+1]; line > 0 {
			c.fault = t.fault(line, "a formula here has never been worked out", "open the workbook in a spreadsheet program, and save it again")
		} else if line := hidden[i+1]; line > 0 {
			c.warning = t.note(line, "column %q is read as it shows, without the part of the date or time that its format hides", t.Names[i])
		}
	}
}

// cell returns what a cell shows, and whether that hides some of a date or a time.
func (w *workbook) cell(c storedCell, format numberFormat) (_ cell, hides bool) {
	switch stored := trim(c.text); {
	case c.text == "" || c.kind == "e":
		return cell{}, false
	case c.kind == "b":
		return truthCell(stored == "1" || stored == "true"), false
	case c.kind == "s":
		return w.strings.at(must(strconv.Atoi(stored))), false
	case c.kind == "" || c.kind == "n":
		return format.cell(stored, w.since1904)
	}
	return textCell(c.text), false
}

// textCell reads text as a CSV file would have it, since people type numbers and dates into text cells.
func textCell(s string) cell { return bareCell(strings.ReplaceAll(s, "\r\n", "\n")) }

func orZero[T any](p *T) T { return *cmp.Or(p, new(T)) }

// builtInFormats follow the table in ECMA-376, part 1, section 18.8.30.
var builtInFormats = map[int]string{2: "0.00", 17: "m-y", 18: "h:m", 19: "h:m:s", 20: "h:m", 21: "h:m:s", 22: "d h", 32: "h:m", 33: "h:m:s", 45: "m:s", 46: "[h]:m:s", 47: "m:s",
	14: "d", 15: "d", 16: "d", 27: "d", 28: "d", 29: "d", 30: "d", 31: "d", 34: "d", 35: "d", 36: "d", 50: "d", 51: "d", 52: "d", 53: "d", 54: "d", 55: "d", 56: "d", 57: "d", 58: "d"}

// formats returns that of each style.
func (w *workbook) formats() map[int]numberFormat {
	byID, byStyle := map[int]numberFormat{}, map[int]numberFormat{}
	for id, code := range builtInFormats {
		byID[id] = readFormat(code)
	}
	for _, custom := range orZero(w.Styles.NumFmts).NumFmt {
		byID[custom.NumFmtID] = readFormat(custom.FormatCode)
	}
	for i, style := range orZero(w.Styles.CellXfs).Xf {
		byStyle[i] = byID[orZero(style.NumFmtID)]
	}
	return byStyle
}

// A numberFormat is as much of a cell's format as changes its meaning.
type numberFormat struct {
	// layout is the ISO 8601 form of what a date or a time shows.
	layout string
	// mask is a format for ids, such as 00000 or 000-0000, and decimals is 2 for 0.00.
	mask     string
	decimals int
}

// elapsed is the layout of a duration, after its hours.
const elapsed = "04:05.999"

var (
	// decoration is what a format shows literally, and its colour, locale and conditions.
	decoration = regexp.MustCompile(`"[^"]*"|[\\_*].|\[[^hms\]][^\]]*\]|\[magenta\]|general|am/pm`)
	idMask     = regexp.MustCompile(`^\(?0[-0 ()]{0,30}0$`)
	fixedPoint = regexp.MustCompile(`^0\.0{1,15}$`)
)

func readFormat(code string) numberFormat {
	if mask := strings.NewReplacer(`\`, "", `"`, "").Replace(code); idMask.MatchString(mask) {
		return numberFormat{mask: mask}
	} else if fixedPoint.MatchString(code) {
		return numberFormat{decimals: len(code) - len("0.")}
	}
	code = decoration.ReplaceAllString(strings.ToLower(code), "")
	has := func(letters string) bool { return strings.ContainsAny(code, letters) }
	if has("dy") && has("hs") {
		// It is a timestamp, whose seconds the usual format hides.
		return numberFormat{layout: time.DateTime + ".999"}
	}
	// The finest unit that shows decides. A bracket is that of a duration.
	for _, unit := range [][2]string{{"[", elapsed}, {"s", time.TimeOnly + ".999"}, {"h", "15:04:00"}, {"d", time.DateOnly}, {"m", "2006-01"}, {"y", "2006"}} {
		if has(unit[0]) {
			return numberFormat{layout: unit[1]}
		}
	}
	return numberFormat{}
}

// cell returns what a number shows, and whether that hides some of a date or a time. It never rounds a number.
func (f numberFormat) cell(stored string, since1904 bool) (_ cell, hides bool) {
	const msPerDay, lastDay = 86_400_000, 2_958_465 // 31 December 9999
	n := readNumber(stored, '.')
	x, _ := n.value.Number()
	switch {
	case !n.ok:
		return bareCell(stored), false
	case f.mask != "" && digitsAt(stored) == len(stored) && len(stored) <= strings.Count(f.mask, "0"):
		digits, shown := fmt.Sprintf("%0*s", strings.Count(f.mask, "0"), stored), []byte(f.mask)
		for i, b := range shown {
			if b == '0' {
				shown[i], digits = digits[0], digits[1:]
			}
		}
		return cell{string(shown), bare}, false
	case f.layout == "" || x < 0 || x > lastDay:
		// Spreadsheets store 4.1 as 4.0999999999999996.
		if n.fraction != "" && n.value.Kind() == value.KindReal && len(stored) > 16 {
			stored = realCell(x, 64).text
			n = readNumber(stored, '.')
		}
		if len(n.fraction) < f.decimals && n.exponent == "" {
			stored = n.sign + n.whole + "." + n.fraction + strings.Repeat("0", f.decimals-len(n.fraction))
		}
		return cell{stored, number}, false
	}
	ms := int64(math.Round(x * msPerDay))
	if f.layout == elapsed {
		return cell{fmt.Sprintf("%02d:%s", ms/3_600_000, time.UnixMilli(ms).UTC().Format(f.layout)), text}, false
	} else if !since1904 && ms < 61*msPerDay {
		ms += msPerDay // spreadsheets count a 29 February 1900
	}
	at := time.UnixMilli(must(excelize.ExcelDateToTime(0, since1904)).UnixMilli() + ms).UTC()
	shown, whole := at.Format(f.layout), at.Format(time.DateTime+".999")
	if f.layout == "2006-01" {
		shown += "-01" // so that SQL's date functions read it
	}
	return cell{shown, text}, whole != shown && whole != shown+" 00:00:00" && (x >= 1 || !strings.HasSuffix(whole, shown))
}
