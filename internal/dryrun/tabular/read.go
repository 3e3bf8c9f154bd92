// Package tabular reads users' tables as they really save them: delimited or
// aligned text, JSON, Parquet, xlsx and SQLite, plain or packed.
//
// Call Read, then Infer for the columns' types, then Table.Match for the values.
// Table.Field gives the ids and times of the rows.
// Where a file could mean two things, the error names the setting that decides.
package tabular

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"os"
	"path"
	"strings"

	"github.com/andybalholm/brotli"
	"github.com/klauspost/compress/zstd"
)

// Read reads a file with the default options.
func Read(file string, r io.Reader) (*Table, error) { return Options{}.Read(file, r) }

// Read reads a table. It goes by the content, and by the name only for brotli, which has no
// mark of its own. An empty file gives a table with no columns.
func (o Options) Read(file string, r io.Reader) (*Table, error) {
	return o.read(file, func(t *Table) error { return t.readStream(r) })
}

// ReadFile is Read for a file or a folder on disk, of which it copies what it reads to progress.
// Unlike Read, it sees the rows that a SQLite database still has in its write-ahead log.
func (o Options) ReadFile(f *os.File, progress io.Writer) (*Table, error) {
	return o.read(f.Name(), func(t *Table) error {
		info, err := f.Stat()
		switch {
		case err != nil:
			return err
		case info.IsDir():
			return t.readFolder()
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
	t.nameColumns()
	t.dropTotal()
	for i := range t.columns {
		t.findDates(i)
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

// guard words a library's error for the user. The libraries take some of a file's word for granted, and panic where that is false.
func (t *Table) guard(err *error, message, advice string) {
	if _, known := errors.AsType[fault](*err); recover() != nil || *err != nil && !known {
		*err = t.fault(0, message, advice)
	}
}

func (t *Table) readStream(r io.Reader) error {
	return t.readContent(&metered{r: r, count: func(n int64) error {
		if t.fileBytes += n; t.fileBytes > t.settings.MaxBytes {
			return t.tooLarge()
		}
		return nil
	}}, t.File, 0)
}

// otherFormats are the starts of files that people may take for tables that Pawpaw reads.
var otherFormats = map[string]string{
	"\xd0\xcf\x11\xe0": "an xls workbook, or one with a password", "\xfd7zXZ": "packed with xz",
	"BZh91AY": "packed with bzip2", "7z\xbc\xaf": "a 7z archive", "ARROW1\x00": "an Arrow file", "%PDF-": "a PDF", "Obj\x01": "an Avro file",
	"<?xml": "XML", "<!DOCTYPE": "a web page", "<html": "a web page",
}

const otherFormatAdvice = "save the table as CSV, JSON Lines, Parquet, xlsx or SQLite"

// readContent is inside depth layers of packing.
func (t *Table) readContent(r io.Reader, name string, depth int) error {
	if depth > maxPacking {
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
	unpack := func(r io.Reader) error {
		// Unpacking is far quicker than reading rows, so it runs ahead for as long as the file grows like a bomb.
		var ahead bytes.Buffer
		unpacked := &metered{r: r, count: t.unpacked[depth].spend}
		for unpacked.err == nil && (ahead.Len() == 0 || int64(ahead.Len()) > MaxGrowth*(t.fileBytes-int64(buffered.Buffered()))) {
			_, _ = io.CopyN(&ahead, unpacked, 256<<10) // the error is kept
		}
		if _, known := errors.AsType[fault](unpacked.err); known {
			return unpacked.err
		}
		return t.readContent(io.MultiReader(&ahead, unpacked), "", depth+1)
	}
	switch {
	case strings.HasPrefix(head, "\x1f\x8b"):
		unpacked, err := gzip.NewReader(buffered)
		if err != nil {
			return err
		}
		return unpack(unpacked)
	case strings.HasPrefix(head, "\x28\xb5\x2f\xfd"):
		unpacked, err := zstd.NewReader(buffered, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(2*FreeBytes))
		if err != nil {
			return err
		}
		defer unpacked.Close()
		return unpack(unpacked)
	case strings.HasPrefix(head, "PK\x03\x04"), strings.HasPrefix(head, "PK\x05\x06"):
		return whole(func(content []byte) error { return t.readZip(content, depth) })
	case strings.HasPrefix(head, parquetMagic) && strings.ContainsAny(head, "\x15\x00"):
		return whole(t.readParquet)
	case strings.HasPrefix(head, sqliteMagic):
		return whole(t.readSQLite)
	case strings.EqualFold(path.Ext(name), ".br") && head != "":
		return unpack(brotli.NewReader(buffered))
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
