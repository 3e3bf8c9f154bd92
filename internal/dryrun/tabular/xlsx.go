package tabular

import (
	"archive/zip"
	"bytes"
	"cmp"
	"encoding/xml"
	"errors"
	"io"
	"path"
	"slices"
	"strings"

	"github.com/xuri/excelize/v2"
)

const rootLinks, usualWorkbook, theSheet = "_rels/.rels", "xl/workbook.xml", "xl/worksheets/sheet1.xml"

// partName returns the one spelling of a name in a package.
func partName(name string) string {
	return strings.ToLower(strings.TrimPrefix(strings.ReplaceAll(name, `\`, "/"), "/"))
}

// A workbook finds the parts of an archive, and holds them to the limits. Excelize
// decodes them, once they are in the places of a new file: it looks nowhere else.
type workbook struct {
	*excelize.File
	t        *Table
	parts    map[string]*zip.File
	unpacked *budget
	// linked has the parts that others refer to, by the link's id and by the last word of its type.
	linked map[string]string
	sheets []sheet
	// strings has where each shared one starts in its part, and then where the last ends.
	strings   []int
	since1904 bool
	// checked has the XML of the part at hand, and ahead counts its bytes from the element at hand on.
	checked *bytes.Buffer
	ahead   int
}

type sheet struct {
	name, part string
	hidden     bool
}

func (t *Table) readWorkbook(archive *zip.Reader, unpacked *budget) (err error) {
	defer t.guard(&err, "the workbook is damaged, or is not xlsx", "open it in a spreadsheet program, and save it as xlsx")
	w := &workbook{File: excelize.NewFile(excelize.Options{RawCellValue: true}), t: t, parts: map[string]*zip.File{}, unpacked: unpacked,
		linked: map[string]string{"officeDocument": usualWorkbook, "styles": "xl/styles.xml", "sharedStrings": "xl/sharedstrings.xml"}}
	for _, f := range archive.File {
		w.parts[partName(f.Name)] = f
	}
	if err := cmp.Or(w.follow(""), w.follow(w.linked["officeDocument"]), w.load("officeDocument"), w.load("styles"), w.load("sharedStrings")); err != nil {
		return err
	}
	return w.readChosen()
}

// follow notes a part's links.
func (w *workbook) follow(from string) error {
	dir, base := path.Split(from)
	return w.check(dir+"_rels/"+base+".rels", func(e xml.StartElement) error {
		kind, target := path.Base(attribute(e, "Type")), strings.ReplaceAll(attribute(e, "Target"), `\`, "/")
		if !path.IsAbs(target) {
			target = path.Join(dir, target)
		}
		if kind == "worksheet" {
			kind += attribute(e, "Id")
		}
		w.linked[kind] = partName(target)
		return w.keep()
	}, nil)
}

func (w *workbook) load(kind string) error {
	err := w.check(w.linked[kind], func(e xml.StartElement) error {
		switch part := w.linked["worksheet"+attribute(e, "id")]; {
		case e.Name.Local == "si":
			w.strings = append(w.strings, w.checked.Len()-w.ahead)
		case e.Name.Local == "sheet" && part != "":
			w.sheets = append(w.sheets, sheet{attribute(e, "name"), part, cmp.Or(attribute(e, "state"), "visible") != "visible"})
		case e.Name.Local == "workbookPr":
			w.since1904 = w.since1904 || attribute(e, "date1904") == "1" || attribute(e, "date1904") == "true"
		}
		return w.keep()
	}, nil)
	w.Pkg.Store("xl/"+kind+".xml", w.checked.Bytes())
	if w.Styles, w.SharedStrings = nil, nil; kind == "sharedStrings" {
		w.strings = append(w.strings, w.checked.Len())
	}
	return err
}

// keep charges for an element that excelize holds on to.
func (w *workbook) keep() error {
	const cost = 100
	return w.t.memory.spend(cost)
}

// check reads a part, and fails unless it is whole and within the limits: excelize takes a fault in a sheet
// for its end. Start gets each element, and stored each cell's value. A part that is not there is empty.
func (w *workbook) check(part string, start func(xml.StartElement) error, stored func([]byte) error) error {
	const deepest = 64
	f := w.parts[part]
	if w.checked = new(bytes.Buffer); f == nil {
		return nil
	} else if err := w.unpacked.affords(int64(f.UncompressedSize64)); err != nil {
		return err
	}
	r, err := f.Open()
	if err != nil {
		return err
	}
	defer r.Close()
	var read, atTag int64
	decoder := xml.NewDecoder(&metered{r: io.TeeReader(r, w.checked), count: func(n int64) error {
		if read += n; read-atTag > MaxRowBytes {
			return w.t.rowTooLong(0)
		}
		return w.unpacked.spend(n)
	}})
	for open := []xml.Name{}; err == nil; {
		var token xml.Token
		offset := decoder.InputOffset()
		token, err = decoder.RawToken()
		switch e := token.(type) {
		case xml.StartElement:
			open, atTag, w.ahead = append(open, e.Name), read, int(read-offset)
			if err = start(e); len(open) > deepest {
				err = errDamaged
			}
		case xml.EndElement:
			if open[len(open)-1] != e.Name {
				err = errDamaged
			}
			open = open[:len(open)-1]
		case xml.CharData:
			if stored != nil && len(open) > 0 && open[len(open)-1].Local == "v" {
				err = stored(e)
			}
		case nil:
			if errors.Is(err, io.EOF) && len(open) == 0 {
				return nil
			}
		}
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

// readChosen reads the sheet that is asked for, or else the only one that is more than notes.
func (w *workbook) readChosen() error {
	if len(w.sheets) == 0 || len(w.sheets) > MaxParts {
		return errDamaged
	}
	var names, tables, parts []string
	for _, s := range w.sheets {
		if w.t.settings.Sheet == "" && len(w.sheets) > 1 {
			if width, err := w.width(s.part); err != nil {
				return err
			} else if width == 0 || s.hidden {
				continue
			} else if width > 1 {
				tables = append(tables, s.name)
			}
		}
		names, parts = append(names, s.name), append(parts, s.part)
	}
	if len(names) == 0 {
		return nil
	}
	chosen, err := w.t.choose("sheet", names)
	if err != nil && len(tables) == 1 {
		chosen, err = slices.Index(names, tables[0]), nil
		w.t.warn(0, "only the sheet %.40q holds a table, so that is read; --sheet chooses another", tables[0])
	}
	if err != nil {
		return err
	}
	return w.readSheet(parts[chosen])
}

// width returns 0 for an empty sheet, 1 for notes, which fill no row with more than one cell, and 2 for a table.
func (w *workbook) width(part string) (most int, err error) {
	cells, errTable := 0, errors.New("it is a table")
	err = w.check(part, func(e xml.StartElement) error {
		switch e.Name.Local {
		case "row":
			cells = 0
		case "v", "is":
			cells++
		}
		if most = max(most, cells); most > 1 {
			return errTable
		}
		return nil
	}, nil)
	if most > 1 {
		return most, nil
	}
	return most, err
}
