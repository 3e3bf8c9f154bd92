package render_test

import (
	"bytes"
	"encoding/csv"
	"encoding/json"
	"fmt"
	"math"
	"strings"
	"testing"
	"time"

	"github.com/parquet-go/parquet-go"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/pawpaw-fa/pawpaw/internal/present/render"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
)

func hostile() *render.Table {
	t := &render.Table{Columns: []string{"key", "n"}, Keys: 1}
	t.Add(value.Text("=1+1"), value.Real(-2.123456789))
	t.Add(value.Text("\x1b[2J\u202e"), value.Int(3))
	t.Add(value.Text(`a,"b"`), value.Value{})
	t.Add(value.Text(""), value.Int(4))
	t.Add(value.Value{}, value.Int(5))
	t.Add(value.Text("東京"), value.Int(6))
	return t
}

func TestTextIsAlignedAndInert(t *testing.T) {
	var out strings.Builder
	pawtest.OK(t, hostile().WriteText(&out))
	const want = `key                   n
=1+1           -2.12346
\x1b[2J\u202e         3
a,"b"              NULL
                      4
NULL                  5
東京                  6
`
	if out.String() != want {
		t.Errorf("got\n%s", out.String())
	}
}

func TestCSVKeepsTextAsText(t *testing.T) {
	var out strings.Builder
	pawtest.OK(t, hostile().WriteCSV(&out))
	if want := "key,n\n'=1+1,-2.123456789\n\x1b[2J\u202e,3\n\"a,\"\"b\"\"\",\n\"\",4\n,5\n東京,6\n"; out.String() != want {
		t.Errorf("got %q", out.String())
	}
}

func TestJSONTellsNullFromEmpty(t *testing.T) {
	var rows []struct {
		Key *string
		N   *float64
	}
	pawtest.OK(t, json.Unmarshal(pawtest.Must(json.Marshal(hostile())), &rows))
	if *rows[0].Key != "=1+1" || *rows[0].N != -2.123456789 || rows[2].N != nil || *rows[3].Key != "" || rows[4].Key != nil {
		t.Errorf("got %+v", rows)
	}
}

func TestHiddenFormulasAndControls(t *testing.T) {
	table := &render.Table{Columns: []string{"@name"}}
	for _, text := range []string{" =1", "\u00a0+1", "\ufeff-1", "\x00@a", "＝1", "\ta", "\r=1"} {
		table.Add(value.Text(text))
	}
	var out strings.Builder
	pawtest.OK(t, table.WriteCSV(&out))
	for _, row := range pawtest.Must(csv.NewReader(strings.NewReader(out.String())).ReadAll()) {
		if row[0][0] != '\'' {
			t.Errorf("%q has no apostrophe", row[0])
		}
	}

	const controls = "\x1b\x7f\u009b\u202e"
	table.Rows = [][]value.Value{{value.Text(controls)}}
	out.Reset()
	pawtest.OK(t, table.Inert().WriteCSV(&out))
	encoded := pawtest.Must(json.Marshal(table))
	var rows []map[string]string
	if pawtest.OK(t, json.Unmarshal(encoded, &rows)); strings.ContainsAny(out.String()+string(encoded), controls) || rows[0]["@name"] != controls {
		t.Errorf("got %q and %q", out.String(), encoded)
	}
}

func TestEstimatesAreRoundedToTheirNoise(t *testing.T) {
	for want, e := range map[string]*analystv1.Estimate{
		"1,234,568 1,234,548 to 1,234,588": {Value: 1234567.8, Low: 1234547.8, High: 1234587.8},
		"0.912 0.897 to 0.927":             {Value: 0.91234, Low: 0.89734, High: 0.92734},
		"0.0 -1.5 to 1.5":                  {Value: -0.01, Low: -1.51, High: 1.49},
		"-123 -128 to -118":                {Value: -123, Low: -128.1, High: -117.9},
		"3 ":                               {Value: 3, Low: 3, High: 3},
		"3.3333 ":                          {Value: 10.0 / 3, Low: 10.0 / 3, High: 10.0 / 3},
		"9,007,199,254,740,993 ":           {Value: 1 << 53, Exact: "9007199254740993"},
		"NULL ":                            {Value: math.NaN(), Low: math.NaN(), High: math.NaN()},
	} {
		if text, interval := render.Estimate(e, render.Decimals(e)); text+" "+interval != want {
			t.Errorf("got %q and %q, want %q", text, interval, want)
		}
	}
}

