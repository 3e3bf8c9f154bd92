package tabular_test

import (
	"encoding/csv"
	"math/rand/v2"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/klauspost/compress/zstd"
	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/japanese"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
	"golang.org/x/text/unicode/norm"

	"github.com/pawpaw-fa/pawpaw/internal/dryrun/tabular"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
)

type options = tabular.Options

func in(e encoding.Encoding, text string) string { return pawtest.Must(e.NewEncoder().String(text)) }

const cleanJSON = `{"user": 1, "city": "S\u00e3o Paulo", "day": "2026-03-19", "seconds": 1234.5, "paid": true, "zip": "00501"}
{"city": "New York", "user": 2, "day": "2026-03-02", "paid": false, "zip": "10001"}
{"user": 3, "City": "Zürich", "day": "2026-01-31", "seconds": 25e-2, "paid": true, "zip": "10001"}
`

func TestAnOrdinaryFileReadsAsTheCleanOne(t *testing.T) {
	header, rows, _ := strings.Cut(clean, "\n")
	first, rest, _ := strings.Cut(rows, "\n")
	forms := map[string]form{}
	for name, file := range map[string]string{
		"clean":                clean,
		"byte-order mark":      "\ufeff" + clean,
		"UTF-16":               in(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM), swap(clean, ",", "\t", "\n", "\r\n")),
		"UTF-16, big-endian":   in(unicode.UTF16(unicode.BigEndian, unicode.UseBOM), clean),
		"UTF-16 with no mark":  in(unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM), clean),
		"UTF-32":               in(utf32.UTF32(utf32.LittleEndian, utf32.UseBOM), clean),
		"separate accents":     norm.NFD.String(clean),
		"CR":                   swap(clean, "\n", "\r"),
		"mixed line ends":      header + "\r\n" + first + "\r" + strings.TrimSpace(rest),
		"Ctrl-Z":               clean + "\x1a",
		"empty rows":           "\n" + header + "\n\n" + first + "\n  \n,,,,,\n" + rest + ",,,,,\n\n",
		"semicolons":           swap(clean, ",", ";"),
		"decimal commas":       swap(clean, "1234.5", "1.234,5", ".", ",", ",", ";"),
		"thousands":            swap(clean, "1234.5", `"1,234.5"`),
		"sep line":             "sep=;\n" + swap(clean, ",", ";"),
		"spaces around cells":  swap(clean, ",", " , "),
		"capitals":             strings.ToUpper(header) + "\n" + swap(rows, "true", "TRUE", "false", "False"),
		"every cell in quotes": strings.TrimSuffix(`"`+swap(clean, ",", `","`, "\n", "\"\n\""), `"`),
		"trailing delimiter":   swap(clean, "\n", ",\n"),
		"NA":                   swap(clean, ",,", ",NA,"),
		"day first":            swap(clean, "2026-03-19", "19/03/2026", "2026-03-02", "02/03/2026", "2026-01-31", "31/01/2026"),
		"two files joined":     header + "\n" + first + "\n\ufeff" + header + "\n" + rest,
		"comment below":        clean + "# 3 rows\n",
		"gzip":                 gzipped(clean),
		"gzip in two members":  gzipped(header+"\n") + gzipped(rows),
		"zip":                  zipped(map[string]string{"a/visits.csv": clean, "__MACOSX/a/._visits.csv": "x"}),
		"zip of parts":         zipped(map[string]string{"0.csv": "", "1.csv.gz": gzipped(header + "\n" + first), "2.csv": header, "3.csv": header + "\n" + rest, "README.txt": "Hello", "_SUCCESS": "{}"}),
		"zstd":                 string(pawtest.Must(zstd.NewWriter(nil)).EncodeAll([]byte(clean), nil)),
		"JSON Lines":           cleanJSON,
		"JSON array":           "[\n" + swap(strings.TrimSpace(cleanJSON), "\n", ",\n", ", ", ",\n  ") + "\n]",
		"Markdown":             "```\n| " + swap(header, ",", " | ") + " |\n|---|---|\n" + strings.TrimSuffix("| "+swap(rows, ",", " | ", "\n", " |\n| "), "| ") + "```\n",
		"psql":                 swap(header, ",", " | ") + "\n-----+-----\n" + swap(rows, ",", " | ") + "(3 rows)\n",
		"aligned left": `
user  city       day         seconds  paid   zip
----  ---------  ----------  -------  -----  -----
1     São Paulo  2026-03-19  1234.5   true   00501
2     New York   2026-03-02           false  10001
3     Zürich     2026-01-31  0,25     true   10001`,
		"aligned right": `
user      city        day seconds  paid   zip
   1 São Paulo 2026-03-19  1234.5  true 00501
   2  New York 2026-03-02         false 10001
   3    Zürich 2026-01-31    0.25  true 10001`,
		"single spaces": swap(clean, "São Paulo", `"São Paulo"`, "New York", `"New York"`, ",,", " NA ", ",", " "),
	} {
		forms[name] = form{file: swap(file, "1234.5   true", "1234,5   true"), want: cleanRead}
	}
	for name, above := range map[string]string{
		"title": "Visits in March\n\n", "padded title": "Visits,,,,,\n,,,,,\n", "comments": "# Exported: 2026-04-01\n# By: us, for them\n",
		"details": "Exported,2026-04-01\nRows,3\n", "headings": "Who,Where,When,How long,,\n",
	} {
		forms[name] = form{file: above + clean, want: cleanRead, warns: "is taken for the header"}
	}
	forms["total"] = form{file: clean + "Total,,,1234.75,,\n", want: cleanRead, warns: "f:5: the last row is a total"}
	forms["code page"] = form{file: in(charmap.Windows1252, clean), options: options{Encoding: "cp1252"}, want: cleanRead}
	forms["header line"] = form{file: "\"an open quote\na,b,c,d,e,f\n" + clean, options: options{HeaderLine: "3"}, want: cleanRead}
	check(t, forms)
}

