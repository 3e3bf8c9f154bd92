package tabular

import (
	"encoding/json"
	"fmt"
	"maps"
	"math"
	"slices"
	"strings"

	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
)

// A Field says whose each row is, or when it happened.
type Field struct {
	t      *Table
	column int
}

// NoFieldError is the error for a name that a file lacks.
type NoFieldError struct{ error }

// Field returns a column, or what a name such as properties.time finds in the JSON of one. Flag gave the name.
func (t *Table) Field(name, flag string) (*Field, error) {
	t.profiles()
	if i := t.Find(name); i >= 0 {
		return &Field{t, i}, t.columns[i].fault
	}
	known := slices.Clone(t.Names)
	for dot := strings.LastIndex(name, "."); dot > 0; dot = strings.LastIndex(name[:dot], ".") {
		outer := t.Find(name[:dot])
		if outer < 0 {
			continue
		}
		inner, found := &column{optional: true}, false
		for row := range t.Len() {
			v, ok := member([]byte(t.Cell(row, outer)), name[dot+1:])
			if found = found || ok; v.text == t.settings.Null {
				v = cell{}
			}
			inner.add(v)
		}
		if found {
			alone := &Table{File: t.File, Names: []string{name}, columns: []*column{inner}, lines: t.lines, parts: t.parts, settings: t.settings}
			return alone.Field(name, flag)
		}
		for row := range min(t.Len(), 1) {
			known = append(known, paths(t.Names[outer], []byte(t.Cell(row, outer)))...)
		}
	}
	advice := hint.Nearest(name, known)
	if t.delimiter != 0 {
		advice += "; if the file has other names, set --header-line or --delimiter"
	}
	return nil, NoFieldError{t.fault(0, fmt.Sprintf("there is no column %q for %s", name, flag), advice)}
}

func members(object []byte) (all map[string]json.RawMessage) {
	_ = json.Unmarshal(object, &all) // what is not an object has none
	return all
}

// member follows a path into an object, whose names may have dots of their own.
func member(object []byte, path string) (cell, bool) {
	all := members(object)
	if raw, ok := all[path]; ok {
		v, err := jsonCell(raw)
		return v, err == nil
	}
	for name, raw := range all {
		if rest, ok := strings.CutPrefix(path, name+"."); ok {
			if v, ok := member(raw, rest); ok {
				return v, true
			}
		}
	}
	return cell{}, false
}

// paths lists the names in an object, down to a depth that people would type.
func paths(prefix string, object []byte) (names []string) {
	const deepest = 4
	all := members(object)
	for _, name := range slices.Sorted(maps.Keys(all)) {
		if names = append(names, prefix+"."+name); strings.Count(prefix, ".") < deepest {
			names = append(names, paths(prefix+"."+name, all[name])...)
		}
	}
	return names
}

// ID returns a row's cell as it is written, or "" if the row has none.
func (f *Field) ID(row int) string {
	c := f.t.columns[f.column]
	switch v := c.at(row); {
	case v.kind == number && !c.optional:
		// A float of Parquet or SQLite was never written, and is the same id as its integer.
		return strings.TrimSuffix(v.text, ".0")
	case c.profile.missing.seen() && c.profile.numbers.seen() && c.profile.numeric() && missing(trim(v.text)):
		return ""
	default:
		return v.text
	}
}

// IDWarnings tells of ids that may each stand for several devices.
func (f *Field) IDWarnings() []string {
	t, c := f.t, f.t.columns[f.column]
	if p := &c.profile; p.nullWords.seen() && f.ID(p.nullWords.row) != "" {
		return []string{t.note(t.line(p.nullWords.row), "%s is read as one device; name it with --null if it stands for NULL", t.quote(p.nullWords.row, f.column))}
	}
	// A spreadsheet or a float makes this of a long id.
	for row := 0; c.profile.numeric() && c.profile.fraction && row < t.Len(); row++ {
		r := c.profile.read(c.at(row))
		if x, _ := r.value.Number(); r.value.Kind() == value.KindReal && (math.Abs(x) >= 1<<53 || math.Abs(x) >= 1e11 && r.exponent != "") {
			return []string{t.note(0, "ids such as %s look rounded, so several devices may count as one; export the ids as text", t.Cell(row, f.column))}
		}
	}
	return nil
}

// Quote names a row's cell in a message.
func (f *Field) Quote(row int) string { return f.t.quote(row, f.column) }