func TestParquetKeepsOrderTypesAndNulls(t *testing.T) {
	noon := pawtest.NewClock().Now()
	r := render.Result{Query: "q", Platform: "simulated", Windows: []render.Window{{Start: noon}}, Columns: []string{"window_start", "z", "mixed", "a.b", "sum", "mean"}}
	r.Rows = &render.Table{Columns: r.Columns, Keys: 4}
	start := value.Text("2026-03-04T12:00:00Z")
	r.Rows.Add(start, value.Int(7), value.Int(7), value.Blob([]byte{0xff}), value.Int(1<<62+1), value.Real(2))
	r.Rows.Add(start, value.Value{}, value.Text(""), value.Value{}, value.Real(5), value.Value{})
	var out bytes.Buffer
	pawtest.OK(t, r.WriteParquet(&out))

	file := pawtest.Must(parquet.OpenFile(bytes.NewReader(out.Bytes()), int64(out.Len())))
	var got string
	for _, field := range file.Schema().Fields() {
		got += fmt.Sprint(field.Name(), ":", field.Type().Kind(), " ")
	}
	rows := make([]parquet.Row, 2)
	n, _ := parquet.NewReader(file).ReadRows(rows) // it ends with io.EOF
	got += fmt.Sprintf("%v", rows[:n])
	const want = "window_start:INT64 z:INT64 mixed:BYTE_ARRAY a.b:BYTE_ARRAY sum:INT64 mean:DOUBLE " +
		"[[1772625600000 7 7 \xff 4611686018427387905 2] [1772625600000 <null>  <null> 5 <null>]]"
	if about, _ := file.Lookup("pawpaw"); got != want || !strings.Contains(about, `"platform":"simulated"`) || strings.Contains(about, "rows") {
		t.Errorf("got %q, with %s", got, about)
	}
}

func TestAResultNamesItsNoiseByWindow(t *testing.T) {
	r := &analystv1.Result{Query: "q", Guarantee: &analystv1.Guarantee{Model: "centralDP", Epsilon: 1, Threshold: 20, Mechanism: "staircase+laplace"}}
	add := func(mechanism string, threshold int64) {
		start := timestamppb.New(time.Date(2026, 3, 1+len(r.Releases), 0, 0, 0, 0, time.UTC))
		r.Releases = append(r.Releases, &analystv1.Release{WindowStart: start, Mechanism: mechanism, Threshold: threshold})
	}
	want := func(parts ...string) {
		t.Helper()
		var out strings.Builder
		render.NewResult(r).WriteNotes(&out)
		out.Write(pawtest.Must(json.Marshal(render.NewResult(r))))
		for _, part := range parts {
			if !strings.Contains(out.String(), part) {
				t.Errorf("there is no %q in\n%s", part, out.String())
			}
		}
	}
	add("staircase+laplace", 20)
	want("noise: staircase and Laplace\n", "is withheld\n", `"mechanism":"staircase+laplace"`)
	r.Releases = nil
	add("gaussian", 32)
	add("staircase+laplace", 32)
	add("staircase+laplace", 20)
	want("noise: Gaussian from 2026-03-01, then staircase and Laplace from 2026-03-02\n",
		"by window, 32 from 2026-03-01, then 20 from 2026-03-03\n", `"mechanism":"gaussian","threshold":32`)
}