func TestLayouts(t *testing.T) {
	check(t, map[string]form{
		"NULL and the empty string": {file: "a,b\n1,\n2,\"\"\n3,\" x \"\n", want: "a INTEGER, b TEXT\n1 NULL\n2 \"\"\n3 \" x \""},
		"quotes":                    {file: "a,b\r\n\"x,\"\"y\"\"\r\n\r\nz\",5\" nail\r\n", want: "a TEXT, b TEXT\n" + `"x,\"y\"\n\nz" "5\" nail"`},
		"tabs with bare quotes":     {file: "a\tb\n\"Heat\" (1995)\t1\n", want: "a TEXT, b INTEGER\n" + `"\"Heat\" (1995)" 1`},
		"one column":                {file: "city\nNew York\nSan José\nParis\n", want: "city TEXT\n\"New York\"\n\"San José\"\n\"Paris\""},
		"only words":                {file: "a,b\nx,\ny,z\n", want: "a TEXT, b TEXT\n\"x\" NULL\n\"y\" \"z\""},
		"semicolons in cells":       {file: "a,b\n1,x;y;z\n2,x;y;z\n", want: "a INTEGER, b TEXT\n1 \"x;y;z\"\n2 \"x;y;z\""},
		"years as names":            {file: "id,2025,2026\n1,2,3\n", want: "id INTEGER, 2025 INTEGER, 2026 INTEGER\n1 2 3"},
		"years over a row of NA":    {file: "id,2025,2026\na,1,2\nb,NA,NA\nc,3,4\n", want: "id TEXT, 2025 INTEGER, 2026 INTEGER\n\"a\" 1 2\n\"b\" NULL NULL\n\"c\" 3 4"},
		"a year over a row of gaps": {file: "id,2025\na,-\nb,1\n", want: "id TEXT, 2025 INTEGER\n\"a\" NULL\n\"b\" 1"},
		"days over a row of words":  {file: "id,2026-03-01,2026-03-02\na,1,2\nb,x,y\n", want: "id TEXT, 2026-03-01 TEXT, 2026-03-02 TEXT\n\"a\" \"1\" \"2\"\n\"b\" \"x\" \"y\"", warns: "not a number"},
		"numbers that overflow": {file: " ref  date items  amount\n 1 20200101  1   10.5\n 4 20200104 99 1000.5\n",
			want: "ref INTEGER, date INTEGER, items INTEGER, amount REAL\n1 20200101 1 10.5\n4 20200104 99 1000.5"},
		"a word that overflows": {file: "id     name        os    n\n1      Al          ios   5\n123456 Bo ios 7\n",
			want: "id INTEGER, name TEXT, os TEXT, n INTEGER\n1 \"Al\" \"ios\" 5\n123456 \"Bo\" \"ios\" 7"},
		"words that overflow":   {file: "id  city   n\n1   Oslo   5\n2   Rio de Janeiro 7\n", want: "id INTEGER, city TEXT, n INTEGER\n1 \"Oslo\" 5\n2 \"Rio de Janeiro\" 7"},
		"an index with no name": {file: ",a\n0,x\n1,y\n", want: "column1 INTEGER, a TEXT\n0 \"x\"\n1 \"y\"", warns: "called column1"},
		"a hash in a name":      {file: "#,a\n1,#fff\n", want: "# INTEGER, a TEXT\n1 \"#fff\""},
		"a row named total":     {file: "a,n\nx,1\ny,2\nTotal,9\n", want: "a TEXT, n INTEGER\n\"x\" 1\n\"y\" 2\n\"Total\" 9", warns: "counts as data"},
		"Python's JSON":         {file: "# note\n" + `{"a": NaN, "b": "\"NaN", "c": -Infinity}`, want: "a BLOB, b TEXT, c BLOB\n" + `NULL "\"NaN" NULL`},
		"spaces in JSON":        {file: `{"a": "x "}`, want: "a TEXT\n\"x \"", warns: "space at its edge"},
		"nested JSON":           {file: `{"a": {"b": [1, 2]}, "c": ""}`, want: "a TEXT, c TEXT\n" + `"{\"b\":[1,2]}" ""`},
		"Shift JIS":             {file: in(japanese.ShiftJIS, "a|b\n1|ポ表\n"), options: options{Encoding: "shift_jis"}, want: "a INTEGER, b TEXT\n1 \"ポ表\""},
		"a code page for UTF-8": {file: "a\né\n", options: options{Encoding: "latin1"}, want: "a TEXT\n\"Ã©\"", warns: "looks like UTF-8"},
		"a chosen delimiter":    {file: "a,b;c\n1,2;3\n", options: options{Delimiter: "semicolon"}, want: "a,b REAL, c INTEGER\n1.2 3"},

		"an unnamed code page": {file: in(charmap.Windows1252, clean), fails: "f:2:…São Paulo…--encoding windows-1252"},
		"the wrong code page":  {file: "a\n\x81\n", options: options{Encoding: "gbk"}, fails: "f:2: the line is not in gbk"},
		"two delimiters":       {file: "a,b;c\n1,2;3\n", fails: "--delimiter semicolon or --delimiter comma"},
		"no header":            {file: "1,2\n3,4\n", fails: "f:1:…not the names…--header-line 1"},
		"a long row":           {file: "a,b\n1,2\n3,4,5\n6,7\n", fails: "f:3: the row has 3 cells, and the header has 2"},
		"a long first row":     {file: "a,b\nx,y,z\n1,2\n3,4\n", fails: "f:2: the row has 3 cells"},
		"every row long":       {file: "a,b\nx,1,2\ny,3,4\n", fails: "f:2: the row has 3 cells"},
		"a row cut short":      {file: clean[:len(clean)-12], fails: "f:4: the row has 4 cells"},
		"a word astray":        {file: "a    b\n1    2\n3  4 5  6\n7    8\n", options: options{Delimiter: "spaces"}, fails: "f:3: the row has 4 cells"},
		"an open quote":        {file: "a,b\n1,\"x\n2,y\n", fails: "f:2: a quote opens here"},
		"a name twice":         {file: "id,ID\n1,2\n", fails: `two columns are named "ID"`},
		"empty":                {file: "\n"},
		"brotli with no name":  {file: "\x1b\x9a\x01\xe0\x8d\x94\xae\x03", fails: "not text…end its name with .br"},
		"gzip cut short":       {file: gzipped(clean)[:60], fails: "ends too soon"},
		"broken JSON":          {file: "{\"a\": 1}\n{\"a\": 2,}\n", fails: "f:2: this is not JSON Lines"},
		"JSON cut short":       {file: "{\"a\": 1}\n{\"a\": 2", fails: "ends too soon"},
		"a JSON name twice":    {file: `{"a": 1, "a": 2}`, fails: `"a" twice`},
		"xls":                  {file: "\xd0\xcf\x11\xe0\xa1\xb1", fails: "xls workbook…save the table as"},
		"a picture":            {file: "\xff\xd8\xff\xe0\x00\x10JFIF\x00", fails: "not text"},
		"a bad choice":         {options: options{Dates: "dm"}, fails: "--dates cannot be…dmy"},
		"a bad code page":      {options: options{Encoding: "klingon"}, fails: "not a code page"},
	})
}

