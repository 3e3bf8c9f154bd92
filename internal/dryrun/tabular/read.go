// Package tabular reads users' tables as they really save them: delimited or
// aligned text, JSON, Parquet, xlsx and SQLite, plain or packed.
//
// Call Read, then Infer for the columns' types, then Table.Match for the values.
// Where a file could mean two things, the error names the setting that decides.
package tabular

import (
	"archive/zip"
	"bufio"
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"os"
	"path"
	"slices"
	"strings"
)

// Read reads a file with the default options.
func Read(file string, r io.Reader) (*Table, error) { return Options{}.Read(file, r) }

// Read reads a table. It goes by the content: the file's name only appears in errors.
func (o Options) Read(file string, r io.Reader) (*Table, error) {
	return o.read(file, func(t *Table) error { return t.readStream(r) })
}

// ReadFile is Read for a file on disk, of which it copies what it reads to progress.
// Unlike Read, it sees the rows that a SQLite database still has in its write-ahead log.
func (o Options) ReadFile(f *os.File, progress io.Writer) (*Table, error) {
	return o.read(f.Name(), func(t *Table) error {
		info, err := f.Stat()
		switch {
		case err != nil:
			return err
		case info.IsDir():
			return t.fault(0, "this is a directory", "give each file in it its own --data, with the same table name")
		case info.Size() > t.settings.MaxBytes:
			return t.tooLarge()
		}
		magic := make([]byte, len(sqliteMagic))
		_, _ = f.ReadAt(magic, 0) // a pipe or a short file is no database
		if log, err := os.Stat(f.Name() + "-wal"); err == nil && string(magic) == sqliteMagic {
			t.fileBytes = info.Size() + log.Size()
			return t.readSQLiteFile(f.Name())
		}
		t.settings.noLog = true
		return t.readStream(io.TeeReader(f, progress))
	})
}

func (o Options) read(file string, fill func(*Table) error) (*Table, error) {
	s, err := o.check()
	if err != nil {
		return nil, err
	}
	t := newTable(file, s)
	if err := fill(t); err != nil {
		return nil, t.explain(err)
	}
	if t.nameColumns(); len(t.columns) == 0 {
		return nil, t.fault(0, "the file is empty", "it needs a line that names the columns, and then the rows")
	}
	t.dropTotal()
	for i := range t.columns {
		if err := t.rewriteDates(i); err != nil {
			return nil, err
		}
	}
	return t, nil
}

func (t *Table) explain(err error) error {
	if known, ok := errors.AsType[fault](err); ok {
		return known
	}
	if errors.Is(err, io.ErrUnexpectedEOF) {
		return t.fault(0, "the file ends too soon", "copy it again")
	}
	return fmt.Errorf("%s: %w", t.File, err)
}

func (t *Table) readStream(r io.Reader) error {
	return t.readContent(&metered{r: r, count: func(n int64) error {
		if t.fileBytes += n; t.fileBytes > t.settings.MaxBytes {
			return t.tooLarge()
		}
		return nil
	}}, 0)
}

// otherFormats are the starts of files that people may take for tables that Pawpaw reads.
var otherFormats = map[string]string{
	"\xd0\xcf\x11\xe0": "an xls workbook, or one with a password", "\x28\xb5\x2f\xfd": "packed with zstd", "\xfd7zXZ": "packed with xz",
	"BZh91AY": "packed with bzip2", "7z\xbc\xaf": "a 7z archive", "ARROW1\x00": "an Arrow file", "%PDF-": "a PDF", "Obj\x01": "an Avro file",
	"<?xml": "XML", "<!DOCTYPE": "a web page", "<html": "a web page",
}

const otherFormatAdvice = "save the table as CSV, JSON Lines, Parquet, xlsx or SQLite"

// readContent is inside depth layers of packing.
func (t *Table) readContent(r io.Reader, depth int) error {
	if depth > 2 {
		return t.fault(0, "the file is packed more than twice", "unpack it first")
	}
	buffered := bufio.NewReaderSize(r, 64<<10)
	peeked, _ := buffered.Peek(512) // an error comes again with the first read
	head := string(peeked)
	whole := func(read func([]byte) error) error {
		content, err := io.ReadAll(buffered)
		if err != nil {
			return err
		}
		return read(content)
	}
	switch {
	case strings.HasPrefix(head, "\x1f\x8b"):
		unpacked, err := gzip.NewReader(buffered)
		if err != nil {
			return err
		}
		return t.readUnpacked(unpacked, depth)
	case strings.HasPrefix(head, "PK\x03\x04"):
		return whole(func(content []byte) error { return t.readZip(content, depth) })
	case strings.HasPrefix(head, parquetMagic) && strings.ContainsAny(head, "\x15\x00"):
		return whole(t.readParquet)
	case strings.HasPrefix(head, sqliteMagic):
		return whole(t.readSQLite)
	case len(head) > 262 && head[256:262] == "\x00ustar":
		return t.fault(0, "the file is a tar archive", "unpack it first")
	}
	for magic, what := range otherFormats {
		if strings.HasPrefix(head, magic) {
			return t.fault(0, "the file is "+what+", which Pawpaw does not read", otherFormatAdvice)
		}
	}
	return t.readText(buffered)
}

func (t *Table) readUnpacked(r io.Reader, depth int) error {
	unpacked := budget{t: t}
	return t.readContent(&metered{r: r, count: unpacked.spend}, depth+1)
}

// readZip reads a workbook, or the one file in an archive.
func (t *Table) readZip(content []byte, depth int) error {
	archive, err := zip.NewReader(bytes.NewReader(content), int64(len(content)))
	if err != nil {
		return t.fault(0, "the workbook or zip archive is damaged or cut short", "copy it again")
	}
	if slices.ContainsFunc(archive.File, func(f *zip.File) bool { return f.Name == workbookPart }) {
		return t.readWorkbook(archive)
	}
	files := slices.DeleteFunc(archive.File, func(f *zip.File) bool {
		return f.FileInfo().IsDir() || strings.HasPrefix(path.Base(f.Name), ".")
	})
	if len(files) != 1 {
		return t.fault(0, "the file is neither an xlsx workbook nor a zip archive of one file", otherFormatAdvice)
	}
	r, err := t.openPart(files[0], &budget{t: t})
	if err != nil {
		return err
	}
	defer r.Close()
	return t.readContent(r, depth+1)
}

// openPart refuses a bomb before any of it is unpacked. Package zip holds a part to its stated size.
func (t *Table) openPart(f *zip.File, unpacked *budget) (io.ReadCloser, error) {
	if err := unpacked.spend(int64(f.UncompressedSize64)); err != nil {
		return nil, err
	}
	return f.Open()
}
