// Package tabular reads users' data files: CSV, plain or gzipped.
package tabular

import (
	"bufio"
	"bytes"
	"cmp"
	"compress/gzip"
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/pawpaw-fa/pawpaw/internal/hint"
	"github.com/pawpaw-fa/pawpaw/internal/schema"
)

// Table is a file's cells as text. They get their types when they are read.
type Table struct {
	File  string
	Names []string
	// Warnings tell what was left out or assumed. fleet.New passes them on.
	Warnings []string
	cells    []string
	lines    []int32
}

// Read reads a file with the default options.
func Read(file string, r io.Reader) (*Table, error) { return Options{}.Read(file, r) }

// Read reads a file whose first row names its columns. The file's name appears in errors.
func (o Options) Read(file string, r io.Reader) (*Table, error) {
	if err := o.checkChoices(); err != nil {
		return nil, err
	}
	text, err := decompress(r)
	if err != nil {
		return nil, hint.At(file, 0, err.Error(), "")
	}
	limit := cmp.Or(o.MaxBytes, DefaultMaxBytes)
	limited := &io.LimitedReader{R: text, N: limit + 1}
	reader := csv.NewReader(limited)
	reader.ReuseRecord = true
	t := &Table{File: file}
	for {
		record, err := reader.Read()
		switch {
		case limited.N == 0:
			return nil, hint.At(file, 0, fmt.Sprintf("the file unpacks to more than %d bytes", limit), "use a sample of the devices")
		case errors.Is(err, io.EOF) && t.Names == nil:
			return nil, hint.At(file, 0, "the file is empty", "its first line must name the columns")
		case errors.Is(err, io.EOF):
			return t, nil
		case err != nil:
			return nil, t.explain(err, record)
		}
		line, _ := reader.FieldPos(0)
		if slices.ContainsFunc(record, func(cell string) bool { return !utf8.ValidString(cell) || strings.ContainsRune(cell, 0) }) {
			return nil, hint.At(file, line, "this is not UTF-8 text", "save the file as CSV in UTF-8")
		}
		if t.Names != nil {
			t.cells, t.lines = append(t.cells, record...), append(t.lines, int32(line))
		} else if err := t.setNames(record); err != nil {
			return nil, hint.At(file, line, err.Error(), "the first line must give each column its own name, with commas between")
		}
	}
}

// decompress goes by the content, not the name, and drops a byte-order mark.
func decompress(r io.Reader) (io.Reader, error) {
	text := bufio.NewReader(r)
	if magic, _ := text.Peek(2); bytes.Equal(magic, []byte{0x1f, 0x8b}) {
		unzipped, err := gzip.NewReader(text)
		if err != nil {
			return nil, err
		}
		text = bufio.NewReader(unzipped)
	}
	const mark = "\ufeff"
	if head, _ := text.Peek(len(mark)); string(head) == mark {
		_, err := text.Discard(len(mark))
		return text, err
	}
	return text, nil
}

func (t *Table) setNames(header []string) error {
	for i, name := range header {
		switch name = strings.TrimSpace(name); {
		case name == "":
			return fmt.Errorf("column %d has no name", i+1)
		case schema.Index(t.Names, name) >= 0:
			return fmt.Errorf("two columns are named %q", name)
		default:
			t.Names = append(t.Names, name)
		}
	}
	return nil
}

func (t *Table) explain(err error, record []string) error {
	e, ok := errors.AsType[*csv.ParseError](err)
	switch {
	case !ok && errors.Is(err, io.ErrUnexpectedEOF):
		return hint.At(t.File, 0, "the file ends too soon", "copy it again")
	case !ok:
		return hint.At(t.File, 0, err.Error(), "")
	case errors.Is(err, csv.ErrFieldCount):
		return hint.At(t.File, e.StartLine, fmt.Sprintf("the row has %d cells, and the header has %d", len(record), len(t.Names)),
			"put double quotes around a cell that holds a comma")
	default:
		return hint.At(t.File, e.StartLine, e.Err.Error(), `put double quotes around a cell that holds one, and write it twice: "a ""b"" c"`)
	}
}

// New returns a table with no rows, for data that is generated.
func New(name string, columns ...string) *Table { return &Table{File: name, Names: columns} }

// Add appends a row, which must have a cell for each column.
func (t *Table) Add(cells ...string) {
	t.cells, t.lines = append(t.cells, cells...), append(t.lines, int32(len(t.lines)+2))
}

// Len returns the number of rows.
func (t *Table) Len() int { return len(t.lines) }

// Cell returns a cell as it was written.
func (t *Table) Cell(row, column int) string { return t.cells[row*len(t.Names)+column] }

// Column returns the position of a named column. Flag is the one that gave the name.
func (t *Table) Column(name, flag string) (int, error) {
	i := schema.Index(t.Names, name)
	if i < 0 {
		return i, hint.At(t.File, 0, fmt.Sprintf("there is no column %q for %s", name, flag), hint.Nearest(name, t.Names))
	}
	return i, nil
}