// Whatever package csv writes must read back cell for cell, however the reads fall.
func TestAnyCellsSurviveCSV(t *testing.T) {
	rng := rand.New(rand.NewPCG(8, 8))
	pieces := []string{"x", "é", ",", ";", "\t", "|", `"`, "\n", " ", "#", "---"}
	for range 200 {
		rows := [][]string{{"a", "b", "c"}}
		for range 1 + rng.IntN(6) {
			row := make([]string, 3)
			for i := range row {
				for range rng.IntN(4) {
					row[i] += pieces[rng.IntN(len(pieces))]
				}
				row[i] = "<" + row[i] + ">"
			}
			rows = append(rows, row)
		}
		var file strings.Builder
		w := csv.NewWriter(&file)
		w.Comma, w.UseCRLF = rune(",;\t|"[rng.IntN(4)]), rng.IntN(2) == 0
		pawtest.OK(t, w.WriteAll(rows))
		table, err := tabular.Read("f", iotest.OneByteReader(strings.NewReader(file.String())))
		if err != nil || table.Len() != len(rows)-1 || len(table.Names) != 3 {
			t.Fatalf("%q is not read whole: %v", file.String(), err)
		}
		for row, want := range rows[1:] {
			for i := range want {
				if got := table.Cell(row, i); got != want[i] {
					t.Fatalf("%q: got %q, want %q", file.String(), got, want[i])
				}
			}
		}
	}
}

