package fleet_test

import (
	"strings"
	"testing"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/dryrun/fleet"
	"github.com/pawpaw-fa/pawpaw/internal/dryrun/tabular"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
)

// timesOf takes each cell for a file of its own, so that no file can tell alone what is absurd.
func timesOf(cells []string) ([][]int64, []string, error) {
	var inputs []fleet.Input
	for _, cell := range cells {
		inputs = append(inputs, fleet.Input{Table: "t", Data: pawtest.Must(tabular.Read("f", strings.NewReader("n,at\n1,"+cell)))})
	}
	return fleet.Times(inputs, "at", time.Date(2026, time.December, 1, 0, 0, 0, 0, time.UTC))
}

func TestAbsurdTimesAreSkippedAndCounted(t *testing.T) {
	march := strings.Repeat("2026-03-02|", 100)
	for _, c := range []struct{ kept, absurd, warns string }{
		{"2026-03-02", "0001-01-01T00:00:00Z|1/1/0001 12:00:00 AM|0000-00-00 00:00:00", ""},
		{"2026-03-02", "1970-01-01T00:00:09Z|1904-01-01", ""},
		{"2026-03-02|2026-03-04", "2001-01-01", ""},
		{"2026-03-02", "2036-01-01", ""},
		{"1772446500", "0|-1|86400|99999999999", ""},
		{"2026-03-02", "9999-12-31|+275760-09-13T00:00:00Z|Invalid Date", ""},
		{"2012-03-02|2012-03-04", "2025-01-01", ""},
		{march + "2026-11-30", "2027-03-01", ""},
		{"2011-01-01|2015-01-01|2019-01-01|2019-01-02|2026-01-01", "", ""},
		{"1968-01-01|1970-01-01|1975-01-01", "", ""},
		{"2031-01-01|2031-01-02", "1970-01-01", ""},
		{march + "2026-09-01", "", "newest 1 rows come 183 days after"},
	} {
		kept := strings.Split(c.kept, "|")
		absurd := strings.FieldsFunc(c.absurd, func(r rune) bool { return r == '|' })
		times, warnings, err := timesOf(append(kept, absurd...))
		pawtest.OK(t, err)
		for i := range times {
			if (times[i][0] == tabular.Absurd) != (i >= len(kept)) {
				t.Errorf("%.60s with %s: cell %d gives %d", c.kept, c.absurd, i, times[i][0])
			}
		}
		if all := strings.Join(warnings, "\n"); strings.Count(all, "skipped 1 of its rows, which have an absurd time") != len(absurd) || !strings.Contains(all, c.warns) {
			t.Errorf("%.60s with %s: got the warnings %q", c.kept, c.absurd, warnings)
		}
	}
	for cells, cause := range map[string]string{"46100|46101": "serial number", "2026-03-02|noon": "not a time", "0": "not a time"} {
		_, _, err := timesOf(strings.Split(cells, "|"))
		pawtest.WantError(t, err, cause)
	}
}
