package tabular

import (
	"regexp"
	"slices"

	"github.com/pawpaw-fa/pawpaw/internal/recipe/schema"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
)

// Infer returns the table that the files make together. A column has the
// narrowest type that keeps every one of its cells whole.
func Infer(name string, files ...*Table) schema.Table {
	table := schema.Table{Name: name}
	for i, f := range files {
		f.profiles()
		for _, column := range f.Names {
			if !slices.ContainsFunc(files[:i], func(earlier *Table) bool { return earlier.Find(column) >= 0 }) {
				table.Columns = append(table.Columns, schema.Column{Name: column})
			}
		}
	}
	for i, c := range table.Columns {
		table.Columns[i].Type = infer(c.Name, files)
	}
	return table
}

func infer(name string, files []*Table) schema.Type {
	var numbers, fraction, huge, words, absent, blobs bool
	for _, f := range files {
		if at := f.Find(name); at >= 0 {
			p := &f.columns[at].profile
			numbers, words = numbers || p.numbers.seen() || p.truths.seen(), words || !p.numeric()
			fraction, huge = fraction || p.fraction, huge || p.huge
			absent, blobs = absent || p.missing.seen(), blobs || p.blobs.seen()
		}
	}
	switch {
	case blobs:
		return schema.Blob
	case words, absent && !numbers:
		return schema.Text
	case fraction && huge:
		return schema.Numeric // REAL would round the large ones
	case fraction:
		return schema.Real
	case numbers:
		return schema.Integer
	default:
		return schema.Blob
	}
}

var dateName = regexp.MustCompile(`(?i)date|datum|fecha|day$|time$|stamp$|when|created|(^|_| )(at|on)$`)

// Typed is a column read as one type.
type Typed struct {
	column  *column
	numbers bool
	// untyped says that a cell keeps the type that the file gives it.
	untyped bool
	// Warnings name the cells that may not be read as the user expects.
	Warnings []string
}

// As reads a column as a type. It fails if that would take a guess, or make two ids one.
func (t *Table) As(column int, as schema.Type) (Typed, error) {
	t.profiles()
	c := t.columns[column]
	if c.whichOrder != nil {
		return Typed{}, c.whichOrder
	}
	p := &c.profile
	// A column with no type takes what its cells are.
	typed := Typed{column: c, untyped: as == schema.Blob, numbers: as != schema.Text && (as != schema.Blob || p.numeric() && (p.numbers.seen() || p.truths.seen()))}
	warn := func(s sighting, format string) {
		typed.Warnings = append(typed.Warnings, t.note(t.line(s.row), format, t.quote(s.row, column)))
	}
	if !typed.numbers {
		odd := p.words
		if !odd.seen() {
			odd = p.labels
		}
		switch figures := p.numbers.count - p.ids.count; {
		case odd.seen() && figures >= odd.count:
			warn(odd, "%s is not a number, so the whole column is text; --schema can give it a type")
		case 2*p.units.count > p.words.count:
			warn(p.units, "%s has a unit or a sign of currency, so the column is text, which SQL does not add up")
		case p.nullWords.seen():
			warn(p.nullWords, "%s is read as text; name it with --null if it stands for NULL")
		case p.oddSpaces.seen():
			warn(p.oddSpaces, "%s has a no-break space or a space at its edge, which makes it another key than the plain words")
		}
		return typed, nil
	}
	switch {
	case p.doubt != nil:
		return typed, p.doubt
	case p.overflows.seen() && as != schema.Real:
		row := p.overflows.row
		return typed, t.fault(t.line(row), t.quote(row, column)+" is too large for "+string(as)+", which would round it", "declare the column as TEXT")
	case p.assumption != "":
		typed.Warnings = append(typed.Warnings, p.assumption)
	}
	if p.serials.seen() && p.serials.count == p.numbers.count && dateName.MatchString(t.Names[column]) {
		warn(p.serials, "%s looks like a spreadsheet's serial number for a date, and is read as a number; format the column as dates")
	}
	for row := 0; !c.dates && (p.words.seen() || p.labels.seen()) && row < t.Len(); row++ {
		if typed.Value(row).Kind() == value.KindText {
			warn(sighting{1, row}, "%s is not a number, so it stays text, which SQL does not add up")
			break
		}
	}
	return typed, nil
}

// Value returns a row's cell. The zero Typed is NULL in every row.
func (c Typed) Value(row int) value.Value {
	if c.column == nil {
		return value.Value{}
	}
	v := c.column.at(row)
	switch {
	case v.kind == null:
		return value.Value{}
	case v.kind == blob:
		return value.Blob([]byte(v.text))
	case !c.numbers && (!c.untyped || v.kind != number || !readNumber(v.text, '.').exact()):
		return value.Text(v.text)
	}
	s, mark := trim(v.text), c.column.profile.mark
	if v.kind == number {
		mark = '.'
	}
	if r := readNumber(s, mark); r.ok {
		return r.value
	} else if missing(s) {
		return value.Value{}
	} else if yes, ok := readTruth(s); ok {
		return yes
	}
	return value.Text(v.text)
}

// LeftOut reports whether a row says nothing of the column, not even that it is NULL.
func (c Typed) LeftOut(row int) bool {
	if c.column == nil || !c.column.optional || c.column.kinds[row] != null {
		return c.column == nil
	}
	_, saysNull := slices.BinarySearch(c.column.nulls, int32(row))
	return !saysNull
}

// Truths reports whether the column has TRUE or FALSE, which it reads as 1 and 0.
func (c Typed) Truths() bool { return c.numbers && c.column.profile.truths.seen() }
