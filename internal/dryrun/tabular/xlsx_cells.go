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
	line, style int32
	column      int16
	// kind is the first letter of the cell's type, or f for a formula that has no value.
	kind byte
}

// A survey goes through a sheet before excelize does, for the limits and the marks.
type survey struct {
	*workbook
	marks []mark
	// at is the cell at hand, and elements counts those in its row.
	at       mark
	elements int
	kind     string
	merged   bool
	err      error
}

func (s *survey) start(e xml.StartElement) (err error) {
	const mostElements = 1 << 17
	last := s.at
	switch s.elements++; e.Name.Local {
	case "row":
		s.at, s.elements = mark{line: last.line + 1}, 0
		if n, err := strconv.ParseInt(attribute(e, "r"), 10, 32); err == nil && n != 0 {
			s.at.line = int32(n)
		}
		if s.at.line <= last.line {
			return fmt.Errorf("row %d is out of order", s.at.line)
		}
	case "c":
		column := int(last.column) + 1
		if name := attribute(e, "r"); name != "" {
			column, _, err = excelize.CellNameToCoordinates(name)
		}
		if err != nil || column <= int(last.column) || column > excelize.MaxColumns {
			return fmt.Errorf("row %d has a cell out of place", last.line)
		}
		style, _ := strconv.ParseInt(attribute(e, "s"), 10, 32)
		s.at, s.kind = mark{line: last.line, style: int32(style), column: int16(column)}, attribute(e, "t")
	case "f":
		if s.kind != "str" {
			s.mark('f')
		}
	case "mergeCell":
		from, to, _ := strings.Cut(attribute(e, "ref"), ":")
		_, top, _ := excelize.SplitCellName(from)
		if _, bottom, _ := excelize.SplitCellName(to); !s.merged && bottom > top {
			s.merged = true
			s.t.warn(0, "the cells %.24s are merged, so only the first of their rows has the value", attribute(e, "ref"))
		}
	}
	// Excelize holds all the runs of a row's text at once.
	if s.elements > mostElements && (e.Name.Local == "r" || e.Name.Local == "rPh") {
		return s.t.rowTooLong(int(s.at.line))
	}
	return s.err
}

// value takes what a cell stores.
func (s *survey) value(stored []byte) {
	switch s.kind {
	case "", "n":
		s.mark('n')
	case "b", "e":
		s.mark(s.kind[0])
	case "s":
		if i, err := strconv.Atoi(trim(string(stored))); err != nil || i < 0 || i >= s.strings {
			s.err = fmt.Errorf("row %d refers to a text that is not there", s.at.line)
		}
		fallthrough
	default:
		s.mark(0)
	}
}

// mark replaces any earlier mark of the cell at hand.
func (s *survey) mark(kind byte) {
	if s.at.kind != 0 {
		s.marks = s.marks[:len(s.marks)-1]
	}
	if s.at.kind = kind; kind != 0 {
		s.marks = append(s.marks, s.at)
	}
}

func (w *workbook) readSheet(part string) error {
	s := &survey{workbook: w}
	content, err := w.check(part, s.start, s.value)
	if err != nil || s.err != nil || len(content) == 0 {
		return cmp.Or(err, s.err)
	}
	w.Pkg.Store(theSheet, content)
	w.Sheet.Clear()
	rows, err := w.Rows("Sheet1")
	if _, styleErr := w.GetStyle(0); err != nil || errors.As(styleErr, new(xml.UnmarshalError)) {
		return cmp.Or(err, styleErr)
	}
	g, formats, notes := &grid{t: w.t, ragged: true}, map[int32]numberFormat{}, map[int16]mark{}
	var cells []cell
	for line := 1; rows.Next(); line++ {
		stored, err := rows.Columns()
		if err != nil {
			return err
		}
		size := 0
		cells = cells[:0]
		// People type numbers and dates into text cells, so those are read as a CSV file would have them.
		for _, text := range stored {
			cells, size = append(cells, bareCell(strings.ReplaceAll(text, "\r\n", "\n"))), size+len(text)
		}
		if len(cells) > MaxColumns {
			return w.t.tooManyColumns(line)
		} else if size > MaxRowBytes {
			return w.t.rowTooLong(line)
		}
		for ; len(s.marks) > 0 && int(s.marks[0].line) <= line; s.marks = s.marks[1:] {
			m := s.marks[0]
			if m.column < 1 || int(m.column) > len(cells) {
				continue
			}
			if _, known := formats[m.style]; !known {
				formats[m.style] = w.format(int(m.style))
			}
			c, hides := formats[m.style].cell(m.kind, cells[m.column-1].text)
			if cells[m.column-1] = c; m.kind == 'f' && notes[m.column].kind != 'f' || hides && notes[m.column].kind == 0 {
				notes[m.column] = m
			}
		}
		if err := g.add(record{line, cells}); err != nil {
			return err
		}
	}
	if err := cmp.Or(rows.Close(), g.finish()); err != nil {
		return err
	}
	for at, m := range notes {
		if int(at) > len(w.t.columns) {
			continue
		} else if c := w.t.columns[at-1]; m.kind == 'f' {
			c.fault = w.t.fault(int(m.line), "a formula here has never been worked out", "open the workbook in a spreadsheet program, and save it again")
		} else {
			c.warning = w.t.note(int(m.line), "column %q is read as it shows, without the part of the date or time that its format hides", w.t.Names[at-1])
		}
	}
	return nil
}
