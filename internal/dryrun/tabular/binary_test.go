package tabular_test

import (
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/ncruces/go-sqlite3"

	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
)

// workbook returns an xlsx file with a sheet for each name and its rows, in that order.
func workbook(properties string, namesAndRows ...string) string {
	return zipped(workbookParts(properties, namesAndRows...))
}

func workbookParts(properties string, namesAndRows ...string) map[string]string {
	const namespace = `xmlns="http://schemas.openxmlformats.org/spreadsheetml/2006/main"`
	files := map[string]string{
		"xl/styles.xml": `<styleSheet ` + namespace + `><numFmts><numFmt numFmtId="167" formatCode="000\-0000"/><numFmt numFmtId="164" formatCode="00000"/><numFmt numFmtId="165" formatCode="[$-409]dd\.mm\.yyyy hh:mm"/>
			<numFmt numFmtId="166" formatCode="[Red]0.0&quot; days&quot;"/></numFmts><cellStyleXfs><xf numFmtId="14"/></cellStyleXfs>
			<cellXfs><xf numFmtId="0"/><xf numFmtId="14"/><xf numFmtId="164"/><xf numFmtId="165"/><xf numFmtId="166"/><xf numFmtId="46"/>
			<xf numFmtId="20"/><xf numFmtId="17"/><xf numFmtId="167"/><xf numFmtId="2"/></cellXfs></styleSheet>`,
		"xl/sharedStrings.xml": `<sst ` + namespace + `><si><r><t xml:space="preserve">São </t></r><r><t>Paulo</t></r><rPh><t>x</t></rPh></si><si><t>New_x0020_York</t></si></sst>`,
	}
	var sheets, links string
	for i := 0; i < len(namesAndRows); i += 2 {
		sheets += fmt.Sprintf(`<sheet name="%s" r:id="r%d"/>`, namesAndRows[i], i)
		links += fmt.Sprintf(`<Relationship Id="r%[1]d" Type="x/worksheet" Target="worksheets/%[1]d.xml"/>`, i)
		files[fmt.Sprintf("xl/worksheets/%d.xml", i)] = "<worksheet><sheetData>" + namesAndRows[i+1] + "</sheetData></worksheet>"
	}
	files["xl/workbook.xml"] = "<workbook>" + properties + "<sheets>" + sheets + "</sheets></workbook>"
	files["xl/_rels/workbook.xml.rels"] = "<Relationships>" + links + "</Relationships>"
	return files
}

func textCells(texts ...string) (cells string) {
	for _, text := range texts {
		cells += `<c t="inlineStr"><is><t>` + text + `</t></is></c>`
	}
	return cells
}

var cleanSheet = `<row r="3">` + textCells("user", "city", "day", "seconds", "paid", "zip") + `</row>
<row><c><v>1</v></c><c t="s"><v>0</v></c><c s="1"><v>46100</v></c><c s="4"><v>1234.5</v></c><c t="b"><v>1</v></c><c s="2"><v>501</v></c></row>
<row><c><v>2</v></c><c t="s"><v>1</v></c><c s="1"><v>46083</v></c><c r="E5" t="b"><v>0</v></c><c s="2"><v>10001</v></c><c r="XFD5" s="1"/></row>
<row><c s="1"/></row>
<row>` + textCells("3", "Zürich ", "31/01/2026") + `<c><f>1/4</f><v>0.25</v></c>` + textCells("TRUE", "10001") + `</row>`

