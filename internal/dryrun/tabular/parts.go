package tabular

import (
	"archive/zip"
	"bytes"
	"cmp"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
)

// A part is one file of a folder or an archive.
type part struct {
	name string
	open func() (io.ReadCloser, error)
}

// An origin is the file of some of a table's lines.
type origin struct {
	file        string
	linesBefore int
}

// notData matches what systems and exporters leave beside the data.
var notData = regexp.MustCompile(`(?i)(^|/)(\.[^/]|__MACOSX/|_SUCCESS$|_(common_)?metadata$|_started_|_committed_|(README|LICENSE)(\.\w+)?$|Thumbs\.db$|desktop\.ini$)|manifest\.json$|/$`)

func (t *Table) readFolder() error {
	var parts []part
	err := fs.WalkDir(os.DirFS(t.File), ".", func(name string, entry fs.DirEntry, err error) error {
		if err != nil || len(parts) > MaxParts {
			return cmp.Or(err, fs.SkipAll)
		}
		full := filepath.Join(t.File, name)
		if info, err := os.Stat(full); err == nil && info.Mode().IsRegular() && !notData.MatchString(name) {
			parts = append(parts, part{name, func() (io.ReadCloser, error) { return os.Open(full) }})
		} else if entry.IsDir() && name != "." && notData.MatchString(name) {
			return fs.SkipDir
		}
		return nil
	})
	if err != nil {
		return err
	}
	return t.readParts(parts, string(filepath.Separator), func(into *Table, _ string, r io.Reader) error { return into.readStream(r) })
}

// readZip reads a workbook, or the files of an archive.
func (t *Table) readZip(content []byte, depth int) error {
	archive, err := zip.NewReader(bytes.NewReader(content), int64(len(content)))
	if err != nil {
		return t.fault(0, "the workbook or zip archive is damaged or cut short", "copy it again")
	}
	var parts []part
	var size int64
	for _, f := range archive.File {
		switch name := partName(f.Name); {
		case name == rootLinks || name == usualWorkbook:
			return t.readWorkbook(archive, &t.unpacked[depth])
		case name == "mimetype":
			return t.fault(0, "the file is an OpenDocument, which Pawpaw does not read", otherFormatAdvice)
		case !notData.MatchString(name):
			// Package zip holds a part to its stated size, so a bomb is refused before any of it is unpacked.
			parts, size = append(parts, part{f.Name, f.Open}), size+int64(min(f.UncompressedSize64, DefaultMaxBytes+1))
		}
	}
	if err := t.unpacked[depth].spend(size); err != nil {
		return err
	}
	return t.readParts(parts, ":", func(into *Table, name string, r io.Reader) error { return into.readContent(r, name, depth+1) })
}

// readParts makes one table of several files.
func (t *Table) readParts(parts []part, separator string, read func(into *Table, name string, r io.Reader) error) error {
	if len(parts) > MaxParts {
		return t.fault(0, fmt.Sprintf("it holds more than %d files", MaxParts), "use those of fewer days")
	}
	s := t.settings
	chosen := slices.DeleteFunc(slices.Clone(parts), func(p part) bool {
		whole, _ := path.Match(s.Sheet, path.Base(p.name))
		stem, _ := path.Match(s.Sheet+".*", path.Base(p.name))
		return !whole && !stem
	})
	if len(chosen) > 0 {
		parts, s.Sheet = chosen, ""
	}
	for _, p := range parts {
		r, err := p.open()
		if err != nil {
			return err
		}
		one := &Table{File: strings.TrimSuffix(t.File, separator) + separator + p.name, settings: s, quota: t.quota}
		if err := cmp.Or(read(one, p.name, r), r.Close()); err != nil {
			return fault{one.explain(err)}
		}
		one.nameColumns()
		one.dropTotal()
		if len(parts) == 1 || t.Len() == 0 && one.Len() == 0 && len(t.Names) == 0 {
			t.Names, t.columns, t.lines, t.parts, t.delimiter = one.Names, one.columns, one.lines, one.parts, one.delimiter
		} else if err := t.extend(one); err != nil {
			return err
		}
		// A few parts' warnings stand for the rest.
		const mostWarnings = 10
		t.Warnings = append(t.Warnings, one.Warnings[:min(len(one.Warnings), max(0, mostWarnings-len(t.Warnings)))]...)
	}
	return nil
}

// extend adds the rows of a part, which has paid for its own cells.
func (t *Table) extend(one *Table) error {
	if one.Len() == 0 {
		return nil
	}
	from, shared, before := make([]*column, len(t.columns)), 0, len(t.columns)
	for i, name := range one.Names {
		if at := t.Find(name); at >= 0 && from[at] == nil && (one.exactly(t.Names[at]) == i || one.exactly(t.Names[at]) < 0) {
			from[at], shared = one.columns[i], shared+1
		} else if err := t.addColumn(0, name); err != nil {
			return err
		} else {
			from = append(from, one.columns[i])
		}
	}
	// Events of different kinds have different fields, but a file of users is not one of events.
	if t.Len() > 0 && 2*shared <= min(before, len(one.Names)) {
		const advice = "choose the files of one table with --sheet, as in --sheet 'events*'"
		if shared == 0 || !one.columns[0].optional {
			return one.fault(0, "its columns are not those of "+t.parts[0].file, advice)
		}
		one.warn(0, "most of its fields are not in %s, but the two are read as one table; %s", t.parts[0].file, advice)
	}
	if err := t.memory.spend(int64(len(from)-len(one.Names)) * int64(one.Len()) * cellOverhead); err != nil {
		return err
	}
	absent := &column{optional: true, ends: make([]uint32, one.Len()), kinds: make([]kind, one.Len())}
	for i, c := range t.columns {
		src := cmp.Or(from[i], absent)
		c.optional, c.nested, c.fault, c.warning = true, c.nested || src.nested, cmp.Or(c.fault, src.fault), cmp.Or(c.warning, src.warning)
		for row := range one.Len() {
			if c.add(src.at(row)); src.kinds[row] == null && !src.leftOut(row) {
				c.nulls = append(c.nulls, int32(t.Len()+row))
			}
		}
	}
	base := 0
	if t.Len() > 0 {
		base = t.line(t.Len() - 1)
	}
	for _, line := range one.lines {
		t.lines = append(t.lines, int32(base)+line)
	}
	t.parts, t.delimiter = append(t.parts, origin{one.File, base}), one.delimiter
	return nil
}
