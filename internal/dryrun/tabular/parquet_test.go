package tabular_test

import (
	"bytes"
	"fmt"
	"math"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/parquet-go/parquet-go"
	"github.com/parquet-go/parquet-go/compress"
	"github.com/parquet-go/parquet-go/deprecated"
	"github.com/parquet-go/parquet-go/format"

	"github.com/pawpaw-fa/pawpaw/internal/dryrun/tabular"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
)

func parquetFile[T any](rows []T, options ...parquet.WriterOption) string {
	var b bytes.Buffer
	pawtest.Must(0, parquet.Write(&b, rows, options...))
	return b.String()
}

func cleanParquet(options ...parquet.WriterOption) string {
	type visit struct {
		User    int64    `parquet:"user,delta"`
		City    string   `parquet:"city,dict"`
		Day     int32    `parquet:"day,date"`
		Seconds *float64 `parquet:"seconds"`
		Paid    bool     `parquet:"paid"`
		Zip     string   `parquet:"zip,delta"`
	}
	return parquetFile([]visit{
		{1, "São Paulo", 20531, new(1234.5), true, "00501"}, {2, "New York", 20514, nil, false, "10001"}, {3, "Zürich", 20484, new(0.25), true, "10001"},
	}, options...)
}

type halfFloat struct{ parquet.Type }

func (halfFloat) LogicalType() *format.LogicalType {
	return &format.LogicalType{Value: &format.Float16Type{}}
}

// halvesParquet has 1.5, -2, the largest finite value and infinity.
func halvesParquet() string {
	type row struct{ X [2]byte }
	schema := parquet.NewSchema("row", parquet.Group{"X": parquet.Leaf(halfFloat{parquet.FixedLenByteArrayType(2)})})
	return parquetFile([]row{{[2]byte{0, 0x3e}}, {[2]byte{0, 0xc0}}, {[2]byte{0xff, 0x7b}}, {[2]byte{0, 0x7c}}}, schema)
}

func TestParquet(t *testing.T) {
	type place struct{ City *string }
	type kinds struct {
		Big    uint64
		Price  int64     `parquet:",decimal(2:10)"`
		Wide   [9]byte   `parquet:",decimal(1:20)"`
		At     time.Time `parquet:",timestamp(microsecond)"`
		Spark  deprecated.Int96
		ID     [16]byte `parquet:",uuid"`
		Single float32
		NaN    float64
		Place  *place
		Tags   []string
	}
	row := kinds{
		Big: math.MaxUint64, Price: -1250, Wide: [9]byte{255, 255, 255, 255, 255, 255, 255, 255, 241}, At: time.UnixMilli(1773878400500),
		Spark: deprecated.Int96{1e9, 0, 2461119}, ID: [16]byte{15: 1}, Single: 0.1, NaN: math.NaN(), Place: &place{new("Lagos")}, Tags: []string{"a", "b"},
	}
	forms := map[string]form{
		"types": {file: parquetFile([]kinds{row}),
			want: "big TEXT, price REAL, wide REAL, at TEXT, spark TEXT, id TEXT, single REAL, nan BLOB, place.city TEXT, tags TEXT\n" +
				`"18446744073709551615" -12.5 -1.5 "2026-03-19 00:00:00.5Z" "2026-03-19 00:00:01Z" "00000000-0000-0000-0000-000000000001" 0.1 NULL "Lagos" "[\"a\",\"b\"]"`},
		"half floats": {file: halvesParquet(), want: "x REAL\n1.5\n-2\n65504\nNULL"},
		"cut short":   {file: cleanParquet()[:300], fails: "cut short"},
	}
	for _, codec := range []compress.Codec{&parquet.Uncompressed, &parquet.Snappy, &parquet.Gzip, &parquet.Brotli, &parquet.Zstd, &parquet.Lz4Raw} {
		for _, version := range []int{1, 2} {
			forms[fmt.Sprint(codec, version)] = form{file: cleanParquet(parquet.Compression(codec), parquet.DataPageVersion(version)), want: cleanRead}
		}
	}
	check(t, forms)
}