func TestWorkbooks(t *testing.T) {
	column := func(cells ...string) string {
		return "<row>" + textCells("x") + "</row><row>" + strings.Join(cells, "</row><row>") + "</row>"
	}
	two := workbook("", "Notes", column(textCells("a")), "My visits", cleanSheet)
	with := func(part, content string) string {
		parts := workbookParts("", "S", column(`<c t="s"><v>2</v></c>`))
		parts[part] = content
		return zipped(parts)
	}
	moved := map[string]string{"_rels/.rels": `<Relationships><Relationship Type="x/officeDocument" Target="/Book/workbook.xml"/></Relationships>`}
	for name, content := range workbookParts("", "S", cleanSheet) {
		moved[swap(name, "xl/", `BOOK\`, "/", `\`, "sharedStrings", "words", "styles", "looks")] = swap(content, "<Relationships>",
			`<Relationships><Relationship Type="x/sharedStrings" Target="words.xml"/><Relationship Type="x/styles" Target="../book/looks.xml"/>`)
	}
	check(t, map[string]form{
		"parts elsewhere": {file: zipped(moved), want: cleanRead},
		"what a format hides": {file: workbook("", "S", column(`<c s="1"><v>46083.375</v></c>`, `<c s="6"><v>46083.3751</v></c>`, `<c s="7"><v>46083</v></c>`)),
			want: "x TEXT\n\"2026-03-02\"\n\"09:00:00\"\n\"2026-03-01\"", warns: `f:2: column "x" is read as it shows`},
		"a mask":            {file: workbook("", "S", column(`<c s="8"><v>600001</v></c>`)), want: "x TEXT\n\"060-0001\""},
		"versions":          {file: workbook("", "S", column(`<c s="9"><v>4.0999999999999996</v></c>`, `<c><v>4.0999999999999996</v></c>`)), want: "x TEXT\n\"4.10\"\n\"4.1\"", warns: "stays text"},
		"a sheet cut short": {file: workbook("", "S", column(textCells("a"), textCells("b & c"))), fails: "damaged"},
		"clean":             {file: workbook("", "Sheet1", cleanSheet, "Sheet2", ""), want: cleanRead},
		"a title":           {file: workbook("", "S", "<row>"+textCells("Visits")+"</row>"+cleanSheet), want: cleanRead, warns: "f:3: this line is taken for the header"},
		"a chosen sheet":    {file: two, options: options{Sheet: "my visits"}, want: cleanRead},
		"the table's name":  {file: two, options: options{Table: "my_visits"}, want: cleanRead},
		"a sheet of notes":  {file: two, want: cleanRead, warns: `only the sheet "My visits"`},
		"two tables":        {file: workbook("", "March", cleanSheet, "April", cleanSheet), fails: "2 sheets…--sheet: March, April"},
		"no such sheet":     {file: two, options: options{Sheet: "Note"}, fails: `did you mean "Notes"`},
		"times": {file: workbook("", "S", column(`<c s="3"><v>46100.604166666664</v></c>`, `<c s="5"><v>1.5</v></c>`, `<c s="1"><v>59</v></c>`)),
			want: "x TEXT\n\"2026-03-19 14:30:00\"\n\"36:00:00\"\n\"1900-02-28\""},
		"since 1904":         {file: workbook(`<workbookPr date1904="1"/>`, "S", column(`<c s="1"><v>44638</v></c>`)), want: "x TEXT\n\"2026-03-19\""},
		"an error cell":      {file: workbook("", "S", column(`<c t="e"><v>#N/A</v></c>`, `<c><v>1.234</v></c>`)), want: "x REAL\n1.234"},
		"merged rows":        {file: workbook("", "S", column(textCells("a"))+`<mergeCell ref="A2:A3"/>`), want: "x TEXT\n\"a\"", warns: "A2:A3 are merged"},
		"a bare formula":     {file: workbook("", "S", column(`<c><f>1+1</f><v></v></c>`)), fails: "f:2: a formula"},
		"cells out of order": {file: workbook("", "S", column(`<c r="B2"><v>1</v></c><c r="A2"><v>2</v></c>`)), fails: "damaged"},
		"a lost string":      {file: workbook("", "S", column(`<c t="s"><v>9</v></c>`)), fails: "damaged"},
		"long numbers":       {file: workbook("", "S", column(`<c s="4"><v>9007199254740993</v></c>`, `<c><v>9007199254740992</v></c>`)), want: "x INTEGER\n9007199254740993\n9007199254740992"},
		"escapes": {file: workbook("", "S", column(textCells("a_xD83D__xde00_"), `<c t="str"><v>a_x000D_&#10;b</v></c>`, textCells("_x005F_x0041_"))),
			want: "x TEXT\n\"a😀\"\n\"a\\nb\"\n\"_x0041_\""},
		"other ways to write XML": {file: workbook("", "S", column(textCells(`<![CDATA[<c t="b">]]>&amp;<!-- <c> -->b`), "<x:c note='/>'\nt = 'b'><?pi <c> ?><x:v>1</x:v></x:c >",
			`<c t="inlineStr"><is><r><rPr><sz val="big"/></rPr><t>c</t></r><r><t>d</t></r></is></c>`)), want: "x TEXT\n\"<c t=\\\"b\\\">&b\"\n\"true\"\n\"cd\""},
		"empty shared strings": {file: with("xl/sharedStrings.xml", "<sst><si/><si><t/></si><si><t>a</t></si></sst>"), want: "x TEXT\n\"a\""},
		"strings cut short":    {file: with("xl/sharedStrings.xml", "<sst><si/><si/><si><t>a</t></si>"), fails: "damaged"},
		"styles cut short":     {file: with("xl/styles.xml", "<styleSheet><fonts>"), fails: "damaged"},
		"a lost style":         {file: with("xl/worksheets/0.xml", "<worksheet><sheetData>"+column(`<c s="99"><v>7</v></c>`)+"</sheetData></worksheet>"), want: "x INTEGER\n7"},
		"a sheet in UTF-16":    {file: with("xl/worksheets/0.xml", "\xff\xfe<\x00a\x00/\x00>\x00"), fails: "damaged"},
		"no links":             {file: with("xl/_rels/workbook.xml.rels", ""), fails: "damaged"},
		"cut short":            {file: two[:200], fails: "cut short"},
	})
}

func TestALargeSheetKeepsItsRowsAndTheirStyles(t *testing.T) {
	const rows = 300
	sheet := "<row>" + textCells("n", "day") + "</row>"
	var b strings.Builder
	for row := range rows {
		fmt.Fprintf(&b, `<row r="%d">%1000s<c><v>%d</v></c><c s="1"><v>46100</v></c></row><row/>`, 3*row+2, "", row)
	}
	table := pawtest.Must(options{}.Read("f", strings.NewReader(workbook("", "S", sheet+b.String()))))
	for row := range rows {
		if table.Len() != rows || table.Cell(row, 0) != fmt.Sprint(row) || table.Cell(row, 1) != "2026-03-19" {
			t.Fatalf("row %d of %d has %s and %s", row, table.Len(), table.Cell(row, 0), table.Cell(row, 1))
		}
	}
}

const cleanSQL = `CREATE TABLE visits (user INTEGER PRIMARY KEY AUTOINCREMENT, city, day, seconds, paid, zip TEXT);
	INSERT INTO visits VALUES (1, 'São Paulo', '2026-03-19', 1234.5, TRUE, '00501'), (2, 'New York', '2026-03-02', NULL, FALSE, 10001),
	(3, 'Zürich', '2026-01-31', 0.25, TRUE, 10001);`

// openDatabase returns a new database that is still open, and its path.
func openDatabase(t testing.TB, sql string) (*sqlite3.Conn, string) {
	path := filepath.Join(t.TempDir(), "a.db")
	conn := pawtest.Must(sqlite3.Open(path))
	t.Cleanup(func() { pawtest.OK(t, conn.Close()) })
	pawtest.OK(t, conn.Exec("PRAGMA synchronous = off;"+sql))
	return conn, path
}

func database(t testing.TB, sql string) string {
	_, path := openDatabase(t, sql)
	return string(pawtest.Must(os.ReadFile(path)))
}

func TestDatabases(t *testing.T) {
	two := database(t, cleanSQL+"CREATE TABLE other (x); INSERT INTO other VALUES (x'00ff'), (''), (NULL), (2.0)")
	check(t, map[string]form{
		"clean":            {file: database(t, cleanSQL), want: cleanRead},
		"UTF-16, gzipped":  {file: gzipped(database(t, "PRAGMA encoding = 'UTF-16';"+cleanSQL)), want: cleanRead},
		"the table's name": {file: two, options: options{Table: "Visits"}, want: cleanRead},
		"a chosen table":   {file: two, options: options{Table: "visits", Sheet: "other"}, want: "x BLOB\nx'00ff'\n\"\"\nNULL\n2"},
		"two tables":       {file: two, fails: "2 tables…--sheet"},
		"cut short":        {file: two[:len(two)-4096], options: options{Sheet: "other"}, fails: "malformed"},
		"an endless view":  {file: database(t, "CREATE VIEW v AS WITH RECURSIVE n(x) AS (SELECT 1 UNION ALL SELECT x FROM n) SELECT x FROM n"), fails: "no table"},
		"a computed column": {file: database(t, cleanSQL+"ALTER TABLE visits ADD big AS (zeroblob(1e9))"),
			want: cleanRead, warns: `"big" is computed`},
		"without its log": {file: database(t, cleanSQL+"PRAGMA journal_mode = wal; DELETE FROM visits"), want: cleanRead, warns: "-wal"},
	})
}

func TestADatabaseInUseIsReadWithItsLog(t *testing.T) {
	_, path := openDatabase(t, "PRAGMA journal_mode = wal;"+cleanSQL)
	f := pawtest.Must(os.Open(path))
	defer f.Close()
	if got, warnings, err := describe(pawtest.Must(options{}.ReadFile(f, io.Discard))); got != cleanRead || warnings != "" {
		t.Errorf("got %s, %q, %v", got, warnings, err)
	}
}
