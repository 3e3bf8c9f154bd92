package audit

import (
	"errors"
	"os"
	"strings"
	"testing"

	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	"github.com/pawpaw-fa/pawpaw/query"
)

var models = []struct{ name, settings string }{
	{"centralDP", "epsilon: 1"}, {"localDP", "epsilon: 1"}, {"sampleAndThreshold", "epsilon: 1"},
	{"distributedDP", "epsilon: 1, minReports: 100"}, {"noDP", ""},
}

const declaredAndBounded = "dimensionCols: [k], domain: {k: [a, b]}, bounds: {x: [0, 1]}, "

// features are the rows of the manual's table.
var features = []struct{ name, body, schedule string }{
	{"`count`", declaredAndBounded + `metricCols: {count: ["*", x]}`, ""},
	{"`sum`", declaredAndBounded + "metricCols: {sum: [x]}", ""},
	{"`mean`", declaredAndBounded + "metricCols: {mean: [x]}", ""},
	{"`variance`", declaredAndBounded + "metricCols: {variance: [x]}", ""},
	{"`quantile`, tree", declaredAndBounded + "metricCols: {quantile: [x]}", ""},
	{"`quantile`, flat", declaredAndBounded + "metricCols: {quantile: [x]}, quantiles: {method: flat}", ""},
	{"`distinct`", declaredAndBounded + "metricCols: {distinct: [x]}", ""},
	{"`histogram`", declaredAndBounded + "metricCols: {histogram: [x]}", ""},
	{"`ratio`", "bounds: {x: [0, 1], y: [0, 1]}, metricCols: {ratio: {r: [x, y]}}", ""},
	{"A sum, mean or ratio with no `bounds`", "metricCols: {mean: [x]}", ""},
	{"Open keys", "dimensionCols: [k]", ""},
	{"`maxKeysPerDevice` above 1", "dimensionCols: [k], domain: {k: [a, b]}, maxKeysPerDevice: 2", ""},
	{"`maxRowsPerKey` above 1", "maxRowsPerKey: 2", ""},
	{"`releases` above 1", "maxRowsPerKey: 1", "releases: 2"},
}

func TestTheManualHasTheTableOfAllowedCombinations(t *testing.T) {
	table := "| |"
	for _, m := range models {
		table += " `" + m.name + "` |"
	}
	table += "\n|" + strings.Repeat("---|", len(models)+1) + "\n"
	for _, f := range features {
		table += "| " + f.name + " |"
		for _, m := range models {
			if _, err := tryCompile(f.body, m.name+": {"+m.settings+"}", f.schedule); err == nil {
				table += " yes |"
			} else {
				table += " no |"
			}
		}
		table += "\n"
	}
	if manual := pawtest.Must(os.ReadFile("../../../docs/privacy-models.md")); !strings.Contains(string(manual), table+"\n") {
		t.Errorf("docs/privacy-models.md should hold this table:\n%s", table)
	}
}

func TestEachRefusalGivesAReasonAndAModelThatCan(t *testing.T) {
	refusals := 0
	for _, f := range features {
		for _, m := range models {
			_, err := tryCompile(f.body, m.name+": {"+m.settings+"}", f.schedule)
			// Where a model needs bounds, adding them is nearer than another model.
			if err == nil || strings.Contains(err.Error(), "hint: add `bounds") {
				continue
			}
			refusals++
			e, ok := errors.AsType[*query.Error](err)
			if !ok {
				t.Fatal(err)
			}
			if what, reason, _ := strings.Cut(e.Message, ": "); !strings.HasPrefix(what, m.name+" cannot have ") || reason == "" || e.Line == 0 {
				t.Errorf("%s under %s: %v", f.name, m.name, err)
			}
			offered := 0
			for _, other := range models {
				if !strings.Contains(e.Hint, other.name) {
					continue
				}
				offered++
				if _, err := tryCompile(f.body, other.name+": {"+other.settings+"}", f.schedule); err != nil {
					t.Errorf("%s under %s: the hint %q leads to %v", f.name, m.name, e.Hint, err)
				}
			}
			if offered == 0 {
				t.Errorf("%s under %s: the hint %q names no model", f.name, m.name, e.Hint)
			}
		}
	}
	if refusals == 0 {
		t.Error("nothing was refused")
	}
}

func TestQueriesThatCannotWorkSayWhatToChange(t *testing.T) {
	const local, distributed = "localDP: {epsilon: 1}", "distributedDP: {epsilon: 1, minReports: 9}"
	for _, c := range []struct{ body, privacy, message, hint string }{
		{"metricCols: {variance: [x]}", centralDP, `needs bounds for column "x"`, "add `bounds"},
		{"metricCols: {mean: [x]}, bounds: {x: [5, 5]}", centralDP, "must be above the first", "[lowest, highest]"},
		{"metricCols: {sum: [x]}, bounds: {x: [0, 1e300]}", noDP, "could overflow", "narrow the bounds"},
		{"metricCols: {sum: [x]}, bounds: {x: [0, 1e9]}, maxRowsPerKey: 1000000", centralDP, "could overflow", "lower maxRowsPerKey"},
		{"metricCols: {sum: [x]}, bounds: {x: [0, 1e12]}", "centralDP: {epsilon: 0.001}", "could overflow", "narrow the bounds"},
		{"metricCols: {sum: [x]}, bounds: {x: [0, 1e12]}", distributed, "could overflow", "narrow the bounds"},
		{"metricCols: {quantile: [x]}, bounds: {x: [-1, 1]}, quantiles: {scale: log}", centralDP, "negative bound", "scale: linear"},
		{"dimensionCols: [k, y], domain: {k: [a]}", centralDP, `leaves out the dimension "y"`, "declare every dimension"},
		{"dimensionCols: [k], domain: {k: [1, 1.0]}", centralDP, "twice", "remove one"},
		{"dimensionCols: [k], domain: {k: {from: 1, to: 0}}", centralDP, "ends before it starts", "{from: 0, to: 6}"},
		{"dimensionCols: [k], domain: {k: {from: -9e15, to: 9e15}}", centralDP, "more than 1000000 keys", "open keys"},
		{"dimensionCols: [k], domain: {k: {from: 1, to: 1000}}, metricCols: {quantile: [x]}, bounds: {x: [0, 1]}", centralDP, "release would be too large", "flat quantiles"},
		{"dimensionCols: [k], maxKeysPerDevice: 100000", centralDP, "report would be too large", "lower maxKeysPerDevice"},
		{"dimensionCols: [k], domain: {k: {from: 1, to: 900000}}", local, "report would be too large", "declare fewer"},
		{"dimensionCols: [k], domain: {k: {from: 1, to: 900000}}", distributed, "report would be too large", "declare fewer"},
	} {
		_, err := tryCompile(c.body, c.privacy, "")
		pawtest.WantError(t, err, "q.yaml:1: ", c.message, c.hint)
	}
}
