package render_test

import (
	"bytes"
	"encoding/json"
	"fmt"
	"math"
	"strings"
	"testing"

	"github.com/parquet-go/parquet-go"

	"github.com/pawpaw-fa/pawpaw/internal/present/render"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
	recipev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/recipe/v1"
)

// scant has a row with enough data, and one without, whose ratio has an infinite interval.
func scant() *analystv1.Result {
	key := func(text string) []*recipev1.Value { return []*recipev1.Value{value.Text(text).Proto()} }
	return &analystv1.Result{
		Guarantee: &analystv1.Guarantee{Epsilon: 1}, Dimensions: []string{"k"}, Estimates: []string{"n", "r"},
		Rows: []*analystv1.Row{
			{Key: key("a"), Estimates: []*analystv1.Estimate{{Value: 90, Low: 85, High: 95}, {Value: 2, Low: 1, High: 3}}},
			{Key: key("b"), NotEnoughData: true, Estimates: []*analystv1.Estimate{
				{Value: 1, Low: -4, High: 6, NotEnoughData: true}, {Value: 7, Low: math.Inf(-1), High: math.Inf(1), NotEnoughData: true},
			}},
		},
	}
}

func TestATableSaysWhereThereIsNotEnoughData(t *testing.T) {
	var out bytes.Buffer
	r := render.NewResult(scant())
	pawtest.OK(t, r.ForReading().WriteText(&out))
	const want = "k                n  n_low  n_high  r  r_low  r_high\n" +
		"a               90     85      95  2      1       3\n" +
		"b  not enough data\n"
	if out.String() != want {
		t.Errorf("got\n%s", &out)
	}
	if r.WriteNotes(&out); !strings.Contains(out.String(), "not enough data: 1 of 2 rows") {
		t.Errorf("got\n%s", &out)
	}
}

func TestExportsKeepEveryNumberAndFlagTheRow(t *testing.T) {
	var csv, document, file bytes.Buffer
	r := render.NewResult(scant())
	pawtest.OK(t, r.Rows.WriteCSV(&csv))
	if csv.String() != "k,n,n_low,n_high,r,r_low,r_high,not_enough_data\na,90,85,95,2,1,3,0\nb,1,-4,6,7,-Inf,Inf,1\n" {
		t.Errorf("got\n%s", &csv)
	}

	pawtest.OK(t, render.WriteJSON(&document, r))
	var parsed struct{ Rows []map[string]json.RawMessage }
	pawtest.OK(t, json.Unmarshal(document.Bytes(), &parsed))
	if b := parsed.Rows[1]; fmt.Sprintf("%s %s %s %s", b["r"], b["r_low"], b["r_high"], b["not_enough_data"]) != "7 null null 1" {
		t.Errorf("got\n%s", &document)
	}

	pawtest.OK(t, r.WriteParquet(&file))
	rows := make([]parquet.Row, 2)
	_, _ = parquet.NewReader(bytes.NewReader(file.Bytes())).ReadRows(rows) // it ends with io.EOF
	if got := fmt.Sprint(rows[1]); got != "[b 1 -4 6 7 -Inf +Inf 1]" {
		t.Errorf("got %s", got)
	}
}

func TestTheFlagTakesNoOtherColumnsPlace(t *testing.T) {
	r := scant()
	r.Dimensions[0] = "Not_Enough_Data"
	if got := render.NewResult(r).Columns; got[0] != "Not_Enough_Data" || got[7] != "not_enough_data_" {
		t.Errorf("got %v", got)
	}
	r.Rows = r.Rows[:1]
	if got := render.NewResult(r).Columns; len(got) != 7 {
		t.Errorf("with enough data in every row, got %v", got)
	}
}

func TestAnInfiniteIntervalIsSpeltOut(t *testing.T) {
	alert := &analystv1.AlertStatus{Worst: &analystv1.Row{Estimates: []*analystv1.Estimate{{Value: 0.25, Low: math.Inf(-1), High: math.Inf(1)}}}}
	if got := render.Evidence(alert); got != "0.25000 (-Inf to Inf)" {
		t.Errorf("got %q", got)
	}
}

func TestOnlyNegligibleRoundingIsTidiedAway(t *testing.T) {
	for _, c := range []struct {
		value, reach, epsilon float64
		want                  string
	}{
		{1999, 0.005, 0, "1999 1999"}, {1.0 / 3, 5e-7, 0, "0.333333 0.333333"}, {12.3456, 5e-4, 0, "12.346 12.346"}, {0, 5e-7, 0, "0 0"},
		{2000, 5, 0, "2000 2005"}, {1e9, 50, 0, "1e+09 1.00000005e+09"}, {0, 0.5, 0, "0 0.5"}, {4, 1.0 / 4096, 1, "4 4.000244140625"},
	} {
		e := render.Tidy(&analystv1.Estimate{Value: c.value, Low: c.value - c.reach, High: c.value + c.reach}, &analystv1.Guarantee{Epsilon: c.epsilon})
		if got := fmt.Sprint(e.GetValue(), e.GetHigh()); got != c.want {
			t.Errorf("%+v: got %s", c, got)
		}
	}
}

func TestAnAlertsEvidenceSaysWhenItIsMostlyNoise(t *testing.T) {
	for flagged, want := range map[bool]string{false: "1 (-4 to 6)", true: "1 (-4 to 6), not enough data"} {
		worst := &analystv1.Row{Estimates: []*analystv1.Estimate{{Value: 1, Low: -4, High: 6, NotEnoughData: flagged}}}
		if got := render.Evidence(&analystv1.AlertStatus{Worst: worst}); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}
