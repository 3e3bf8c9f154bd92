// Package tabular reads users' tables as they really save them: delimited or
// aligned text, JSON, Parquet, xlsx and SQLite, plain or packed.
//
// Call Read, then Infer for the columns' types, then Table.Match for the values.
// Table.Field gives the ids and times of the rows.
// Where a file could mean two things, the error names the setting that decides.
package tabular

import (
	"archive/zip"
	"bufio"
	"bytes"
	"cmp"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/url"
	"os"
	"path"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/andybalholm/brotli"
	"github.com/klauspost/compress/zstd"

	"github.com/pawpaw-fa/pawpaw/internal/recipe/sqlitex"
)

// Read reads a file with the default options.
func Read(file string, r io.Reader) (*Table, error) { return Options{}.Read(file, r) }

// Read reads a table. It goes by the content, and by the name only for brotli, which has no
// mark of its own. An empty file gives a table with no columns.
func (o Options) Read(file string, r io.Reader) (*Table, error) {
	return o.read(file, func(t *Table) { t.readStream(r) })
}

// ReadFile is Read for a file or a folder on disk, of which it copies what it reads to progress.
// Unlike Read, it sees the rows that a SQLite database still has in its write-ahead log.
func (o Options) ReadFile(f *os.File, progress io.Writer) (*Table, error) {
	return o.read(f.Name(), func(t *Table) {
		info, err := f.Stat()
		if t.check(err); info.IsDir() {
			t.readFolder()
			return
		}
		t.afford(tally{spare: info.Size()}, info.Size())
		magic := make([]byte, len(sqliteMagic))
		_, _ = f.ReadAt(magic, 0) // a pipe or a short file is no database
		if log, err := os.Stat(f.Name() + "-wal"); err == nil && string(magic) == sqliteMagic {
			t.fileBytes = info.Size() + log.Size()
			t.readDatabase(sqlitex.URI(f.Name(), url.Values{"mode": {"ro"}}))
			return
		}
		t.settings.noLog = true
		t.readStream(io.TeeReader(f, progress))
	})
}

func (o Options) read(file string, fill func(*Table)) (*Table, error) {
	s, err := o.check()
	if err != nil {
		return nil, err
	}
	t := &Table{File: file, settings: s, quota: &quota{decoded: tally{spare: FreeParquetBytes - FreeBytes}}}
	if err := t.attempt(func() { fill(t) }); err != nil {
		return nil, err
	}
	t.tidy()
	t.profile()
	return t, nil
}

func (t *Table) readStream(r io.Reader) {
	t.readContent(io.TeeReader(r, meter(func(n int64) {
		t.fileBytes += n
		t.afford(tally{}, t.fileBytes)
	})), t.File, 0)
}

// otherFormats are the starts of files that people may take for tables that Pawpaw reads.
var otherFormats = map[string]string{
	"\xd0\xcf\x11\xe0": "an xls workbook, or one with a password", "\xfd7zXZ": "packed with xz",
	"BZh91AY": "packed with bzip2", "7z\xbc\xaf": "a 7z archive", "ARROW1\x00": "an Arrow file", "%PDF-": "a PDF", "Obj\x01": "an Avro file",
	"<?xml": "XML", "<!DOCTYPE": "a web page", "<html": "a web page",
}

const otherFormatAdvice = "save the table as CSV, JSON Lines, Parquet, xlsx or SQLite"

// readContent is inside depth layers of packing.
func (t *Table) readContent(r io.Reader, name string, depth int) {
	if depth > maxPacking {
		t.stop(0, "the file is packed more than twice", "unpack it first")
	}
	buffered := bufio.NewReaderSize(r, 64<<10)
	peeked, err := buffered.Peek(512)
	if !errors.Is(err, io.EOF) {
		t.check(err)
	}
	head := string(peeked)
	whole := func() []byte {
		content, err := io.ReadAll(buffered)
		t.check(err)
		return content
	}
	unpack := func(r io.Reader, err error) {
		t.check(err)
		// Unpacking is far quicker than reading rows, so it runs ahead for as long as the file grows like a bomb.
		var ahead bytes.Buffer
		unpacked := io.TeeReader(r, meter(func(n int64) { t.spend(&t.unpacked[depth], n) }))
		for ahead.Len() == 0 || int64(ahead.Len()) > MaxGrowth*(t.fileBytes-int64(buffered.Buffered())) {
			if _, err = io.CopyN(&ahead, unpacked, 256<<10); errors.Is(err, io.EOF) {
				break
			}
			t.check(err)
		}
		t.readContent(io.MultiReader(&ahead, unpacked), "", depth+1)
	}
	switch {
	case strings.HasPrefix(head, "\x1f\x8b"):
		unpack(gzip.NewReader(buffered))
	case strings.HasPrefix(head, "\x28\xb5\x2f\xfd"):
		// With no concurrency, it has nothing to close.
		unpack(zstd.NewReader(buffered, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(2*FreeBytes)))
	case strings.HasPrefix(head, "PK\x03\x04"), strings.HasPrefix(head, "PK\x05\x06"):
		t.readZip(whole(), depth)
	case strings.HasPrefix(head, parquetMagic) && strings.ContainsAny(head, "\x15\x00"):
		t.readParquet(whole())
	case strings.HasPrefix(head, sqliteMagic):
		t.readSQLite(whole())
	case strings.EqualFold(path.Ext(name), ".br") && head != "":
		unpack(brotli.NewReader(buffered), nil)
	case len(head) > 262 && head[256:262] == "\x00ustar":
		t.stop(0, "the file is a tar archive", "unpack it first")
	default:
		for magic, what := range otherFormats {
			if strings.HasPrefix(head, magic) {
				t.stop(0, "the file is "+what+", which Pawpaw does not read", otherFormatAdvice)
			}
		}
		t.readText(buffered)
	}
}

