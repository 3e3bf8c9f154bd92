package tabular_test

import (
	"encoding/binary"
	"fmt"
	"io"
	"maps"
	"math/rand/v2"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/klauspost/compress/zstd"
	"github.com/parquet-go/parquet-go"

	"github.com/pawpaw-fa/pawpaw/internal/dryrun/tabular"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
)

// allocated returns all the bytes that f allocates, which bounds the most that it holds.
func allocated(f func()) uint64 {
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	f()
	runtime.ReadMemStats(&after)
	return after.TotalAlloc - before.TotalAlloc
}

func parquetFooter(footer string) string {
	return "PAR1\x15" + footer + string(binary.LittleEndian.AppendUint32(nil, uint32(len(footer)))) + "PAR1"
}

func TestABombIsRefusedInLittleMemory(t *testing.T) {
	if testing.Short() {
		t.Skip("it reads many megabytes")
	}
	const limit, over = 1 << 20, "more than the limit of 1.0 MiB"
	// Members of a gzip file add up, so each of these unpacks to 256 MiB.
	bomb := func(head, piece string) string {
		return gzipped(head) + strings.Repeat(gzipped(strings.Repeat(piece, 1<<20/len(piece))), 256)
	}
	type wide struct {
		Text string `parquet:",dict"`
	}
	type long struct{ Flag *bool }
	large := make([]wide, 200)
	for i := range large {
		large[i].Text = strings.Repeat("x", 100_000)
	}
	shared := workbookParts("", "S", "<row>"+strings.Repeat(`<c t="s"><v>0</v></c>`, 500)+"</row>")
	shared["xl/sharedStrings.xml"] = "<sst><si><t>" + large[0].Text + "</t></si></sst>"
	for name, c := range map[string]struct{ file, cause string }{
		"gzip of rows":                 {bomb("a,b\n", "1,2\n"), over},
		"gzip of empty lines":          {bomb("a,b\n", "\n"), over},
		"gzip of JSON":                 {bomb(`{"a": 1}`+"\n", "{}\n"), over},
		"gzip of a database":           {bomb("SQLite format 3\x00", "\x00"), over},
		"gzip in gzip":                 {gzipped(gzipped(gzipped(clean))), "packed more than twice"},
		"a large sheet":                {workbook("", "S", strings.Repeat(" ", 2*limit)), over},
		"a far cell":                   {workbook("", "S", `<row><c r="ZZZZZZZZZZZZZZZZ1"><v>1</v></c></row>`), "damaged"},
		"a dictionary":                 {parquetFile(large, parquet.Compression(&parquet.Snappy)), over},
		"rows of NULL":                 {parquetFile(make([]long, 150_000)), over},
		"a zip of bombs":               {zipped(map[string]string{"a": bomb("a\n", "1\n")[:20_000], "b": clean}), over},
		"zstd":                         {string(pawtest.Must(zstd.NewWriter(nil)).EncodeAll([]byte("a\n"+strings.Repeat("1\n", 2*limit)), nil)), over},
		"a row of shared text":         {zipped(shared), "the row is longer"},
		"a deep sheet":                 {workbook("", "S", strings.Repeat("<a>", 200_000)), "damaged"},
		"a sheet that hides its depth": {workbook("", "S", strings.Repeat(`<a b="/>"><!-- </a> --></sheetData>`, 20_000)), "damaged"},
		"a cell of escapes":            {workbook("", "S", "<row>"+textCells(strings.Repeat("_x0041_", 100_000))+"</row>"), over},
		"a long run":                   {strings.Replace(parquetFile(make([]long, 1<<13), parquet.DataPageVersion(1)), "\x04\x00\x00\x00\x80\x80\x01\x00", "\x04\x00\x00\x00\xfe\xff\xff\x7f", 1), "damaged"},
		"a deep footer":                {parquetFooter(strings.Repeat("\x1c", 500_000)), "damaged"},
		"a long list":                  {parquetFooter("\x29\xfc\xff\xff\xff\xff\x07"), over},
		"a default value": {database(t, `CREATE TABLE t (a); WITH RECURSIVE n(x) AS (SELECT 1 UNION ALL SELECT x + 1 FROM n LIMIT 20000) INSERT INTO t SELECT x FROM n;
			ALTER TABLE t ADD b DEFAULT '`+strings.Repeat("x", 100_000)+"'"), over},
	} {
		t.Run(name, func(t *testing.T) {
			var err error
			used := allocated(func() { _, err = options{MaxBytes: limit}.Read("f", strings.NewReader(c.file)) })
			if pawtest.WantError(t, err, c.cause); used > 64*limit {
				t.Errorf("it took %d bytes", used)
			}
		})
	}
}

