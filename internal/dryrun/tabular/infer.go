package tabular

import (
	"cmp"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/pawpaw-fa/pawpaw/internal/recipe/schema"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
)

// A Use is what a query does with a column. It settles the type of cells that could be text or numbers.
type Use uint8

// The uses. A column that is not read has none.
const (
	Used Use = 1 << iota
	// AsLabel is in a key, in a group or in a function of text.
	AsLabel
	// AsNumber is in a sum or a test, Ordered in a sort or a maximum, and AsMetric in a metric that needs numbers.
	AsNumber
	Ordered
	AsMetric
)

// Infer returns the table that the files make together. A column has the narrowest type that
// keeps its values apart. Uses is what a query does with each column, or nil if it is not known.
func Infer(name string, uses []Use, files ...*Table) (table schema.Table, warnings []string) {
	table.Name = name
	for i, f := range files {
		f.profiles()
		for _, column := range f.Names {
			if !slices.ContainsFunc(files[:i], func(earlier *Table) bool { return earlier.Find(column) >= 0 }) {
				table.Columns = append(table.Columns, schema.Column{Name: column})
			}
		}
	}
	for i, c := range table.Columns {
		var fields []Field
		for _, f := range files {
			if at := f.Find(c.Name); at >= 0 {
				fields = append(fields, Field{f, at})
			}
		}
		var use Use
		if uses != nil {
			use = uses[i]
		}
		var warning string
		if table.Columns[i].Type, warning = infer(c.Name, fields, use, uses == nil); warning != "" {
			warnings = append(warnings, warning)
		}
	}
	return table, warnings
}

func infer(name string, fields []Field, use Use, anyUse bool) (_ schema.Type, warning string) {
	var numbers, fraction, huge, words, absent, blobs, numerals bool
	var flags, t, f int
	for _, field := range fields {
		p := &field.t.columns[field.column].profile
		numbers, words, numerals = numbers || p.numbers.seen() || p.truths.seen(), words || !p.countable(), numerals || p.numerals.seen()
		fraction, huge = fraction || p.fraction, huge || p.huge
		absent, blobs = absent || p.missing.seen(), blobs || p.blobs.seen()
		flags, t, f = flags+p.flags.count, t+p.t, f+p.f
	}
	counted, versions, postgres := use&(AsNumber|AsMetric) != 0, isVersion(name), anyUse && t > 0 && f > 0 && t+f == flags
	switch {
	case blobs:
		return schema.Blob, ""
	case words, flags > 0 && !counted && !postgres, numerals && !counted && (use&Ordered == 0 || versions), absent && !numbers && flags == 0:
		return schema.Text, ""
	case !numbers && flags == 0:
		return schema.Blob, ""
	}
	if anyUse && fraction || use&AsLabel != 0 || use != 0 && versions {
		var keep bool
		if keep, warning = spellingOf(fields).matters(versions, use); keep {
			return schema.Text, warning
		}
	}
	switch {
	case fraction && huge:
		return schema.Numeric, warning // REAL would round the large ones
	case fraction:
		return schema.Real, warning
	default:
		return schema.Integer, warning
	}
}

// isVersion leaves out a conversion and a build_time.
var isVersion = regexp.MustCompile(`(?i:(^|[^n])version|(^|[^a-z])(ver|release|build|os|ios|sdk|firmware)$)|(Version|Ver|Release|Build)$`).MatchString

// A spelling is what a column's cells would lose as numbers.
type spelling struct {
	fields []Field
	// changed tells of the first cell that would lose a digit or a sign, as 4.10 would, and dotZero of one such as 4.0.
	changed, dotZero string
	// lossy has what such cells are as numbers.
	lossy map[value.Value]numeral
	// odd is a cell such as 12e3 or 10.100.200, and long one like the ids of Google Analytics.
	odd, long, truths bool
	// widths has a bit for each length of a fraction. A format such as %.2f sets one.
	widths uint64
}

func (s *spelling) each(visit func(f Field, row int, r reading, typed bool)) {
	for _, f := range s.fields {
		c := f.t.columns[f.column]
		for row := range f.t.Len() {
			if r := c.profile.read(c.at(row)); r.ok {
				visit(f, row, r, c.kinds[row] == number)
			}
		}
		s.truths = s.truths || c.profile.truths.seen()
	}
}

func spellingOf(fields []Field) *spelling {
	const mostKept = 100_000 // so many values are measurements
	s := &spelling{fields: fields, lossy: map[value.Value]numeral{}}
	s.each(func(f Field, row int, r reading, typed bool) {
		odd := r.rounds() || !typed && (r.fraction == "" && strings.Count(f.t.Cell(row, f.column), ".") > 1 || r.exponent != "" || r.plus || r.whole == "" || r.sign != "" && r.value.Canonical() == value.Int(0))
		s.odd, s.long, s.widths = s.odd || odd, s.long || len(r.whole) > 5 && len(r.fraction) > 8, s.widths|1<<min(len(r.fraction), 63)
		first := &s.changed
		if !odd && (!strings.HasSuffix(r.fraction, "0") || typed && r.fraction == "0") {
			return
		} else if !odd && r.fraction == "0" {
			first = &s.dotZero
		}
		if *first == "" {
			*first = f.t.note(f.t.line(row), "%s is %s as a number", f.t.quote(row, f.column), r.value)
		}
		if first == &s.changed && len(s.lossy) < mostKept {
			s.lossy[r.value.Canonical()] = r.numeral
		}
	})
	return s
}

// rounds reports whether a number has more digits than a float keeps.
func (r reading) rounds() bool {
	if len(r.whole)+len(r.fraction) <= 15 || r.exponent != "" || r.value.Kind() != value.KindReal {
		return false
	}
	x, _ := r.value.Number()
	written := func(digits int) bool {
		return strings.TrimPrefix(strconv.FormatFloat(x, 'f', digits, 64), "-") == r.whole+"."+r.fraction
	}
	return !written(-1) && !written(len(r.fraction))
}

// merges reports whether a cell that would change would then equal another.
func (s *spelling) merges() (merges bool) {
	if len(s.lossy) > 0 {
		s.each(func(_ Field, _ int, r reading, _ bool) {
			other, ok := s.lossy[r.value.Canonical()]
			merges = merges || ok && other != r.numeral
		})
	}
	return merges
}

// matters reports whether the cells must stay text, given a use that is zero if it is not known.
func (s *spelling) matters(versions bool, use Use) (keep bool, warning string) {
	first, changes, mixed := cmp.Or(s.changed, s.dotZero), s.changed != "", s.widths&(s.widths-1) != 0
	switch {
	case use&AsMetric != 0, use != 0 && use&AsLabel == 0:
	case use&(AsNumber|Ordered) != 0:
		keep = versions && changes || s.merges()
	case versions && first != "", s.long && (changes || use != 0):
		return true, ""
	case use == 0:
		keep = s.merges()
	default:
		keep = s.odd || changes && mixed || s.dotZero != "" && s.widths&1 != 0 || s.truths && s.widths != 0
	}
	switch {
	case keep && first != "":
		return true, first + ", so the column stays text; --schema can give it a type"
	case !keep && use != 0 && (changes || versions && first != "" && use&AsLabel != 0):
		return false, first + ", and is read so; --schema can make the column text"
	}
	return keep, ""
}