// A part is one file of a folder or an archive.
type part struct {
	name string
	open func() (io.ReadCloser, error)
}

// An origin is the file of a table's rows from one on.
type origin struct {
	file     string
	firstRow int
}

// notData matches what systems and exporters leave beside the data.
var notData = regexp.MustCompile(`(?i)(^|/)(\.[^/]|__MACOSX/|_SUCCESS$|_(common_)?metadata$|_started_|_committed_|(README|LICENSE)(\.\w+)?$|Thumbs\.db$|desktop\.ini$)|manifest\.json$|/$`)

func (t *Table) readFolder() {
	var parts []part
	t.check(fs.WalkDir(os.DirFS(t.File), ".", func(name string, entry fs.DirEntry, err error) error {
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
	}))
	t.readParts(parts, string(filepath.Separator), (*Table).readStream)
}

// readZip reads a workbook, or the files of an archive.
func (t *Table) readZip(content []byte, depth int) {
	archive, err := zip.NewReader(bytes.NewReader(content), int64(len(content)))
	if err != nil {
		t.stop(0, "the workbook or zip archive is damaged or cut short", "copy it again")
	}
	var parts []part
	var size int64
	for _, f := range archive.File {
		switch name := partName(f.Name); {
		case name == rootLinks || name == usualWorkbook:
			t.readWorkbook(archive, &t.unpacked[depth])
			return
		case name == "mimetype":
			t.stop(0, "the file is an OpenDocument, which Pawpaw does not read", otherFormatAdvice)
		case !notData.MatchString(name):
			// Package zip holds a part to its stated size, so a bomb is refused before any of it is unpacked.
			parts, size = append(parts, part{f.Name, f.Open}), size+int64(min(f.UncompressedSize64, DefaultMaxBytes+1))
		}
	}
	t.spend(&t.unpacked[depth], size)
	t.readParts(parts, ":", func(one *Table, r io.Reader) { one.readContent(r, one.File, depth+1) })
}

// readParts makes one table of several files.
func (t *Table) readParts(parts []part, separator string, read func(one *Table, r io.Reader)) {
	if len(parts) > MaxParts {
		t.stop(0, fmt.Sprintf("it holds more than %d files", MaxParts), "use those of fewer days")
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
		one := &Table{File: strings.TrimSuffix(t.File, separator) + separator + p.name, settings: s, quota: t.quota}
		r, err := p.open()
		one.check(err)
		refuse(cmp.Or(one.attempt(func() { read(one, r) }), r.Close()))
		if one.tidy(); len(parts) == 1 || one.Len() == 0 && len(t.Names) == 0 {
			t.Names, t.columns, t.lines, t.parts, t.delimiter = one.Names, one.columns, one.lines, one.parts, one.delimiter
		} else if one.Len() > 0 {
			t.extend(one)
		}
		// A few parts' warnings stand for the rest.
		const mostWarnings = 10
		t.Warnings = append(t.Warnings, one.Warnings[:min(len(one.Warnings), max(0, mostWarnings-len(t.Warnings)))]...)
	}
}

// extend adds the rows of a part, which has paid for its own cells.
func (t *Table) extend(one *Table) {
	from, shared, before := map[int]*column{}, 0, len(t.columns)
	for i, name := range one.Names {
		// A near match must not take the place of a column that has the very name.
		if at := t.Find(name); at >= 0 && from[at] == nil && one.Find(t.Names[at]) == i {
			from[at], shared = one.columns[i], shared+1
		} else {
			from[len(t.columns)] = one.columns[i]
			t.addColumn(0, name)
		}
	}
	// Events of different kinds have different fields, but a file of users is not one of events.
	if t.Len() > 0 && 2*shared <= min(before, len(one.Names)) {
		const advice = "choose the files of one table with --sheet, as in --sheet 'events*'"
		if shared == 0 || !one.columns[0].json {
			one.stop(0, "its columns are not those of "+t.parts[0].file, advice)
		}
		one.warn(0, "most of its fields are not in %s, but the two are read as one table; %s", t.parts[0].file, advice)
	}
	t.spend(&t.memory, int64(len(t.columns)-len(from))*int64(one.Len())*cellOverhead)
	lacking := absentColumn(one.Len())
	for i, c := range t.columns {
		src := cmp.Or(from[i], lacking)
		c.json, c.nested = c.json || src.json, c.nested || src.nested
		c.fault, c.warning = cmp.Or(c.fault, src.fault), cmp.Or(c.warning, src.warning)
		for row, kind := range src.kinds {
			c.add(cell{src.at(row).text, kind})
		}
	}
	t.parts, t.lines, t.delimiter = append(t.parts, origin{one.File, t.Len()}), append(t.lines, one.lines...), one.delimiter
}
