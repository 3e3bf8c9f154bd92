package tabular

import (
	"cmp"
	"math"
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
	for i, file := range files {
		for _, column := range file.Names {
			var fields []Field
			for _, f := range files {
				if at := f.Find(column); at >= 0 {
					fields = append(fields, f.field(at))
				}
			}
			if slices.Contains(files[:i], fields[0].t) {
				continue
			}
			as, warning := infer(fields, uses, len(table.Columns))
			if table.Columns = append(table.Columns, schema.Column{Name: column, Type: as}); warning != "" {
				warnings = append(warnings, warning)
			}
		}
	}
	return table, warnings
}

func infer(fields []Field, uses []Use, at int) (_ schema.Type, warning string) {
	var numbers, fraction, huge, words, gaps, blobs, numerals bool
	var flags, trues, falses int
	for _, f := range fields {
		numbers, words, numerals = numbers || f.numbers.seen() || f.truths.seen(), words || !f.countable(), numerals || f.numerals.seen()
		fraction, huge, gaps, blobs = fraction || f.fraction, huge || f.huge, gaps || f.gaps, blobs || f.blobs
		flags, trues, falses = flags+f.flags.count, trues+f.trues.count, falses+f.falses.count
	}
	var use Use
	if uses != nil {
		use = uses[at]
	}
	counted, versions, postgres := use&(AsNumber|AsMetric) != 0, isVersion(fields[0].name), uses == nil && trues > 0 && falses > 0 && trues+falses == flags
	text := words || flags > 0 && !counted && !postgres || numerals && !counted && (use&Ordered == 0 || versions) || gaps && !numbers && flags == 0
	if !text && (uses == nil && fraction || use&AsLabel != 0 || use != 0 && versions) {
		text, warning = spellingMatters(fields, versions, use)
	}
	switch {
	case blobs, !text && !numbers && flags == 0:
		return schema.Blob, ""
	case text:
		return schema.Text, warning
	case fraction && huge:
		return schema.Numeric, warning // REAL would round the large ones
	case fraction:
		return schema.Real, warning
	}
	return schema.Integer, warning
}

// isVersion leaves out a conversion and a build_time.
var isVersion = regexp.MustCompile(`(?i:(^|[^n])version|(^|[^a-z])(ver|release|build|os|ios|sdk|firmware)$)|(Version|Ver|Release|Build)$`).MatchString

// spellingMatters reports whether numbers must stay text, given a use that is zero if it is not known.
func spellingMatters(fields []Field, versions bool, use Use) (keep bool, warning string) {
	const mostKept = 100_000 // so many values are measurements
	// changed tells of the first cell that would lose a digit or a sign, as 4.10 would, and dotZero of one such as 4.0.
	var changed, dotZero string
	// odd is a cell such as 12e3 or 10.100.200, and long one like the ids of Google Analytics.
	var odd, long bool
	truths := slices.ContainsFunc(fields, func(f Field) bool { return f.truths.seen() })
	// widths has a bit for each length of a fraction. A format such as %.2f sets one. Lossy has the changed cells as numbers.
	widths, lossy := uint64(0), map[value.Value]numeral{}
	eachNumber(fields, func(f Field, row int, r reading) {
		typed := f.kinds[row] == number
		strange := r.rounds() || !typed && (r.fraction == "" && strings.Count(f.at(row).text, ".") > 1 || r.exponent != "" ||
			r.sign == "+" || r.whole == "" || r.sign != "" && r.value.Canonical() == value.Int(0))
		odd, long, widths = odd || strange, long || len(r.whole) > 5 && len(r.fraction) > 8, widths|1<<min(len(r.fraction), 63)
		changes := strange || strings.HasSuffix(r.fraction, "0") && r.fraction != "0"
		if changes && changed == "" {
			changed = f.note(row, "is "+r.value.String()+" as a number")
		} else if r.fraction == "0" && !typed && dotZero == "" {
			dotZero = f.note(row, "is "+r.value.String()+" as a number")
		}
		if changes && len(lossy) < mostKept {
			lossy[r.value.Canonical()] = r.numeral
		}
	})
	first, changes, mixed := cmp.Or(changed, dotZero), changed != "", widths&(widths-1) != 0
	switch {
	case use&AsMetric != 0, use != 0 && use&AsLabel == 0:
	case use&(AsNumber|Ordered) != 0:
		keep = changes && (versions || merges(fields, lossy))
	case versions && first != "", long && (changes || use != 0):
		return true, ""
	case use == 0:
		keep = changes && merges(fields, lossy)
	default:
		keep = odd || changes && mixed || dotZero != "" && widths&1 != 0 || truths && widths != 0
	}
	switch {
	case keep && first != "":
		return true, first + ", so the column stays text; --schema can give it a type"
	case !keep && use != 0 && (changes || versions && first != "" && use&AsLabel != 0):
		return false, first + ", and is read so; --schema can make the column text"
	}
	return keep, ""
}

func eachNumber(fields []Field, visit func(f Field, row int, r reading)) {
	for _, f := range fields {
		for row := range f.t.Len() {
			if r := f.read(row); r.ok {
				visit(f, row, r)
			}
		}
	}
}

// rounds reports whether a number has more digits than a float keeps.
func (r reading) rounds() bool {
	x, _ := r.value.Number()
	written := func(digits int) bool {
		return strconv.FormatFloat(math.Abs(x), 'f', digits, 64) == r.whole+"."+r.fraction
	}
	return len(r.whole)+len(r.fraction) > 15 && r.exponent == "" && r.value.Kind() == value.KindReal && !written(-1) && !written(len(r.fraction))
}

// merges reports whether a cell that would change would then equal another.
func merges(fields []Field, lossy map[value.Value]numeral) (merges bool) {
	eachNumber(fields, func(_ Field, _ int, r reading) {
		other, ok := lossy[r.value.Canonical()]
		merges = merges || ok && other != r.numeral
	})
	return merges
}
