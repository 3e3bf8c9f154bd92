package tabular

import (
	"fmt"
	"net/netip"
	"strings"

	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
)

// A sighting counts cells of one sort, and remembers the first.
type sighting struct{ count, row int }

func (s *sighting) see(row int) {
	if s.count++; s.count == 1 {
		s.row = row
	}
}

func (s sighting) seen() bool { return s.count > 0 }

// A profile is what all the cells of a column show.
type profile struct {
	// Each cell but NULL is one of these. A label is text by the file's own word.
	numbers, truths, words, labels, blobs, missing sighting
	// Numerals are the numbers that the file calls strings, and flags the words and labels such as t and yes.
	numerals, flags sighting
	// t and f count those very cells.
	t, f int
	// ids are the numbers that would lose something, and overflows those of them beyond 64 bits.
	ids, overflows sighting
	// Some numbers read only with a decimal point, some only with a comma, and some in two ways.
	point, comma, either sighting
	// units are words such as $5 or 5%, and nullWords spell out NULL.
	units, nullWords, oddSpaces sighting
	// serials are the numbers that could be a spreadsheet's dates.
	serials                  sighting
	plus, negative, fraction bool
	// huge is a whole number that a float would round.
	huge bool
	// unmarked is a number with no mark, and trailingZero one that reads in two ways and ends in 0.
	unmarked, trailingZero bool

	// mark is the decimal mark. Assumption says how it was chosen, if the column alone did not settle it.
	mark       byte
	assumption string
	// doubt is set if the column cannot be read as numbers without a setting.
	doubt error
}

// profiles looks at every cell once.
func (t *Table) profiles() {
	t.profiled.Do(func() {
		// The marks that the file's other columns prove.
		var point, comma bool
		for _, c := range t.columns {
			p := &c.profile
			if c.dates != nil {
				p.words.see(0)
				continue
			}
			for row := range t.Len() {
				p.add(row, c.at(row), t.settings.Decimal)
			}
			if p.numeric() {
				point, comma = point || p.point.seen(), comma || p.comma.seen()
			}
		}
		for i := range t.columns {
			t.chooseMark(i, point, comma)
		}
	})
}

func (p *profile) add(row int, c cell, decimal string) {
	switch s := trim(c.text); {
	case c.kind == null || s == "" && c.kind != text:
	case c.kind == blob:
		p.blobs.see(row)
	case c.kind == truth:
		p.truths.see(row)
	case c.kind == number:
		p.addNumber(row, readNumber(s, '.'))
	case missing(s):
		if p.missing.see(row); c.kind == bare && (s == "NULL" || s == `\N`) {
			p.nullWords.see(row)
		}
	default:
		switch r := p.addMarks(row, s, decimal); {
		case r.ok:
			if p.addNumber(row, r); c.kind == text {
				p.numerals.see(row)
			}
		case c.kind == text:
			p.labels.see(row)
			p.addFlag(row, s)
		default:
			p.addWord(row, s)
		}
		if c.kind == text && s != c.text || strings.Contains(s, "\u00a0") && !readNumber(s, '.').ok && !readNumber(s, ',').ok {
			p.oddSpaces.see(row)
		}
	}
}

func (p *profile) addFlag(row int, s string) {
	if _, ok := readFlag(s); ok {
		if p.flags.see(row); s == "t" {
			p.t++
		} else if s == "f" {
			p.f++
		}
	}
}

// addMarks notes under which decimal marks a cell is a number, and returns one of its readings.
func (p *profile) addMarks(row int, s, decimal string) reading {
	var point, comma reading
	if !strings.ContainsAny(s, ".,") {
		point = readNumber(s, '.')
		p.unmarked = p.unmarked || point.ok
		return point
	}
	if decimal != "comma" {
		point = readNumber(s, '.')
	}
	if decimal != "point" {
		comma = readNumber(s, ',')
	}
	switch {
	case point.ok && comma.ok:
		p.either.see(row)
		p.trailingZero = p.trailingZero || strings.HasSuffix(s, "0")
		// Until the mark is known, it counts as the whole number that it may be.
		if comma.value.Kind() == value.KindInt {
			return comma
		}
	case point.ok:
		p.point.see(row)
	case comma.ok:
		if _, err := netip.ParseAddr(s); err == nil && decimal == "" {
			return reading{}
		}
		p.comma.see(row)
		return comma
	}
	return point
}

