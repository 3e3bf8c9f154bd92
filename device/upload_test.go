package device_test

import (
	"fmt"
	"net/http"
	"testing"

	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
)

// askWide submits a query whose report has some 60 bytes for each key.
func (w *world) askWide(name string, keys int, more string) {
	w.Submit(fmt.Sprintf("{name: %s, query: {onDeviceQuery: SELECT city FROM visits, dimensionCols: [city], maxKeysPerDevice: %d}, privacy: {%s}, %s}", name, keys, epsilon1, more))
}

func bodyLimit(most int) func([]byte) int {
	return func(body []byte) int {
		if len(body) > most {
			return http.StatusRequestEntityTooLarge
		}
		return 0
	}
}

func TestABatchThatIsTooLargeIsSplit(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	var want []string
	for i := range 7 {
		w.askWide(fmt.Sprint("q", i), 100, "")
		want = append(want, fmt.Sprintf("q%d answered", i))
	}
	w.behind(bodyLimit(20_000))
	open(t, w.config()).checkIn(want...)
	if first := w.sent("Upload")[0]; len(first.body) <= 20_000 {
		t.Errorf("the whole batch has only %d bytes", len(first.body))
	}
}

func TestARefusedReportBlocksNoOtherAndExpiresWithItsRun(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	w.behind(bodyLimit(20_000))
	w.askWide("wide", 1000, "schedule: {collectFor: 3d}")
	w.ask("beside", sumSeconds, exact)
	p := open(t, w.config()).visit(2)
	entries, err := p.CheckIn(t.Context())
	pawtest.WantError(t, err, "too large")
	wantEntries(t, entries, "wide pending", "beside answered")

	// Nothing more is spent on what cannot be sent.
	w.ask("later", sumSeconds, exact)
	w.askWide("wider", 1001, "schedule: {collectFor: 3d}")
	entries, _ = p.CheckIn(t.Context())
	wantEntries(t, entries, "wide pending", "later answered", "wider refused: a proxy has refused")
	p.wantEpsilonLeft(9)

	w.moveTo(w.clock.Now().Add(3 * day))
	p.checkIn("wide not counted: refused until the query closed")
	p.checkIn()
	w.wantSum("later", 1, 2)
}

func TestAProxyThatDislikesOneReportHoldsUpNoOther(t *testing.T) {
	t.Parallel()
	for _, status := range []int{http.StatusForbidden, http.StatusBadRequest, http.StatusBadGateway, http.StatusUnauthorized} {
		w := newWorld(t)
		w.askWide("wide", 2000, "")
		w.ask("beside", sumSeconds, exact)
		w.behind(func(body []byte) int { return status * min(1, len(body)/20_000) })
		p := open(t, w.scheduled()).visit(2)
		for start := w.clock.Now(); w.clock.Now().Sub(start) < 3*day; {
			_, _ = w.runNext(p) // the wide report goes on failing
		}
		wantEntries(t, pawtest.Must(p.History(t.Context())), "wide pending", "beside answered")
		if n := len(w.sent("Upload")); n > 30 {
			t.Errorf("after status %d the device made %d uploads in three days", status, n)
		}
	}
}
