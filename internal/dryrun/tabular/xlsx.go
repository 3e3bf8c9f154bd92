package tabular

import (
	"archive/zip"
	"bufio"
	"bytes"
	"cmp"
	"encoding/xml"
	"io"
	"path"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/xuri/excelize/v2"
)

const rootLinks, usualWorkbook, usualStyles = "_rels/.rels", "xl/workbook.xml", "xl/styles.xml"

// partName returns the one spelling of a name in a package.
func partName(name string) string {
	return strings.ToLower(strings.TrimPrefix(strings.ReplaceAll(name, `\`, "/"), "/"))
}

// A workbook hands an archive's parts to excelize as those of a new file. Left to open the archive,
// excelize would miss parts in unusual places, and copy large ones to temporary files.
type workbook struct {
	*excelize.File
	t        *Table
	parts    map[string]*zip.File
	unpacked *tally
	// linked has the parts that others refer to, by the last word of the link's type, and for a sheet its id.
	linked    map[string]string
	strings   column
	since1904 bool
}

func (t *Table) readWorkbook(archive *zip.Reader, unpacked *tally) {
	t.damage = t.fault(0, "the workbook is damaged, or is not xlsx", "open it in a spreadsheet program, and save it as xlsx")
	w := &workbook{File: excelize.NewFile(), t: t, parts: map[string]*zip.File{}, unpacked: unpacked,
		linked: map[string]string{"officeDocument": usualWorkbook, "styles": usualStyles, "sharedStrings": "xl/sharedstrings.xml"}}
	for _, f := range archive.File {
		w.parts[partName(f.Name)] = f
	}
	w.follow("")
	w.follow(w.linked["officeDocument"])
	w.Pkg.Store(usualWorkbook, w.whole(w.linked["officeDocument"]))
	w.Pkg.Store(usualStyles, w.whole(w.linked["styles"]))
	w.WorkBook, w.Styles = nil, nil
	// Excelize decodes these two when they are first needed, even for a style that cannot exist.
	_, err := w.GetStyle(-1)
	require(err.Error() == "invalid style ID -1")
	w.since1904 = orZero(must(w.GetWorkbookProps()).Date1904)
	for row := range w.feed(w.linked["sharedStrings"]).rows {
		t.spend(&t.memory, int64(len(row[0].text))+cellOverhead)
		w.strings.add(textCell(row[0].text))
	}
	w.readSheet(w.feed(w.chooseSheet()), w.formats())
}

// open takes a part that is not there to be empty.
func (w *workbook) open(part string) io.Reader {
	if f := w.parts[part]; f != nil {
		w.t.afford(*w.unpacked, int64(f.UncompressedSize64))
		return io.TeeReader(must(f.Open()), meter(func(n int64) { w.t.spend(w.unpacked, n) }))
	}
	return strings.NewReader("")
}

var rootTag = regexp.MustCompile(`<(workbook|styleSheet)\b`)

// whole returns a part that is decoded at once. Its root gets the usual namespaces, unless it goes on to name its own.
func (w *workbook) whole(part string) []byte {
	const perTagOrAttribute = 100
	content := must(io.ReadAll(w.open(part)))
	w.t.spend(&w.t.memory, perTagOrAttribute*int64(bytes.Count(content, []byte("<"))+bytes.Count(content, []byte("="))))
	return rootTag.ReplaceAll(content, []byte(`$0 xmlns="`+excelize.NameSpaceSpreadSheet.Value+`" xmlns:r="`+excelize.SourceRelationship.Value+`"`))
}

// follow notes a part's links, which excelize keeps to itself.
func (w *workbook) follow(from string) {
	type link struct {
		Id, Type, Target string `xml:",attr"` //nolint:revive // as the file spells it
	}
	var links struct{ Relationship []link }
	dir, base := path.Split(from)
	content := w.whole(dir + "_rels/" + base + ".rels")
	require(len(content) == 0 || xml.Unmarshal(content, &links) == nil)
	for _, l := range links.Relationship {
		kind, target := path.Base(l.Type), strings.ReplaceAll(l.Target, `\`, "/")
		if !path.IsAbs(target) {
			target = path.Join(dir, target)
		}
		w.linked[strings.Replace(kind, "worksheet", "worksheet"+l.Id, 1)] = partName(target)
	}
}

// chooseSheet returns the part of the sheet that is asked for, or else of the only one that is more than notes.
func (w *workbook) chooseSheet() string {
	var names, tables []string
	parts, linked := map[string]string{}, false
	require(len(w.WorkBook.Sheets.Sheet) <= MaxParts)
	for _, sheet := range w.WorkBook.Sheets.Sheet {
		part, width := w.linked["worksheet"+sheet.ID], 0
		// Notes fill no row with more than one cell.
		for row := range w.feed(part).rows {
			if width = max(width, len(slices.DeleteFunc(row, func(c storedCell) bool { return c.text == "" && !c.formula }))); width > 1 {
				break
			}
		}
		// Empty and hidden sheets count only if they are asked for.
		if width > 0 && cmp.Or(sheet.State, "visible") == "visible" || part != "" && w.t.settings.Sheet != "" {
			if names = append(names, sheet.Name); width > 1 {
				tables = append(tables, sheet.Name)
			}
		}
		parts[sheet.Name], linked = part, linked || part != ""
	}
	if require(linked); len(names) == 0 {
		return ""
	} else if w.t.settings.Sheet == "" && len(names) > 1 && len(tables) == 1 && find(names, w.t.settings.Table) < 0 {
		names = tables
		w.t.warn(0, "only the sheet %.40q holds a table, so that is read; --sheet chooses another", tables[0])
	}
	return parts[names[w.t.choose("sheet", names)]]
}

// A feed gives excelize a sheet, or the shared strings, tag by tag and within the limits. Excelize's rows
// are either rounded or without types and styles, so the feed notes these from each cell's tag as it passes.
type feed struct {
	*workbook
	pieces          *bufio.Scanner
	pending         bytes.Buffer
	cells           []storedCell
	last            storedCell
	depth, rowBytes int
	// merged is the first range of merged cells that spans rows.
	merged string
	ended  bool
}

func (w *workbook) feed(part string) *feed {
	return &feed{workbook: w, pieces: bufio.NewScanner(w.open(part))}
}

// rows gives those that have cells.
func (f *feed) rows(yield func([]storedCell) bool) {
	f.pieces.Buffer(nil, 2*MaxRowBytes)
	f.pieces.Split(f.split)
	// A transcoder is the one way to hand excelize a stream.
	f.Pkg.Store("xl/worksheets/sheet1.xml", []byte(`<row/><?xml encoding="feed"?>`))
	f.CharsetTranscoder(func(string, io.Reader) (io.Reader, error) { return f, nil }).Sheet.Clear()
	for rows := must(f.Rows("Sheet1")); rows.Next(); f.cells, f.rowBytes = f.cells[:0], 0 {
		for i, text := range must(rows.Columns(excelize.Options{RawCellValue: true})) {
			f.cells[i].text = text
		}
		if len(f.cells) > 0 && !yield(f.cells) {
			return
		}
	}
	require(f.ended && f.depth == 0) // excelize takes a fault for the end
}

// split gives each tag with the text after it. CDATA, comments and instructions may hold what looks like a tag.
func (f *feed) split(data []byte, atEOF bool) (advance int, piece []byte, _ error) {
	advance = min(1, len(data))
	for _, marks := range [...][2]string{{"<![CDATA[", "]]>"}, {"<!--", "-->"}, {"<?", "?>"}} {
		if rest, ok := bytes.CutPrefix(data, []byte(marks[0])); ok {
			advance = len(marks[0]) + len(bytes.SplitAfterN(rest, []byte(marks[1]), 2)[0])
		}
	}
	if next := bytes.IndexByte(data[advance:], '<'); next >= 0 {
		return advance + next, data[:advance+next], nil
	} else if f.t.limitRow(f.last.line, len(data)); atEOF && len(data) > 0 {
		return len(data), data, nil
	}
	return 0, nil, nil
}

// halves are the two escapes of a character such as an emoji, which excelize would drop.
var halves = regexp.MustCompile(`_x((?i)D[89AB][0-9A-F]{2})__x((?i)D[C-F][0-9A-F]{2})_`)

// Read gives one piece at most, so that the notes keep step with excelize.
func (f *feed) Read(p []byte) (int, error) {
	for f.pending.Len() == 0 && !f.ended {
		f.ended = !f.pieces.Scan()
		text := must(f.pieces.Text(), f.pieces.Err())
		if text != "" && text[0] == '<' && text[1] != '?' && text[1:3] != "![" && text[1:3] != "!-" {
			text = f.takeTag(text)
		}
		if escapes := strings.Count(text, "_x"); escapes > 0 {
			f.t.spend(f.unpacked, int64(escapes)*int64(f.rowBytes+len(text))/256) // excelize copies a text once for each
			text = halves.ReplaceAllStringFunc(text, func(s string) string { return jsonCell(halves.ReplaceAll([]byte(s), []byte(`"\u$1\u$2"`))).text })
		}
		if f.pending.WriteString(text); len(f.cells) > 0 {
			f.rowBytes += f.pending.Len()
			f.t.limitRow(f.last.line, f.rowBytes)
		}
	}
	return f.pending.Read(p)
}

// standIns replace tags. Each cell goes as text, and each shared string as a row, since excelize would
// hold it in ten times its size. Excelize gives a row when the next starts, and stops after sheetData.
var standIns = map[string]string{"c": `<c t="inlineStr">`, "si": `<c t="inlineStr"><is>`, "/si": "</is></c><row/>",
	"text": "<is><t>", "/text": "</t></is>", "sheetData": "<rows>", "/sheetData": "</rows><row/>"}

// takeTag returns the text after it. Excelize gets no attributes, which would cost it time, and have it fill any gap between cells.
func (f *feed) takeTag(piece string) string {
	end, attributes := 2+strings.IndexAny(piece[2:], " />\t\r\n"), map[string]string{}
	name, rest := strings.TrimPrefix(piece[1+max(0, strings.IndexByte(piece[:end], ':')):end], "/"), piece[end:]
	for end = strings.IndexAny(rest, `>"'`); rest[end] != '>'; end = strings.IndexAny(rest, `>"'`) {
		attributes[strings.Trim(rest[:end], " =\t\r\n")], rest, _ = strings.Cut(rest[end+1:], rest[end:end+1])
	}
	if name == "v" && f.last.kind == "str" {
		name = "text" // whose escapes excelize would leave
	}
	if piece[1] != '/' {
		f.note(name, attributes)
		f.pending.WriteString(cmp.Or(standIns[name], "<"+name+">"))
		f.depth++
	}
	if piece[1] == '/' || strings.HasSuffix(rest[:end], "/") {
		f.pending.WriteString(cmp.Or(standIns["/"+name], "</"+name+">"))
		f.depth--
	}
	return rest[end+1:]
}

func (f *feed) note(name string, attributes map[string]string) {
	const deepest, digits, letters = 32, "0123456789", "ABCDEFGHIJKLMNOPQRSTUVWXYZ"
	require(f.depth < deepest && name[0] >= 'A')
	switch r := attributes["r"]; {
	case name == "row":
		stated, _ := strconv.ParseInt(r, 10, 32)
		f.last = storedCell{line: max(int(stated), f.last.line+1)}
	case name == "c" || name == "si":
		if f.last.column++; r != "" {
			f.last.column = must(excelize.ColumnNameToNumber(strings.TrimRight(r, digits)))
		}
		require(name == "c" && f.depth == 3 || name == "si" && f.depth == 1)
		f.last.style, f.last.kind = must(strconv.Atoi(cmp.Or(attributes["s"], "0"))), attributes["t"]
		f.cells = append(f.cells, f.last)
	case name == "f" && len(f.cells) > 0:
		f.cells[len(f.cells)-1].formula = true
	case name == "mergeCell":
		if from, to, ok := strings.Cut(attributes["ref"], ":"); ok && strings.TrimLeft(from, letters) != strings.TrimLeft(to, letters) {
			f.merged = cmp.Or(f.merged, attributes["ref"])
		}
	}
}