func (p *profile) addNumber(row int, r reading) {
	if p.numbers.see(row); !r.exact() {
		if p.ids.see(row); r.overflow {
			p.overflows.see(row)
		}
		return
	}
	x, _ := r.value.Number()
	whole := r.value.Kind() == value.KindInt
	if isSerial(x) {
		p.serials.see(row)
	}
	p.plus, p.negative, p.fraction = p.plus || r.plus, p.negative || x < 0, p.fraction || !whole
	p.huge = p.huge || whole && (r.value.Int() > 1<<53 || r.value.Int() < -1<<53)
}

func (p *profile) addWord(row int, s string) {
	if _, ok := readTruth(s); ok {
		p.truths.see(row)
		return
	}
	p.words.see(row)
	p.addFlag(row, s)
	if bare := strings.Trim(s, "$€£¥₹%() \u00a0-"); len(bare) < len(s) && (readNumber(bare, '.').ok || readNumber(bare, ',').ok) {
		p.units.see(row)
	}
}

// countable reports whether every cell reads as a number or a truth, and none is an id.
func (p *profile) countable() bool {
	telephones := p.plus && !p.negative && !p.fraction
	return (p.words.count+p.labels.count == 0 || p.onlyFlags()) && !p.blobs.seen() && !p.ids.seen() && !telephones
}

func (p *profile) onlyFlags() bool {
	return p.flags.count == p.words.count+p.labels.count && !p.numbers.seen()
}

// numeric reports whether the cells are numbers whatever a query does with them.
func (p *profile) numeric() bool { return p.countable() && !p.numerals.seen() && !p.flags.seen() }

// chooseMark settles a column's decimal mark, given those that the whole file proves.
func (t *Table) chooseMark(column int, point, comma bool) {
	const advice = "add --decimal point or --decimal comma"
	p := &t.columns[column].profile
	p.mark = '.'
	switch {
	case p.point.seen() && p.comma.seen():
		p.doubt = t.fault(t.line(p.comma.row), fmt.Sprintf("%s has a decimal comma, but %.40q on line %d has a decimal point",
			t.quote(p.comma.row, column), t.Cell(p.point.row, column), t.line(p.point.row)), "write them all one way, or "+advice)
	case p.comma.seen():
		if p.mark = ','; t.delimiter == ',' && t.settings.Decimal == "" {
			p.assumption = t.note(t.line(p.comma.row), "%s is read with a decimal comma; --decimal point keeps it as text", t.quote(p.comma.row, column))
		}
	case p.point.seen() || !p.either.seen():
	default:
		row := p.either.row
		dotted := strings.Contains(t.Cell(row, column), ".")
		// A program writes 1.200 beside 950.000, or 1.2 beside 950. Only thousands give 1.200 beside 950.
		if dotted && !comma && (point || t.delimiter != ';' && (!p.unmarked || !p.trailingZero)) {
			break
		}
		if point == comma {
			p.doubt = t.fault(t.line(row), t.quote(row, column)+" could have a fraction or a thousands separator", advice)
			break
		}
		if comma {
			p.mark = ','
		}
		p.assumption = t.note(t.line(row), "%s is read as %s, by the decimal mark of the other columns; --decimal sets the mark",
			t.quote(row, column), readNumber(trim(t.Cell(row, column)), p.mark).value)
	}
	for row := p.either.row; p.either.seen() && !p.fraction && row < t.Len(); row++ {
		p.fraction = readNumber(trim(t.Cell(row, column)), p.mark).value.Kind() == value.KindReal
	}
}
