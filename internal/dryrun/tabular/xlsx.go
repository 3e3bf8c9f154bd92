package tabular

import (
	"archive/zip"
	"cmp"
	"encoding/xml"
	"errors"
	"io"
	"iter"
	"path"
	"regexp"
	"strconv"
	"strings"
)

const rootLinks, usualWorkbook = "_rels/.rels", "xl/workbook.xml"

// partName returns the one spelling of a name in a package.
func partName(name string) string {
	return strings.ToLower(strings.TrimPrefix(strings.ReplaceAll(name, `\`, "/"), "/"))
}

// A workbook is read in one pass over its XML. Excelize would not do: its stream of rows has no types
// or formats, takes a fault in a sheet for its end, and is slower than this before those are made up for.
type workbook struct {
	t        *Table
	parts    map[string]*zip.File
	unpacked *tally
	// linked has the parts that others refer to, by the last word of the link's type, and for a sheet its id.
	linked    map[string]string
	styles    []numberFormat
	strings   column
	since1904 bool
}

func (t *Table) readWorkbook(archive *zip.Reader, unpacked *tally) {
	t.damage = t.fault(0, "the workbook is damaged, or is not xlsx", "open it in a spreadsheet program, and save it as xlsx")
	w := &workbook{t: t, parts: map[string]*zip.File{}, unpacked: unpacked,
		linked: map[string]string{"officeDocument": usualWorkbook, "styles": "xl/styles.xml", "sharedStrings": "xl/sharedstrings.xml"}}
	for _, f := range archive.File {
		w.parts[partName(f.Name)] = f
	}
	w.follow("")
	w.follow(w.linked["officeDocument"])
	sheet, codes := w.chooseSheet(), map[string]numberFormat{}
	for e := range w.elements(w.linked["styles"]) {
		switch id := e.attribute("numFmtId"); e.parent {
		case "numFmts":
			codes[id] = readFormat(e.attribute("formatCode"))
		case "cellXfs":
			format, known := codes[id]
			if !known {
				format = readFormat(builtInFormat(id))
			}
			codes[id], w.styles = format, append(w.styles, format)
		}
		w.keep()
	}
	for e := range w.elements(w.linked["sharedStrings"]) {
		if e.Name.Local == "si" {
			t.spend(&t.memory, int64(len(e.text))+cellOverhead)
			w.strings.add(textCell(e.text))
		}
	}
	w.readSheet(sheet)
}

// keep charges for an element that is held on to.
func (w *workbook) keep() {
	const cost = 100
	w.t.spend(&w.t.memory, cost)
}

// follow notes a part's links.
func (w *workbook) follow(from string) {
	dir, base := path.Split(from)
	for e := range w.elements(dir + "_rels/" + base + ".rels") {
		kind, target := path.Base(e.attribute("Type")), strings.ReplaceAll(e.attribute("Target"), `\`, "/")
		if !path.IsAbs(target) {
			target = path.Join(dir, target)
		}
		if kind == "worksheet" {
			kind += e.attribute("Id")
		}
		w.linked[kind] = partName(target)
		w.keep()
	}
}

// chooseSheet returns the part of the sheet that is asked for, or else of the only one that is more than notes.
func (w *workbook) chooseSheet() string {
	var names, tables []string
	parts := map[string]string{}
	for e := range w.elements(w.linked["officeDocument"]) {
		name, part := e.attribute("name"), w.linked["worksheet"+e.attribute("id")]
		if e.Name.Local == "workbookPr" {
			w.since1904 = w.since1904 || isTrue(e.attribute("date1904"))
		} else if e.Name.Local == "sheet" && part != "" {
			parts[name] = part
			require(len(names) < MaxParts)
			// Empty and hidden sheets count only if they are asked for.
			width, hidden := w.width(part), cmp.Or(e.attribute("state"), "visible") != "visible"
			if width > 0 && !hidden || w.t.settings.Sheet != "" {
				names = append(names, name)
			}
			if width > 1 && !hidden {
				tables = append(tables, name)
			}
		}
		w.keep()
	}
	if require(len(parts) > 0); len(names) == 0 {
		return ""
	} else if w.t.settings.Sheet == "" && len(names) > 1 && len(tables) == 1 && find(names, w.t.settings.Table) < 0 {
		names = tables
		w.t.warn(0, "only the sheet %.40q holds a table, so that is read; --sheet chooses another", tables[0])
	}
	return parts[names[w.t.choose("sheet", names)]]
}

// width returns 0 for an empty sheet, 1 for notes, which fill no row with more than one cell, and 2 for a table.
func (w *workbook) width(part string) (most int) {
	cells := 0
	for e := range w.elements(part) {
		switch e.Name.Local {
		case "row":
			cells = 0
		case "v", "is":
			cells++
		}
		if most = max(most, cells); most > 1 {
			break
		}
	}
	return most
}

func (w *workbook) readSheet(part string) {
	g, row, t := &grid{t: w.t, ragged: true}, record{}, w.t
	var column, size int
	var formula, merged bool
	// These have, by column, the first line with a formula that has no value, and with a date that does not show whole.
	unworked, hidden := map[int]int{}, map[int]int{}
	for e := range w.elements(part) {
		switch e.Name.Local {
		case "f":
			formula = true
		case "c":
			c, hides := w.cell(e)
			column = cmp.Or(columnOf(e.attribute("r")), column+1)
			if formula && len(e.text) == 0 && e.attribute("t") != "str" && unworked[column] == 0 {
				unworked[column] = e.line
			} else if hides && hidden[column] == 0 {
				hidden[column] = e.line
			}
			if formula, size = false, size+len(c.text); c.kind != null {
				t.limitRow(e.line, size)
				t.limitColumns(e.line, column)
				// A cell out of order gives a negative length.
				row.cells = append(append(row.cells, make([]cell, column-1-len(row.cells))...), c)
			}
		case "row":
			g.add(record{e.line, row.cells})
			row.cells, column, size = row.cells[:0], 0, 0
		case "mergeCell":
			from, to, _ := strings.Cut(e.attribute("ref"), ":")
			if !merged && to != "" && strings.TrimLeft(from, letters) != strings.TrimLeft(to, letters) {
				merged = true
				t.warn(0, "the cells %.24s are merged, so only the first of their rows has the value", e.attribute("ref"))
			}
		}
	}
	g.finish()
	for i, c := range t.columns {
		if line := unworked[i+1]; line > 0 {
			c.fault = t.fault(line, "a formula here has never been worked out", "open the workbook in a spreadsheet program, and save it again")
		} else if line := hidden[i+1]; line > 0 {
			c.warning = t.note(line, "column %q is read as it shows, without the part of the date or time that its format hides", t.Names[i])
		}
	}
}

const letters = "ABCDEFGHIJKLMNOPQRSTUVWXYZ"

// columnOf returns 28 for AB12.
func columnOf(reference string) (n int) {
	const most = 16_384
	for i := 0; i < len(reference) && reference[i] >= 'A'; i++ {
		n = 26*n + int(reference[i]&31)
		require(n <= most)
	}
	return n
}

func isTrue(s string) bool { return s == "1" || s == "true" }

// cell returns what a cell shows, and whether that hides some of a date or a time.
func (w *workbook) cell(e *element) (_ cell, hides bool) {
	switch kind := cmp.Or(e.attribute("t"), "n"); {
	case len(e.text) == 0 || kind == "e":
		return cell{}, false
	case kind == "b":
		return truthCell(isTrue(trim(string(e.text)))), false
	case kind == "s":
		return w.strings.at(must(strconv.Atoi(trim(string(e.text))))), false
	case kind != "n":
		return textCell(e.text), false
	}
	var format numberFormat
	if style, _ := strconv.Atoi(cmp.Or(e.attribute("s"), "0")); style < len(w.styles) {
		format = w.styles[style]
	}
	return format.cell(trim(string(e.text)), w.since1904)
}

var escapedCharacter = regexp.MustCompile(`_x[0-9A-Fa-f]{4}_`)

// textCell reads text as a CSV file would have it, since people type numbers and dates into text cells.
func textCell(stored []byte) cell {
	s := escapedCharacter.ReplaceAllStringFunc(string(stored), func(code string) string {
		return string(rune(must(strconv.ParseUint(code[2:6], 16, 16))))
	})
	return bareCell(strings.ReplaceAll(s, "\r\n", "\n"))
}

// An element is one of XML that has ended.
type element struct {
	xml.StartElement
	parent string
	// line is that of the row that it is in.
	line int
	// text is the value of a cell or a shared string: all its runs, without the reading aids of Japanese.
	text []byte
}

func (e *element) attribute(name string) string {
	for _, a := range e.Attr {
		if a.Name.Local == name {
			return a.Value
		}
	}
	return ""
}

// elements gives each of a part's after those inside it. A part that is not there has none.
func (w *workbook) elements(part string) iter.Seq[*element] {
	const deepest, mostAttributes = 32, 256
	return func(yield func(*element) bool) {
		f := w.parts[part]
		if f == nil {
			return
		}
		w.t.afford(*w.unpacked, int64(f.UncompressedSize64))
		r, e, sinceTag := must(f.Open()), &element{}, 0
		defer r.Close()
		decoder := xml.NewDecoder(io.TeeReader(r, meter(func(n int64) {
			sinceTag += int(n)
			w.t.limitRow(e.line, max(sinceTag, len(e.text)))
			w.t.spend(w.unpacked, n)
		})))
		// The first two stand for the parents that the root lacks.
		for open := make([]xml.StartElement, 2); ; {
			token, err := decoder.RawToken()
			last := len(open) - 1
			switch token := token.(type) {
			case xml.StartElement:
				require(len(open) < deepest && len(token.Attr) < mostAttributes)
				open, sinceTag, e.StartElement = append(open, token), 0, token
				if name := token.Name.Local; name == "c" || name == "si" {
					e.text = e.text[:0]
				} else if name == "row" {
					stated, _ := strconv.ParseInt(e.attribute("r"), 10, 32)
					e.line = max(int(stated), e.line+1)
				}
			case xml.CharData:
				if name := open[last].Name.Local; name == "v" || name == "t" && open[last-1].Name.Local != "rPh" {
					e.text = append(e.text, token...)
				}
			case xml.EndElement:
				e.StartElement, e.parent, open = open[last], open[last-1].Name.Local, open[:last]
				if require(e.Name == token.Name); !yield(e) {
					return
				}
			case nil:
				require(errors.Is(err, io.EOF) && len(open) == 2)
				return
			}
		}
	}
}