func TestANameMayDifferInCaseAndWordBreaks(t *testing.T) {
	table := pawtest.Must(tabular.Read("f", strings.NewReader("User Id,ÉTAT,a b,a_b\n1,2,3,4\n")))
	for name, want := range map[string]int{"user_id": 0, "userId": 0, "état": 1, "a_b": 3, "ab": -1, "user": -1} {
		if got := table.Find(name); got != want {
			t.Errorf("%s is column %d, want %d", name, got, want)
		}
	}
}

func TestParts(t *testing.T) {
	two := zipped(map[string]string{"events.csv": "user,n\n1,2\n", "users.csv": "user,plan\n1,free\n"})
	check(t, map[string]form{
		"more fields later":      {file: zipped(map[string]string{"a": `{"u": 1, "k": 1}`, "b": `{"n": 2, "k": 1, "u": 2}`}), want: "u INTEGER, k INTEGER, n INTEGER\n1 1 NULL\n2 1 2"},
		"one order of dates":     {file: zipped(map[string]string{"a": "d\n01/02/2026", "b": "d\n19/02/2026"}), want: "d TEXT\n\"2026-02-01\"\n\"2026-02-19\""},
		"a fault names its part": {file: zipped(map[string]string{"a": "x\n1.5\n1.5", "b": "x\n\"2,5\""}), fails: "f:b:2:…decimal comma"},
		"two tables":             {file: two, fails: "f:users.csv:…not those of f:events.csv…--sheet"},
		"a total in each":        {file: zipped(map[string]string{"a": "k,n\nx,1\ny,2\nTotal,3", "b": "k,n\nz,4\nz,5\nTotal,9"}), want: "k TEXT, n INTEGER\n\"x\" 1\n\"y\" 2\n\"z\" 4\n\"z\" 5", warns: "f:b:4: the last row is a total"},
		"a chosen table":         {file: two, options: options{Sheet: "ev*"}, want: "user INTEGER, n INTEGER\n1 2"},
	})
}

func TestAJSONArrayMayBeOneLongLine(t *testing.T) {
	const rows = 5000
	cell := strings.Repeat(`é\"},{NaN`, 50)
	file := "[" + strings.Repeat(`{"a": {"b": 1}, "s": "`+cell+`", "n": NaN}, `, rows) + "{}]\n"
	table := pawtest.Must(tabular.Read("f", strings.NewReader(file)))
	for row := range rows {
		if table.Len() != rows+1 || table.Cell(row, 1) != swap(cell, `\`, "") {
			t.Fatalf("row %d of %d has %q", row, table.Len(), table.Cell(row, 1))
		}
	}
	_, err := tabular.Read("f", strings.NewReader(file+"]]"))
	pawtest.WantError(t, err, "f:2:")
}

func TestAFieldMayBeNested(t *testing.T) {
	table := pawtest.Must(tabular.Read("f", strings.NewReader(`{"p": {"$id": 1.10, "a": {"b.c": "x"}}, "s": "{\"id\": \"007\"}"}`+"\n"+`{"p": 5}`)))
	for name, want := range map[string]string{"p.$id": "1.10", "P.a.b.c": "x", "s.id": "007"} {
		if f := pawtest.Must(table.Field(name, "--flag")); f.ID(0) != want || f.ID(1) != "" {
			t.Errorf("%s: got %q and %q", name, f.ID(0), f.ID(1))
		}
	}
	_, err := table.Field("p.id", "--flag")
	pawtest.WantError(t, err, `no column "p.id" for --flag`, `did you mean "p.$id"`)
}
