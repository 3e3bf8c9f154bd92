package audit

import (
	"math"
	"strings"
	"testing"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/recipe/metric"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/result"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
)

func TestAKeyBeyondTheCutOffIsNoConfidentZero(t *testing.T) {
	statistical(t)
	// Key 0 sets the cut-off. Key 1 is too small to raise it, key 2 too spread out, and key 3 really has nothing.
	devices := fleet(5360, func(i int) []value.Value {
		switch {
		case i < 40:
			return row(1, 1.5*0x1p20)
		case i < 360:
			return row(2, math.Ldexp(1, 20+i%16))
		case i < 2360:
			return row(3, 0)
		}
		return row(0, 10)
	})
	r := collect(compile("dimensionCols: [k], domain: {k: [0, 1, 2, 3]}, metricCols: {sum: [x], mean: [x]}", epsilonOne), devices, seeded(1))
	const trials = 20
	judged, wrong := 0, 0
	for range trials {
		table := r.result(metric.View{})
		if table.Cutoffs[0].High > 0x1p19 { // noise can lift a rung far enough
			continue
		}
		judged++
		for _, name := range []string{"sum_x", "mean_x"} {
			e := column(table, name)
			if e[0].NotEnoughData || !e[1].NotEnoughData || !e[2].NotEnoughData || !math.IsInf(e[2].High, 1) || e[3].NotEnoughData {
				t.Logf("%s is %+v", name, e)
				wrong++
				break
			}
		}
	}
	// Key 1's total fails to drown in under 1% of releases, which six of twenty do less than once in ten million runs.
	if judged < trials/2 || wrong > 5 {
		t.Errorf("%d of %d releases were misjudged", wrong, judged)
	}
}

func TestAnEarlierWindowsNarrowerCutOffIsStated(t *testing.T) {
	c := compile("metricCols: {sum: [x]}", epsilonOne)
	reader := pawtest.Must(result.NewReader(c, metric.View{Limit: 1}, true, ""))
	for day, x := range []float64{1e6, 4, 1e6} {
		start := time.Date(2026, 4, 1+day, 0, 0, 0, 0, time.UTC)
		w := pawtest.Must(c.ForWindow(start, start.AddDate(0, 0, 1)))
		release := collect(w, fleet(500, func(int) []value.Value { return row(x) }), seeded(1)).release(w.Plan.Noise(true))
		pawtest.OK(t, reader.Add(w, release))
	}
	got := pawtest.Must(reader.Result()).GetWarnings()
	if len(got) != 2 || !strings.HasPrefix(got[0].GetMessage(), "in the newest window") || !strings.HasPrefix(got[1].GetMessage(), "in the window of 2026-04-02") {
		t.Errorf("the warnings are %v", got)
	}
}
