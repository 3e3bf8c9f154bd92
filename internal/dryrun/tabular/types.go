package tabular

import (
	"regexp"

	"github.com/pawpaw-fa/pawpaw/internal/recipe/schema"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
)

var dateName = regexp.MustCompile(`(?i)date|datum|fecha|day$|time$|stamp$|when|created|(^|_| )(at|on)$`)

// Typed is a column read as one type.
type Typed struct {
	// column is as the file has it, and cells as it is read.
	column, cells *column
	numbers       bool
	// untyped says that a cell keeps the type that the file gives it.
	untyped bool
}

// as reads a column as a type. It fails if that would take a guess, or make two ids one.
// The warnings name the cells that may not be read as the user expects.
func (t *Table) as(column int, as schema.Type) (typed Typed, warnings []string, err error) {
	t.profiles()
	c := t.columns[column]
	p := &c.profile
	// A column with no type takes what its cells are.
	typed = Typed{c, c, as != schema.Text && (as != schema.Blob || p.numeric() && (p.numbers.seen() || p.truths.seen())), as == schema.Blob}
	if c.warning != "" {
		warnings = append(warnings, c.warning)
	}
	if c.fault != nil {
		return typed, nil, c.fault
	} else if c.dates != nil {
		typed.cells, err = c.dates()
		return typed, warnings, err
	}
	warn := func(s sighting, format string) {
		warnings = append(warnings, t.note(t.line(s.row), format, t.quote(s.row, column)))
	}
	if !typed.numbers {
		odd := p.words
		if !odd.seen() {
			odd = p.labels
		}
		switch figures := p.numbers.count - p.ids.count - p.numerals.count; {
		case odd.seen() && figures >= odd.count:
			warn(odd, "%s is not a number, so the whole column is text; --schema can give it a type")
		case 2*p.units.count > p.words.count:
			warn(p.units, "%s has a unit or a sign of currency, so the column is text, which SQL does not add up")
		case p.nullWords.seen():
			warn(p.nullWords, "%s is read as text; name it with --null if it stands for NULL")
		case p.oddSpaces.seen():
			warn(p.oddSpaces, "%s has a no-break space or a space at its edge, which makes it another key than the plain words")
		}
		return typed, warnings, nil
	}
	switch {
	case p.doubt != nil:
		return typed, nil, p.doubt
	case p.overflows.seen() && as != schema.Real:
		row := p.overflows.row
		return typed, nil, t.fault(t.line(row), t.quote(row, column)+" is too large for "+string(as)+", which would round it", "declare the column as TEXT")
	case p.assumption != "":
		warnings = append(warnings, p.assumption)
	}
	if p.serials.seen() && p.serials.count == p.numbers.count && dateName.MatchString(t.Names[column]) {
		warn(p.serials, "%s looks like a spreadsheet's serial number for a date, and is read as a number; format the column as dates")
	}
	for row := 0; (p.words.seen() || p.labels.seen()) && row < t.Len(); row++ {
		if typed.Value(row).Kind() == value.KindText {
			warn(sighting{1, row}, "%s is not a number, so it stays text, which SQL does not add up")
			break
		}
	}
	return typed, warnings, nil
}

// Value returns a row's cell. The zero Typed is NULL in every row.
func (c Typed) Value(row int) value.Value {
	if c.column == nil {
		return value.Value{}
	}
	v := c.cells.at(row)
	switch {
	case v.kind == null:
		return value.Value{}
	case v.kind == blob:
		return value.Blob([]byte(v.text))
	case !c.numbers && (!c.untyped || v.kind != number || !readNumber(v.text, '.').exact()):
		return value.Text(v.text)
	}
	p, s := &c.column.profile, trim(v.text)
	if r := p.read(v); r.ok {
		return r.value
	} else if missing(s) {
		return value.Value{}
	} else if yes, ok := readTruth(s); ok {
		return yes
	} else if yes, ok := readFlag(s); ok && p.flags.count == p.words.count+p.labels.count {
		return yes
	}
	return value.Text(v.text)
}

// read reads a cell as a number, under the column's decimal mark.
func (p *profile) read(v cell) reading {
	if v.kind == number {
		return readNumber(v.text, '.')
	}
	return readNumber(trim(v.text), p.mark)
}

// LeftOut reports whether a row says nothing of the column, not even that it is NULL.
func (c Typed) LeftOut(row int) bool { return c.column == nil || c.column.leftOut(row) }

// Truths reports whether the column has words such as TRUE and FALSE, which it reads as 1 and 0.
func (c Typed) Truths() bool {
	return c.numbers && (c.column.profile.truths.seen() || c.column.profile.flags.seen())
}

// Numbers reports whether the column has numbers and no dates or words.
func (c Typed) Numbers() bool {
	return c.numbers && c.column.profile.numbers.seen() && c.column.profile.countable()
}

// Matches reports whether the text of the column's cells, end to end, has a match.
func (c Typed) Matches(pattern *regexp.Regexp) bool {
	return c.column != nil && pattern.MatchString(c.column.text.String())
}
