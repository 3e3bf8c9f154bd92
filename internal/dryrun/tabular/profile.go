package tabular

import (
	"fmt"
	"math"
	"net"
	"strings"

	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
)

// A sighting counts cells of one sort, and remembers the first.
type sighting struct{ count, row int }

func (s *sighting) see(row int, is bool) {
	if is {
		if s.count++; s.count == 1 {
			s.row = row
		}
	}
}

func (s sighting) seen() bool { return s.count > 0 }

// A profile is what all the cells of a column show.
type profile struct {
	// Each cell but NULL is one of these, a blob, or a gap such as NA.
	numbers, truths, words sighting
	blobs, gaps            bool
	// Numerals are the numbers that the file calls strings, and flags the words such as t and yes. Trues and falses are t and f.
	numerals, flags, trues, falses sighting
	// ids are the numbers that would lose something, and overflows those of them beyond 64 bits.
	ids, overflows sighting
	// Some numbers read only with a decimal point, some only with a comma, and some in two ways.
	point, comma, either sighting
	// Of the last, some end in 0. Others have no mark.
	trailingZero, unmarked bool
	// units are words such as $5 or 5%, and nullWords spell out NULL.
	units, nullWords, oddSpaces sighting
	// serials could be a spreadsheet's dates, and rounded what a spreadsheet or a float makes of a long id.
	serials, rounded sighting
	// huge is a whole number that a float would round.
	plus, negative, fraction, huge bool

	// dated says that the cells are dates, and inISO that none has to be rewritten.
	dated, inISO bool
	// mark is the decimal mark. Assumption says how it was chosen, if the column alone did not settle it.
	mark       byte
	assumption string
	// doubt is set if the column cannot be read as numbers without a setting.
	doubt error
}

func (t *Table) profile() {
	// The marks that the file's other columns prove.
	var point, comma bool
	for i, c := range t.columns {
		if t.field(i).look(); c.numeric() {
			point, comma = point || c.point.seen(), comma || c.comma.seen()
		}
	}
	for i := range t.columns {
		t.field(i).chooseMark(point, comma)
	}
}

func (f Field) look() {
	f.findDates()
	f.words.see(0, f.dated)
	for row := 0; row < f.t.Len() && !f.dated; row++ {
		f.addToProfile(row, f.at(row), f.t.settings.Decimal)
	}
}

func (p *profile) addToProfile(row int, c cell, decimal string) {
	switch s := trim(c.text); {
	case c.kind == null || s == "" && c.kind != text:
	case c.kind == blob:
		p.blobs = true
	case c.kind == number:
		p.addNumber(row, readNumber(s, '.'))
	case missing(s):
		p.gaps = true
		p.nullWords.see(row, c.kind == bare && (s == "NULL" || s == `\N`))
	default:
		if r := p.addMarks(row, s, decimal); r.ok {
			p.addNumber(row, r)
			p.numerals.see(row, c.kind == text)
		} else {
			p.addWord(row, s, c.kind)
		}
		p.oddSpaces.see(row, c.kind == text && s != c.text || strings.Contains(s, "\u00a0") && !isNumber(s))
	}
}

// addMarks notes under which decimal marks a cell is a number, and returns one of its readings.
func (p *profile) addMarks(row int, s, decimal string) reading {
	point := readNumber(s, '.')
	if !strings.ContainsAny(s, ".,") {
		p.unmarked = p.unmarked || point.ok
		return point
	}
	comma := readNumber(s, ',')
	point.ok = point.ok && decimal != "comma"
	comma.ok = comma.ok && decimal != "point" && (decimal == "comma" || net.ParseIP(s) == nil)
	p.point.see(row, point.ok && !comma.ok)
	p.comma.see(row, comma.ok && !point.ok)
	p.either.see(row, point.ok && comma.ok)
	p.trailingZero = p.trailingZero || point.ok && comma.ok && strings.HasSuffix(s, "0")
	// Until the mark is known, a cell counts as the whole number that it may be.
	if comma.ok && (!point.ok || comma.value.Kind() == value.KindInt) {
		return comma
	}
	return point
}

func (p *profile) addNumber(row int, r reading) {
	x, _ := r.value.Number()
	whole := r.value.Kind() == value.KindInt
	p.numbers.see(row, true)
	p.ids.see(row, !r.exact())
	p.overflows.see(row, r.overflow)
	p.serials.see(row, r.exact() && isSerial(x))
	p.rounded.see(row, !whole && (math.Abs(x) >= 1<<53 || math.Abs(x) >= 1e11 && r.exponent != ""))
	p.plus, p.negative, p.fraction = p.plus || r.sign == "+", p.negative || x < 0, p.fraction || !whole
	p.huge = p.huge || whole && (r.value.Int() > 1<<53 || r.value.Int() < -1<<53)
}

func (p *profile) addWord(row int, s string, k kind) {
	_, flag, certain := readFlag(s)
	// What the file calls a string is a word, whatever it says.
	word, figure := !certain || k == text, strings.Trim(s, "$€£¥₹%() \u00a0-")
	p.truths.see(row, !word)
	p.words.see(row, word)
	p.flags.see(row, word && flag)
	p.trues.see(row, s == "t")
	p.falses.see(row, s == "f")
	p.units.see(row, len(figure) < len(s) && isNumber(figure))
}

// countable reports whether every cell reads as a number or a truth, and none is an id.
func (p *profile) countable() bool {
	telephones, onlyFlags := p.plus && !p.negative && !p.fraction, p.flags.count == p.words.count && !p.numbers.seen()
	return (!p.words.seen() || onlyFlags) && !p.blobs && !p.ids.seen() && !telephones
}

// numeric reports whether the cells are numbers whatever a query does with them.
func (p *profile) numeric() bool { return p.countable() && !p.numerals.seen() && !p.flags.seen() }

// chooseMark settles a column's decimal mark, given those that the whole file proves.
func (f Field) chooseMark(point, comma bool) {
	const advice = "add --decimal point or --decimal comma"
	f.mark = '.'
	switch row := f.either.row; {
	case f.point.seen() && f.comma.seen():
		f.doubt = f.refusal(f.comma.row, fmt.Sprintf("has a decimal comma, but %.40q on line %d has a decimal point", f.at(f.point.row).text, f.t.lines[f.point.row]),
			"write them all one way, or "+advice)
	case f.comma.seen():
		if f.mark = ','; f.t.delimiter == ',' && f.t.settings.Decimal == "" {
			f.assumption = f.note(f.comma.row, "is read with a decimal comma; --decimal point keeps it as text")
		}
	case f.point.seen() || !f.either.seen():
	case strings.Contains(f.at(row).text, ".") && !comma && (point || f.t.delimiter != ';' && (!f.unmarked || !f.trailingZero)):
		// A program writes 1.200 beside 950.000, or 1.2 beside 950. Only thousands give 1.200 beside 950.
	case point == comma:
		f.doubt = f.refusal(row, "could have a fraction or a thousands separator", advice)
	default:
		if comma {
			f.mark = ','
		}
		f.assumption = f.note(row, "is read as "+f.read(row).value.String()+", by the decimal mark of the other columns; --decimal sets the mark")
	}
	for row := f.either.row; f.either.seen() && !f.fraction && row < f.t.Len(); row++ {
		f.fraction = f.read(row).value.Kind() == value.KindReal
	}
}

// read reads a cell as a number, under the column's decimal mark.
func (f Field) read(row int) reading {
	if f.kinds[row] == number {
		return readNumber(f.at(row).text, '.')
	}
	return readNumber(trim(f.at(row).text), f.mark)
}
