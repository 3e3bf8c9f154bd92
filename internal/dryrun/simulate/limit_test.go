package simulate_test

import (
	"strings"
	"testing"

	"github.com/pawpaw-fa/pawpaw/internal/dryrun/fleet"
	"github.com/pawpaw-fa/pawpaw/internal/dryrun/simulate"
	"github.com/pawpaw-fa/pawpaw/internal/dryrun/tabular"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/metric"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	"github.com/pawpaw-fa/pawpaw/query"
)

func TestMaxRowsBoundsTheSQLAndTheResult(t *testing.T) {
	data := pawtest.Must(tabular.Read("t.csv", strings.NewReader("user,n\na,1\na,2\nb,3\nb,4\n")))
	devices := pawtest.Must(fleet.New([]fleet.Input{{Table: "t", Data: data}}, fleet.Layout{DeviceColumn: "user"}))
	run := func(body string) error {
		q := pawtest.Must(query.Parse("q.yaml", []byte("privacy: {noDP: {}}\nquery: {"+body+"}")))
		s := pawtest.Must(simulate.New(q, devices, metric.View{}, 1))
		s.MaxRows = 4
		_, err := s.Run(t.Context(), func() {})
		return err
	}
	pawtest.OK(t, run("onDeviceQuery: SELECT n FROM t"))
	pawtest.WantError(t, run("onDeviceQuery: SELECT a.n FROM t a JOIN t b"), "more than 4 rows")
	pawtest.WantError(t, run("onDeviceQuery: SELECT n FROM t, dimensionCols: n, domain: {n: {from: 1, to: 5}}"), "more than 4 rows")
}
