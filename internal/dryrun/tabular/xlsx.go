package tabular

import (
	"archive/zip"
	"cmp"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"path"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

const workbookPart = "xl/workbook.xml"

// A workbook is read as a stream of XML tokens. The libraries for xlsx hold
// whole parts in memory or in temporary files, and give cells without their types.
type workbook struct {
	t        *Table
	archive  *zip.Reader
	unpacked budget
	// strings are the shared ones, and styles the number format of each cell style.
	strings column
	styles  []numberFormat
	// since1904 says that day 0 is 1 January 1904.
	since1904 bool
}

type sheet struct {
	name, part string
	hidden     bool
}

func (t *Table) readWorkbook(archive *zip.Reader) error {
	w := &workbook{t: t, archive: archive, unpacked: budget{t: t}}
	sheets, err := w.readSheets()
	if err != nil {
		return err
	}
	if t.settings.Sheet == "" && len(sheets) > 1 {
		sheets = slices.DeleteFunc(sheets, func(s sheet) bool { return s.hidden || w.isEmpty(s) })
	}
	names := make([]string, len(sheets))
	for i, s := range sheets {
		names[i] = s.name
	}
	if err := cmp.Or(w.readStyles(), w.readStrings()); err != nil {
		return err
	}
	chosen, err := t.choose("sheet", names)
	if err != nil && t.settings.Sheet == "" {
		if chosen = w.onlyTable(sheets); chosen >= 0 {
			t.warn(0, "only the sheet %.40q holds a table, so that is read; --sheet chooses another", names[chosen])
			err = nil
		}
	}
	if err != nil {
		return err
	}
	return w.readCells(sheets[chosen])
}

// onlyTable returns the one sheet that is more than notes, or -1. Notes fill no row with more than one cell.
func (w *workbook) onlyTable(sheets []sheet) int {
	errTable, found := errors.New("it has a row of several cells"), -1
	unpacked := w.unpacked
	for i, s := range sheets {
		cells := 0
		err := w.walk(s.part, &unpacked, visitor{start: func(e xml.StartElement) error {
			switch e.Name.Local {
			case "row":
				cells = 0
			case "v", "is":
				if cells++; cells > 1 {
					return errTable
				}
			}
			return nil
		}})
		if err != nil && (found >= 0 || !errors.Is(err, errTable)) {
			return -1
		} else if err != nil {
			found = i
		}
	}
	return found
}

// A visitor gets an element's start, and at its end the text since the last tag. Either may be nil.
type visitor struct {
	start func(e xml.StartElement) error
	end   func(name, text string) error
}

// walk visits a part's elements. A part that is not there has none.
func (w *workbook) walk(part string, unpacked *budget, v visitor) error {
	i := slices.IndexFunc(w.archive.File, func(f *zip.File) bool { return strings.EqualFold(f.Name, part) })
	if i < 0 {
		return nil
	}
	r, err := w.t.openPart(w.archive.File[i], unpacked)
	if err != nil {
		return err
	}
	defer r.Close()
	var sinceTag int64
	decoder := xml.NewDecoder(&metered{r: r, count: func(n int64) error {
		if sinceTag += n; sinceTag > MaxRowBytes {
			return w.t.rowTooLong(0)
		}
		return nil
	}})
	var content []byte
	for err == nil {
		// Unlike Token, this keeps no stack, so deep nesting costs nothing.
		var token xml.Token
		token, err = decoder.RawToken()
		switch e := token.(type) {
		case xml.CharData:
			content = append(content, e...)
		case xml.StartElement:
			if content, sinceTag = content[:0], 0; v.start != nil {
				err = v.start(e)
			}
		case xml.EndElement:
			if v.end != nil {
				err = v.end(e.Name.Local, string(content))
			}
			content, sinceTag = content[:0], 0
		}
	}
	if errors.Is(err, io.EOF) {
		return nil
	}
	return err
}

func attribute(e xml.StartElement, name string) string {
	for _, a := range e.Attr {
		if a.Name.Local == name {
			return a.Value
		}
	}
	return ""
}

// keep charges the table's memory for something that the workbook holds on to.
func (w *workbook) keep(texts ...string) error {
	const overhead = 64
	return w.t.memory.spend(int64(overhead + len(strings.Join(texts, ""))))
}

func (w *workbook) readSheets() (sheets []sheet, _ error) {
	const mostSheets = 1000
	parts := map[string]string{}
	err := w.walk("xl/_rels/workbook.xml.rels", &w.unpacked, visitor{start: func(e xml.StartElement) error {
		if !strings.HasSuffix(attribute(e, "Type"), "/worksheet") {
			return nil
		}
		id, target := attribute(e, "Id"), attribute(e, "Target")
		if absolute, ok := strings.CutPrefix(target, "/"); ok {
			parts[id] = absolute
		} else {
			parts[id] = path.Join("xl", target)
		}
		return w.keep(id, target)
	}})
	if err != nil {
		return nil, err
	}
	err = w.walk(workbookPart, &w.unpacked, visitor{start: func(e xml.StartElement) error {
		switch part := parts[attribute(e, "id")]; {
		case e.Name.Local == "workbookPr":
			w.since1904 = w.since1904 || attribute(e, "date1904") == "1" || attribute(e, "date1904") == "true"
		case e.Name.Local == "sheet" && len(sheets) == mostSheets:
			return w.t.fault(0, fmt.Sprintf("the workbook has more than %d sheets", mostSheets), "copy the table into a workbook of its own")
		case e.Name.Local == "sheet" && part != "":
			sheets = append(sheets, sheet{attribute(e, "name"), part, cmp.Or(attribute(e, "state"), "visible") != "visible"})
			return w.keep(attribute(e, "name"))
		}
		return nil
	}})
	return sheets, err
}

// isEmpty finds the spare sheets that a new workbook comes with. They are all small.
func (w *workbook) isEmpty(s sheet) bool {
	const small = 16 << 10
	nearlySpent := budget{t: w.t, used: min(w.t.settings.MaxBytes, FreeBytes+MaxGrowth*w.t.fileBytes) - small}
	return nil == w.walk(s.part, &nearlySpent, visitor{start: func(e xml.StartElement) error {
		if e.Name.Local == "v" || e.Name.Local == "t" {
			return errors.New("it has a cell")
		}
		return nil
	}})
}

func (w *workbook) readStyles() error {
	codes, inCellStyles := map[string]numberFormat{}, false
	return w.walk("xl/styles.xml", &w.unpacked, visitor{
		start: func(e xml.StartElement) error {
			switch id := attribute(e, "numFmtId"); {
			case e.Name.Local == "cellXfs":
				inCellStyles = true
			case e.Name.Local == "numFmt":
				codes[id] = customFormat(attribute(e, "formatCode"))
				return w.keep(id)
			case e.Name.Local == "xf" && inCellStyles:
				format, custom := codes[id]
				if !custom {
					format = builtInFormat(id)
				}
				w.styles = append(w.styles, format)
				return w.keep()
			}
			return nil
		},
		end: func(name, _ string) error {
			inCellStyles = inCellStyles && name != "cellXfs"
			return nil
		},
	})
}

// richText gathers the runs of a string, without the reading aids of Japanese.
type richText struct {
	runs     []byte
	phonetic bool
}

func (r *richText) end(name, content string) {
	if name == "t" && !r.phonetic && len(r.runs) <= MaxRowBytes {
		r.runs = append(r.runs, content...)
	}
	r.phonetic = r.phonetic && name != "rPh"
}

var escapedCharacter = regexp.MustCompile(`_x[0-9A-Fa-f]{4}_`)

func (r *richText) take() string {
	s := string(r.runs)
	if r.runs = r.runs[:0]; !strings.Contains(s, "_x") {
		return s
	}
	return strings.ReplaceAll(escapedCharacter.ReplaceAllStringFunc(s, func(code string) string {
		n, _ := strconv.ParseUint(code[2:6], 16, 16)
		return string(rune(n))
	}), "\r\n", "\n")
}

func (w *workbook) readStrings() error {
	var rich richText
	return w.walk("xl/sharedStrings.xml", &w.unpacked, visitor{
		start: func(e xml.StartElement) error {
			rich.phonetic = rich.phonetic || e.Name.Local == "rPh"
			return nil
		},
		end: func(name, content string) error {
			if rich.end(name, content); name != "si" {
				return nil
			}
			s := rich.take()
			w.strings.add(cell{s, bare})
			return w.t.memory.spend(int64(len(s)) + cellOverhead)
		},
	})
}