// endless repeats a text.
type endless string

func (e endless) Read(p []byte) (n int, _ error) {
	for n+len(e) <= len(p) || n == 0 {
		n += copy(p[n:], e)
	}
	return n, nil
}

func TestLimitsHoldByDefault(t *testing.T) {
	if testing.Short() {
		t.Skip("it reads many megabytes")
	}
	var names, fields []string
	for i := range tabular.MaxColumns + 1 {
		names, fields = append(names, fmt.Sprint("c", i)), append(fields, fmt.Sprintf(`"c%d": 1`, i))
	}
	then := func(head string, rest endless) io.Reader { return io.MultiReader(strings.NewReader(head), rest) }
	for name, c := range map[string]struct {
		file  io.Reader
		cause string
	}{
		"an endless line":             {then("a,b\n", "x"), "f:2: the row is longer than the limit of 1.0 MiB"},
		"an endless quote":            {then("a,b\n1,\"", "xxxxxxx\n"), "f:2: the row is longer"},
		"an endless object":           {then(`{"a": [`, "1234567,\n"), "the row is longer"},
		"an endless line of objects":  {then("a,b\n", "{},"), "f:2: the row is longer"},
		"an endless object on a line": {then(`[{"a": [`, "{},"), "f:1: the row is longer"},
		"deep JSON":                   {strings.NewReader(`{"a": ` + strings.Repeat("[", 20_000)), "depth"},
		"columns":                     {strings.NewReader(strings.Join(names, ",")), "more than 2000 columns"},
		"JSON fields":                 {strings.NewReader("{" + strings.Join(fields, ",") + "}"), "more than 2000 columns"},
		"growth":                      {strings.NewReader(gzipped("a\n") + strings.Repeat(gzipped(strings.Repeat("x", 1<<19)+"\n"), 100)), "more than 200 times its size"},
	} {
		t.Run(name, func(t *testing.T) {
			_, err := tabular.Read("f", c.file)
			pawtest.WantError(t, err, c.cause)
		})
	}
	if table, err := tabular.Read("f", strings.NewReader(strings.Join(names[1:], ","))); err != nil || len(table.Names) != tabular.MaxColumns {
		t.Errorf("a file at the limit of columns is not read: %v", err)
	}
}

// readAll takes a file through every step. It must not panic, and an error must name the file.
func readAll(t *testing.T, file string) {
	table, err := options{MaxBytes: 1 << 20}.Read("f", strings.NewReader(file))
	if err == nil {
		if _, _, err = describe(table); err == nil && table.Len() > 0 && len(table.Names) > 0 {
			_, _, err = timesOf(table, table.Names[0])
		}
	}
	if err != nil && !strings.HasPrefix(err.Error(), "f:") {
		t.Errorf("%q: %v", file, err)
	}
}

func samples() []string {
	return []string{clean, swap(clean, ",", "  "), cleanJSON, cleanParquet(parquet.DataPageVersion(1)), cleanParquet(parquet.Compression(&parquet.Snappy)),
		cleanParquet(parquet.Compression(&parquet.Lz4Raw)), nestedParquet()}
}

func TestDamageGivesAnErrorOrATable(t *testing.T) {
	rng := rand.New(rand.NewPCG(5, 6))
	for _, sample := range samples() {
		for range 300 {
			damaged := []byte(sample)
			for range 1 + rng.IntN(3) {
				damaged[rng.IntN(len(damaged))] = []byte{byte(rng.Uint32()), 0xff, 0, '"', ' '}[rng.IntN(5)]
			}
			readAll(t, string(damaged))
		}
	}
}

// Damage to the archive would stop at its checksums, so this is to the parts.
func TestDamagedPartsGiveAnErrorOrATable(t *testing.T) {
	rng := rand.New(rand.NewPCG(7, 8))
	for _, name := range slices.Sorted(maps.Keys(workbookParts("", "S", cleanSheet))) {
		for range 20 {
			parts := workbookParts("", "S", cleanSheet)
			damaged := []byte(parts[name])
			damaged[rng.IntN(len(damaged))] = `<>/"!?&:9 `[rng.IntN(10)]
			parts[name] = string(damaged)
			readAll(t, zipped(parts))
		}
	}
}

func FuzzRead(f *testing.F) {
	for _, sample := range append(samples(), "{}", workbook("", "S", cleanSheet), database(f, "PRAGMA page_size = 512;"+cleanSQL)) {
		f.Add(sample)
	}
	f.Fuzz(readAll)
}