// The library writes each encoding over many pages and row groups, and the values must come back.
func TestParquetEncodings(t *testing.T) {
	type row struct {
		Plain   *int64
		Delta   int64  `parquet:",delta"`
		Delta32 int32  `parquet:",delta"`
		Dict    string `parquet:",dict,optional"`
		Prefix  string `parquet:",delta"`
		Length  string
		Split   float64 `parquet:",split"`
		Flag    bool
	}
	rng, rows := rand.New(rand.NewPCG(3, 4)), make([]row, 3000)
	for i := range rows {
		r := row{nil, int64(rng.Uint64()) >> (i / 50), int32(rng.Uint32()), strings.Repeat("d", rng.IntN(1+i/100)),
			fmt.Sprint("p", i), fmt.Sprint("l", rng.Int()), float64(i) + 0.5, rng.IntN(3) == 0}
		if rows[i] = r; i%500 > 100 && rng.IntN(4) > 0 {
			rows[i].Plain = new(rng.Int64())
		}
	}
	for _, version := range []int{1, 2} {
		file := parquetFile(rows, parquet.DataPageVersion(version), parquet.PageBufferSize(2000), parquet.MaxRowsPerRowGroup(1100))
		table := pawtest.Must(tabular.Read("f", strings.NewReader(file)))
		for i, r := range rows {
			plain := ""
			if r.Plain != nil {
				plain = fmt.Sprint(*r.Plain)
			}
			want := []string{plain, fmt.Sprint(r.Delta), fmt.Sprint(r.Delta32), r.Dict, r.Prefix, r.Length, fmt.Sprint(r.Split), fmt.Sprint(r.Flag)}
			for j := range want {
				if got := table.Cell(i, j); got != want[j] {
					t.Fatalf("version %d, row %d, %s: got %q, want %q", version, i, table.Names[j], got, want[j])
				}
			}
		}
	}
}

func nestedParquet() string {
	type param struct {
		Key   string
		Value struct{ Int *int64 }
	}
	type row struct {
		Params []param   `parquet:",list"`
		Grid   [][]int32 `parquet:",list"`
		Counts map[int32]bool
		Place  *struct {
			Tags []string `parquet:",list"`
		}
	}
	rows := []row{{Params: []param{{Key: "a\"\n"}, {Key: "b"}}, Grid: [][]int32{{1, 2}, {}, {3}}, Counts: map[int32]bool{7: true}}, {}}
	rows[0].Params[0].Value.Int = new(int64(5))
	return parquetFile(rows, parquet.KeyValueMetadata("note", "?"))
}

func TestParquetListsAndMapsAreJSON(t *testing.T) {
	// The format allows a key with no value, and the library does not.
	file := nestedParquet()
	bare := strings.Replace(file, "note\x18\x01?", "note\x28\x01?", 1)
	if bare == file {
		t.Fatal("the key is not there")
	}
	table := pawtest.Must(tabular.Read("f", strings.NewReader(bare)))
	for name, want := range map[string][2]string{
		"params": {`[{"Key":"a\"\n","Value":{"Int":5}},{"Key":"b","Value":{"Int":null}}]`, "[]"},
		"grid":   {"[[1,2],[],[3]]", "[]"}, "counts": {`{"7":true}`, "{}"}, "place.tags": {"", ""},
	} {
		if at := table.Find(name); table.Cell(0, at) != want[0] || table.Cell(1, at) != want[1] {
			t.Errorf("%s: got %s and %s", name, table.Cell(0, at), table.Cell(1, at))
		}
	}
}

func TestAVeryRegularParquetFileIsNoBomb(t *testing.T) {
	type row struct {
		User, N int64     `parquet:",delta"`
		At, End time.Time `parquet:",delta,timestamp(microsecond)"`
		App     string    `parquet:",dict"`
	}
	rows := make([]row, 200_000)
	for i := range rows {
		at := time.UnixMicro(1773878400_000001 + int64(i)*1e6)
		rows[i] = row{int64(i), 1, at, at, "com.example.an.app.with.a.long.name"}
	}
	file := parquetFile(rows, parquet.Compression(&parquet.Zstd), parquet.PageBufferSize(8<<20))
	if table, err := tabular.Read("f", strings.NewReader(file)); err != nil || table.Len() != len(rows) || len(file) > 10_000 {
		t.Errorf("a file of %d bytes gives %v", len(file), err)
	}
}

func TestAFloatIsTheSameIDAsItsIntegerInAnyPart(t *testing.T) {
	file := zipped(map[string]string{"a": parquetFile([]struct{ User float64 }{{7}}), "b": parquetFile([]struct{ User int32 }{{7}, {-7}})})
	ids := pawtest.Must(pawtest.Must(tabular.Read("f", strings.NewReader(file))).Field("user", ""))
	if ids.ID(0) != "7" || ids.ID(1) != "7" || ids.ID(2) != "-7" {
		t.Errorf("got %q, %q and %q", ids.ID(0), ids.ID(1), ids.ID(2))
	}
}
