package tabular

import (
	"cmp"
	"regexp"
	"slices"

	"github.com/pawpaw-fa/pawpaw/internal/recipe/schema"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
)

var dateName = regexp.MustCompile(`(?i)date|datum|fecha|day$|time$|stamp$|when|created|(^|_| )(at|on)$`)

// Rows is a file read as a table.
type Rows struct {
	// Columns and Positions have an entry for each of the table's columns. Where
	// the file lacks one, its values are NULL and its position is -1.
	Columns   []Typed
	Positions []int
	// Warnings are those of the columns that are used.
	Warnings []string
}

// Match finds a table's columns in the file, and reads each as its type. Uses has an entry for
// each of them, or is nil if any may be used. A column that is not used gives no error or warning.
func (t *Table) Match(table schema.Table, uses []Use) (_ *Rows, err error) {
	r, names := &Rows{Columns: make([]Typed, len(table.Columns))}, table.ColumnNames()
	for i, c := range table.Columns {
		at := t.Find(c.Name)
		// A near match must not take the cells of a column that has the very name.
		if at >= 0 && !schema.SameName(t.Names[at], c.Name) && schema.Index(names, t.Names[at]) >= 0 {
			at = -1
		}
		switch r.Positions = append(r.Positions, at); {
		case uses != nil && uses[i] == 0:
			// It still counts towards the row's size, unless the text is of our own making.
			if at >= 0 && !t.columns[at].nested {
				r.Columns[i] = Typed{f: t.field(at), numbers: c.Type != schema.Text, untyped: true}
			}
		case at < 0:
			fate := "is NULL"
			if c.Default != "" || c.AutoID {
				fate = "takes its default"
			}
			r.Warnings = append(r.Warnings, t.note(0, "there is no column %q, so it %s in these rows of %s", c.Name, fate, table.Name))
		default:
			if r.Columns[i], err = t.field(at).as(c.Type); err != nil {
				return nil, err
			}
			r.Warnings = append(r.Warnings, r.Columns[i].warnings()...)
		}
	}
	if !slices.ContainsFunc(r.Positions, func(at int) bool { return at >= 0 }) {
		return nil, t.fault(0, "none of its columns is in table "+table.Name, "check the table's name in --data, and the file's header")
	}
	return r, nil
}

// Read puts a row's cells into values, which has room for the table's columns.
func (r *Rows) Read(row int, values []value.Value) {
	for i, column := range r.Columns {
		values[i] = column.Value(row)
	}
}

// Bytes returns at least as much as the content of a row's values, without reading them.
func (r *Rows) Bytes(row int) (size int) {
	const longestDate = 40
	for _, c := range r.Columns {
		if c.f.column != nil {
			size += max(len(c.f.at(row).text), longestDate)
		}
	}
	return size
}

// Typed is a column read as one type.
type Typed struct {
	f Field
	// untyped says that a cell keeps the type that the file gives it.
	numbers, dates, untyped bool
	// order is that of the dates.
	order int
}

// as fails if the type would take a guess, or make two ids one.
func (f Field) as(as schema.Type) (c Typed, err error) {
	// A column with no type takes what its cells are.
	c = Typed{f: f, dates: f.dated, untyped: as == schema.Blob}
	c.numbers = !f.dated && as != schema.Text && (!c.untyped || f.numeric() && (f.numbers.seen() || f.truths.seen()))
	switch {
	case c.dates:
		c.order, err = f.dateOrder()
	case c.numbers && f.doubt != nil:
		err = f.doubt
	case c.numbers && f.overflows.seen() && as != schema.Real:
		err = f.refusal(f.overflows.row, "is too large for "+string(as)+", which would round it", "declare the column as TEXT")
	}
	return c, cmp.Or(f.fault, err)
}

// warnings name the cells that may not be read as the user expects.
func (c Typed) warnings() []string {
	f, about := c.f, ""
	switch {
	case c.numbers && f.serials.seen() && f.serials.count == f.numbers.count && dateName.MatchString(f.name):
		about = f.note(f.serials.row, "looks like a spreadsheet's serial number for a date, and is read as a number; format the column as dates")
	case c.numbers:
		for row := f.words.row; f.words.seen() && row < f.t.Len() && about == ""; row++ {
			if c.Value(row).Kind() == value.KindText {
				about = f.note(row, "is not a number, so it stays text, which SQL does not add up")
			}
		}
	case f.words.seen() && f.numbers.count-f.ids.count-f.numerals.count >= f.words.count:
		about = f.note(f.words.row, "is not a number, so the whole column is text; --schema can give it a type")
	case 2*f.units.count > f.words.count:
		about = f.note(f.units.row, "has a unit or a sign of currency, so the column is text, which SQL does not add up")
	case f.nullWords.seen():
		about = f.note(f.nullWords.row, "is read as text; name it with --null if it stands for NULL")
	case f.oddSpaces.seen():
		about = f.note(f.oddSpaces.row, "has a no-break space or a space at its edge, which makes it another key than the plain words")
	}
	all := []string{f.warning, about}
	if c.numbers {
		all = append(all, f.assumption)
	}
	return slices.DeleteFunc(all, func(warning string) bool { return warning == "" })
}

// Value returns a row's cell. The zero Typed is NULL in every row.
func (c Typed) Value(row int) value.Value {
	if c.f.column == nil || c.f.kinds[row] <= null {
		return value.Value{}
	}
	v := c.f.at(row)
	switch s := trim(v.text); {
	case v.kind == blob:
		return value.Blob([]byte(v.text))
	case (c.numbers || c.dates) && missing(s):
		return value.Value{}
	case c.dates && !c.f.inISO:
		// ISO 8601 is the one form that SQLite reads and sorts.
		d, _ := parseDate(s)
		return value.Text(d[c.order])
	case c.numbers || c.untyped && v.kind == number:
		if r := c.f.read(row); r.exact() || r.ok && c.numbers {
			return r.value
		} else if yes, ok, certain := readFlag(s); certain || ok && c.f.flags.count == c.f.words.count {
			return yes
		}
	}
	return value.Text(v.text)
}

// LeftOut reports whether a row says nothing of the column, not even that it is NULL.
func (c Typed) LeftOut(row int) bool { return c.f.column == nil || c.f.kinds[row] == absent }

// Truths reports whether the column has words such as TRUE and FALSE, which it reads as 1 and 0.
func (c Typed) Truths() bool { return c.numbers && (c.f.truths.seen() || c.f.flags.seen()) }

// Numbers reports whether the column has numbers and no dates or words.
func (c Typed) Numbers() bool { return c.numbers && c.f.numbers.seen() && c.f.countable() }

// Matches reports whether the text of the column's cells, end to end, has a match.
func (c Typed) Matches(pattern *regexp.Regexp) bool {
	return c.f.column != nil && pattern.MatchString(c.f.text.String())
}
