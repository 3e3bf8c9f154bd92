package audit

import (
	"math"
	"slices"
	"strings"
	"testing"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/metric"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/result"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
	planv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/plan/v1"
)

// unnoised returns a release without the enclave's noise, which a decoder still takes to be there. So it is the same each time.
func (r *run) unnoised() *planv1.Histogram {
	return r.release(plan.Noise{Blocks: make([]plan.BlockNoise, len(r.Plan.Shape.GetBlocks())), Mechanism: r.Plan.Mechanism(), Threshold: r.Plan.Noise(true).Threshold})
}

// read returns that release as an analyst gets it.
func (r *run) read(view metric.View) (*analystv1.Result, error) {
	reader, err := result.NewReader(r.Codec, view, false, "")
	if err != nil {
		return nil, err
	}
	if err := reader.Add(r.Codec, r.unnoised()); err != nil {
		return nil, err
	}
	return reader.Result()
}

func TestABaseIsSpeltAsTheResultSpellsIt(t *testing.T) {
	bases := map[string]value.Value{
		"7": value.Int(7), "7.0": value.Int(7), `"7"`: value.Text("7"), "07": value.Text("07"), "0.5": value.Real(0.5),
		"NULL": {}, `"NULL"`: value.Text("NULL"), "": value.Text(""), `""`: value.Text(""), `" a"`: value.Text(" a"),
		"a=b": value.Text("a=b"), `a\x1b`: value.Text("a\x1b"), `say "hi"`: value.Text(`say "hi"`), "x'ff'": value.Blob([]byte{0xff}),
	}
	var devices []device
	for _, key := range bases {
		devices = append(devices, device{{key, value.Int(1)}})
	}
	r := collect(compile("dimensionCols: [k], metricCols: {mean: [x]}, bounds: {x: [0, 1]}", noDP), devices, seeded(1))
	for spelt, want := range bases {
		rows := slices.DeleteFunc(pawtest.Must(r.read(metric.View{Compare: "k", Base: spelt})).GetRows(), func(row *analystv1.Row) bool { return !row.GetBase() })
		if len(rows) != 1 || value.FromProto(rows[0].GetKey()[0]) != want {
			t.Errorf("%s chose %v", spelt, rows)
		}
	}
}

func TestALooseComparisonSaysWhatToAdd(t *testing.T) {
	const bounded = ", bounds: {x: [0, 9], y: [0, 9]}"
	for _, c := range []struct{ body, privacy, want string }{
		{"metricCols: {mean: [x, y], variance: [x, y], ratio: {r: [x, y]}}" + bounded, epsilonOne, ""},
		{"metricCols: {mean: [x, y]}" + bounded, "localDP: {epsilon: 5}", ""},
		{"metricCols: {mean: [x], sum: [y]}, bounds: {x: [0, 1], y: [0, 9]}", epsilonOne, ""},
		{"metricCols: {mean: [x], sum: [y]}" + bounded, epsilonOne, "add `variance: [x]` under metricCols"},
		{"metricCols: {mean: [x], sum: [y]}" + bounded, "distributedDP: {epsilon: 1, minReports: 100}", "use centralDP and add `variance: [x]`"},
		{"metricCols: {ratio: {r: [x, y]}}, bounds: {x: [0, 9]}", noDP, "add `variance: [x, y]` under metricCols with `bounds` for `y`"},
		{"metricCols: {mean: [x], variance: [x, y]}, maxRowsPerKey: 2" + bounded, epsilonOne, "aggregate to one row"},
		{"metricCols: {mean: [x], variance: [x, y]}, maxKeysPerDevice: 2" + bounded, epsilonOne, "`maxKeysPerDevice: 1`"},
	} {
		devices := fleet(1000, func(i int) []value.Value { return row(float64(i%2), float64(i%7), 4) })
		r := collect(compile("dimensionCols: [k], domain: {k: [0, 1]}, "+c.body, c.privacy), devices, seeded(1))
		var advice string
		for _, w := range pawtest.Must(r.read(metric.View{Compare: "k", Base: "0"})).GetWarnings() {
			advice += w.GetAdvice()
		}
		if !strings.Contains(advice, c.want) || c.want == "" && advice != "" {
			t.Errorf("%s under %s: got %q, want %q", c.body, c.privacy, advice, c.want)
		}
	}
}

// Key 0 has the largest mean but two devices, and key 3 has only NULL.
func TestWhatLacksDataSortsLastAndSpoilsItsDifference(t *testing.T) {
	devices := fleet(602, func(i int) []value.Value {
		return [][]value.Value{row(1, 2), row(2, 5), row(3, math.NaN()), row(0, 9)}[i/200]
	})
	r := collect(compile("dimensionCols: [k], domain: {k: [0, 1, 2, 3]}, metricCols: {mean: [x]}, bounds: {x: [0, 9]}", epsilonOne), devices, seeded(1))
	for reverse, want := range map[bool][]int64{false: {2, 1, 0, 3}, true: {1, 2, 3, 0}} {
		var got []int64
		for i, row := range pawtest.Must(r.read(metric.View{Sort: "MEAN_x", Reverse: reverse, Compare: "k", Base: "1"})).GetRows() {
			if got = append(got, row.GetKey()[0].GetInteger()); row.GetNotEnoughData() != (i >= 2) || row.GetEstimates()[2].GetNotEnoughData() != (i >= 2) {
				t.Errorf("row %d is %v", i, row)
			}
		}
		if !slices.Equal(got, want) {
			t.Errorf("got the order %v, want %v", got, want)
		}
	}
}

func TestSubtotalsWarnOfWhatTheyCountTwiceOrLack(t *testing.T) {
	devices := slices.Repeat([]device{{row(0), row(1)}}, 200)
	for body, want := range map[string]string{
		"domain: {k: [0, 1]}":                      "",
		"domain: {k: [0, 1]}, maxKeysPerDevice: 2": "`devices` can count a device twice or more: once for each `k`",
		"maxKeysPerDevice: 1":                      "keys that the threshold withheld are missing",
	} {
		warnings := pawtest.Must(collect(compile("dimensionCols: [k], "+body, epsilonOne), devices, seeded(1)).read(overK)).GetWarnings()
		if len(warnings) != min(len(want), 1) || want != "" && !strings.HasPrefix(warnings[0].GetMessage(), want) {
			t.Errorf("%s: got %v", body, warnings)
		}
	}
}
