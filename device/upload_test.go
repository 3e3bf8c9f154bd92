package device_test

import (
	"fmt"
	"net/http"
	"testing"

	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest/servertest"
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
	w.Behind(bodyLimit(20_000))
	open(t, w.config()).checkIn(want...)
	if first := w.Sent("Upload")[0]; len(first.Body) <= 20_000 {
		t.Errorf("the whole batch has only %d bytes", len(first.Body))
	}
}

func TestARefusedReportBlocksNoOtherAndExpiresWithItsRun(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	w.Behind(bodyLimit(20_000))
	w.askWide("wide", 1000, "schedule: {collectFor: 3d}")
	w.Ask("beside", sumSeconds, exact)
	p := open(t, w.config()).visit(2)
	entries, err := p.CheckIn(t.Context())
	pawtest.WantError(t, err, "too large")
	servertest.WantEntries(t, entries, "wide pending", "beside answered")

	// Nothing more is spent on what cannot be sent.
	w.Ask("later", sumSeconds, exact)
	w.askWide("wider", 1001, "schedule: {collectFor: 3d}")
	entries, _ = p.CheckIn(t.Context())
	servertest.WantEntries(t, entries, "wide pending", "later answered", "wider refused: a proxy has refused")
	p.wantEpsilonLeft(9)

	w.moveTo(w.clock.Now().Add(3 * day))
	p.checkIn("wide not counted: refused until the query closed")
	p.checkIn()
	w.WantSum("later", 1, 2)
}

func TestAProxyThatDislikesOneReportHoldsUpNoOther(t *testing.T) {
	t.Parallel()
	for _, status := range []int{http.StatusForbidden, http.StatusBadRequest, http.StatusBadGateway, http.StatusUnauthorized} {
		w := newWorld(t)
		w.askWide("wide", 2000, "")
		w.Ask("beside", sumSeconds, exact)
		w.Behind(func(body []byte) int { return status * min(1, len(body)/20_000) })
		p := open(t, w.scheduled()).visit(2)
		for start := w.clock.Now(); w.clock.Now().Sub(start) < 3*day; {
			_, _ = w.runNext(p) // the wide report goes on failing
		}
		servertest.WantEntries(t, pawtest.Must(p.History(t.Context())), "wide pending", "beside answered")
		if n := len(w.Sent("Upload")); n > 30 {
			t.Errorf("after status %d the device made %d uploads in three days", status, n)
		}
	}
}
