package tabular

import (
	"cmp"
	"encoding/xml"
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/xuri/excelize/v2"
)

// A mark is what excelize's rows leave out: the type and the style of a cell that is not text.
type mark struct {
	line, column, style int
	// kind is the first letter of the cell's type, or f for a formula that has no value.
	kind byte
}

// A sheetReader marks some rows, and then has excelize decode them. Given the whole sheet, that would hold it all.
type sheetReader struct {
	*workbook
	grid  grid
	marks []mark
	// at is the cell at hand, and done the last line that has been decoded.
	at   mark
	kind string
	done int
	// held is about what excelize will need for the row at hand, all of which it decodes at once.
	held    int
	merged  bool
	formats map[int]numberFormat
	// notes has, by column, a cell to tell the user of.
	notes map[int]mark
}

func (w *workbook) readSheet(part string) error {
	s := &sheetReader{workbook: w, grid: grid{t: w.t, ragged: true}, formats: map[int]numberFormat{}, notes: map[int]mark{}}
	if _, err := w.GetStyle(0); errors.As(err, new(xml.UnmarshalError)) {
		return err
	} else if err := w.check(part, s.start, s.stored); err != nil {
		return err
	} else if err := cmp.Or(s.decode(w.checked.Bytes()), s.grid.finish()); err != nil {
		return err
	}
	for i, c := range w.t.columns {
		if m := s.notes[i+1]; m.kind == 'f' {
			c.fault = w.t.fault(m.line, "a formula here has never been worked out", "open the workbook in a spreadsheet program, and save it again")
		} else if m.kind != 0 {
			c.warning = w.t.note(m.line, "column %q is read as it shows, without the part of the date or time that its format hides", w.t.Names[i])
		}
	}
	return nil
}

func (s *sheetReader) start(e xml.StartElement) (err error) {
	number := func(name string) int {
		n, _ := strconv.Atoi(attribute(e, name))
		return n
	}
	switch last := s.at; e.Name.Local {
	case "row":
		if s.checked.Len() > MaxRowBytes {
			err = s.decode(s.checked.Next(s.checked.Len() - s.ahead))
		}
		if s.at, s.held = (mark{line: cmp.Or(number("r"), last.line+1)}), 0; s.at.line <= last.line {
			return errDamaged
		}
	case "c":
		s.at, s.kind = mark{last.line, last.column + 1, number("s"), 0}, attribute(e, "t")
		if name := attribute(e, "r"); name != "" {
			s.at.column, _, err = excelize.CellNameToCoordinates(name)
		}
		if s.at.column <= last.column || s.at.column > excelize.MaxColumns {
			return errDamaged
		}
	case "f":
		if s.kind != "str" {
			s.mark('f')
		}
	case "r", "rPh":
		const run = 128
		return s.hold(run)
	case "mergeCell":
		from, to, _ := strings.Cut(attribute(e, "ref"), ":")
		_, top, _ := excelize.SplitCellName(from)
		if _, bottom, _ := excelize.SplitCellName(to); !s.merged && bottom > top {
			s.merged = true
			s.t.warn(0, "the cells %.24s are merged, so only the first of their rows has the value", attribute(e, "ref"))
		}
	}
	return err
}

func (s *sheetReader) stored(value []byte) error {
	if s.mark(cmp.Or(s.kind, "n")[0]); s.kind == "s" {
		i, err := strconv.Atoi(trim(string(value)))
		if err != nil {
			return err
		}
		return s.hold(s.strings[i+1] - s.strings[i])
	}
	return nil
}

func (s *sheetReader) hold(n int) error {
	if s.held += n; s.held > 4*MaxRowBytes {
		return s.t.rowTooLong(s.at.line)
	}
	return nil
}

// mark replaces any earlier mark of the cell at hand.
func (s *sheetReader) mark(kind byte) {
	if s.at.kind != 0 {
		s.marks = s.marks[:len(s.marks)-1]
	}
	if s.at.kind = 0; strings.IndexByte("nbef", kind) >= 0 {
		s.at.kind = kind
		s.marks = append(s.marks, s.at)
	}
}

// decode takes the XML of the rows since the last call.
func (s *sheetReader) decode(content []byte) error {
	if s.done > 0 {
		content = fmt.Appendf(nil, `<row r="%d"/>%s`, s.done, content)
	}
	s.Pkg.Store(theSheet, content)
	s.Sheet.Clear()
	rows, err := s.Rows("Sheet1")
	for line := 1; err == nil && rows.Next(); line++ {
		var stored []string
		if stored, err = rows.Columns(); len(stored) > 0 && err == nil {
			err = s.addRow(line, stored)
		}
	}
	s.done, s.marks = s.at.line, nil
	return cmp.Or(err, rows.Close())
}

func (s *sheetReader) addRow(line int, stored []string) error {
	// People type numbers and dates into text cells, so those are read as a CSV file would have them.
	cells, size := make([]cell, len(stored)), 0
	for i, text := range stored {
		cells[i], size = bareCell(strings.ReplaceAll(text, "\r\n", "\n")), size+len(text)
	}
	if len(cells) > MaxColumns {
		return s.t.tooManyColumns(line)
	} else if size > MaxRowBytes {
		return s.t.rowTooLong(line)
	}
	for ; len(s.marks) > 0 && s.marks[0].line <= line; s.marks = s.marks[1:] {
		m := s.marks[0]
		if m.line < line || m.column > len(cells) {
			continue
		} else if _, known := s.formats[m.style]; !known {
			s.formats[m.style] = s.format(m.style)
		}
		c, hides := s.formats[m.style].cell(m.kind, cells[m.column-1].text)
		if cells[m.column-1] = c; m.kind == 'f' && s.notes[m.column].kind != 'f' || hides && s.notes[m.column].kind == 0 {
			s.notes[m.column] = m
		}
	}
	return s.grid.add(record{line, cells})
}
