package simulate_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/pawpaw-fa/pawpaw/internal/dryrun/fleet"
	"github.com/pawpaw-fa/pawpaw/internal/dryrun/simulate"
	"github.com/pawpaw-fa/pawpaw/internal/dryrun/tabular"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/metric"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	"github.com/pawpaw-fa/pawpaw/query"
)

func fleetOf(files ...string) *fleet.Fleet {
	var inputs []fleet.Input
	for _, file := range files {
		inputs = append(inputs, fleet.Input{Table: "t", Data: pawtest.Must(tabular.Read("f", strings.NewReader(file)))})
	}
	return pawtest.Must(fleet.New(inputs, fleet.Layout{DeviceColumn: "user"}))
}

func TestKeysAreThoseOfSQL(t *testing.T) {
	long := strings.Repeat("x", 126)
	const mixed = "CASE user WHEN 1 THEN 1 WHEN 2 THEN 1.0 WHEN 3 THEN '1' ELSE 1.5 END"
	for name, c := range map[string]struct {
		key, cells, more, want string
		dropped                int64
	}{
		"1 and 1.0": {key: mixed, cells: "a|a|a|a", want: `1: 2, 1.5: 1, "1": 1`},
		// A domain cannot say whether it means 1 or "1", so it takes both.
		"1 and 1.0 in a domain":     {key: mixed, cells: "a|a|a|a", more: "domain: {k: [1.0, 2]}", want: "1: 3, 2: 0", dropped: 1},
		"zero and minus zero":       {key: "x * 1", cells: "0|-0.0|0.0", want: "0: 3"},
		"beyond 2^53":               {key: "x", cells: "9007199254740992|9007199254740993", want: "9007199254740992: 1, 9007199254740993: 1"},
		"NULL and the empty string": {key: "x", cells: `|""||a`, want: `NULL: 2, "": 1, "a": 1`},
		"the same in a domain":      {key: "x", cells: `|""||a`, more: `domain: {k: ["", null]}`, want: `NULL: 2, "": 1`, dropped: 1},
		"a key over the limit":      {key: "x", cells: long + "|" + long + "y|" + long + "z", want: fmt.Sprintf("%q: 1", long), dropped: 2},
	} {
		t.Run(name, func(t *testing.T) {
			file := "user,x\n"
			for i, cell := range strings.Split(c.cells, "|") {
				file += fmt.Sprintf("%d,%s\n", i+1, cell)
			}
			q := pawtest.Must(query.Parse("q.yaml", fmt.Appendf(nil,
				"query:\n  onDeviceQuery: SELECT %s AS k FROM t\n  dimensionCols: k\n  %s\nprivacy: {noDP: {}}", c.key, c.more)))
			outcome := pawtest.Must(pawtest.Must(simulate.New(q, fleetOf(file), metric.View{}, 1)).Run(t.Context(), func() {}))
			var got []string
			for _, row := range outcome.Result.GetRows() {
				key := value.FromProto(row.GetKey()[0])
				spelt := key.String()
				if key.IsNull() {
					spelt = "NULL"
				} else if key.Kind() == value.KindText {
					spelt = fmt.Sprintf("%q", spelt)
				}
				got = append(got, fmt.Sprintf("%s: %v", spelt, row.GetEstimates()[0].GetValue()))
			}
			if strings.Join(got, ", ") != c.want || outcome.Losses.Dropped() != c.dropped {
				t.Errorf("got %s with %d dropped, want %s with %d", got, outcome.Losses.Dropped(), c.want, c.dropped)
			}
		})
	}
}

func TestWhichIDsAreOneDevice(t *testing.T) {
	for _, c := range []struct {
		files   []string
		devices int
		warning string
	}{
		{[]string{"user\n7\n", "USER\n7.0\n"}, 2, `"7" and "7.0" count as two`},
		{[]string{"user\n7\n", `{"user": 7}`, `{"user": "7"}`, ""}, 1, "no rows"},
		{[]string{"user\n1.1\n1.10\n1e3\n1000\ntrue\nTRUE\n1\n"}, 7, ""},
		{[]string{"user\n1/2/2026\n01/02/2026\n"}, 2, ""},
		{[]string{"user\n7\n007\n"}, 2, ""},
		{[]string{"user\n9007199254740992\n9007199254740993\n0.5\n"}, 3, ""},
		{[]string{"user\n18446744073709551616\n18446744073709551617\n"}, 2, ""},
		{[]string{"user,x\n1,1\n,2\nNA,3\n\"\",4\n"}, 1, "skipped 3"},
		{[]string{"user\n1.23457E+17\n1.23457E+17\n"}, 1, "look rounded"},
	} {
		f := fleetOf(c.files...)
		if warnings := strings.Join(f.Warnings, "\n"); f.Devices != c.devices || !strings.Contains(warnings, c.warning) || c.warning == "" && warnings != "" {
			t.Errorf("%q: got %d devices and the warnings %q", c.files, f.Devices, warnings)
		}
	}
}
