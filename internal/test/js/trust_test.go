package js

import (
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/statement"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/token"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest/servertest"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest/statementtest"
	devicev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/device/v1"
)

func TestDeviceAnswersSGXThroughARelayInThePostQuantumSuite(t *testing.T) {
	t.Parallel()
	onEach(t, func(t *testing.T, launch func(*world) *app) {
		w := newSite(t)
		sgx := servertest.NewSGX(t, w.now)
		build := sgx.Build("v1")
		o := sgx.Options(build.Start())
		o.AllowOrigins = []string{w.site.URL}
		s, _ := servertest.StartRelayed(t, tables, o)
		s.Ask("q", sumSeconds, exact)
		w.server = s.Device
		w.server.Trust = sgx.Policy(build)
		w.server.Trust.PostQuantum = true
		a := launch(w).open().visit(6)
		// Only the device may ask for the list here. A check-in that finds it empty changes nothing.
		pawtest.Eventually(t, "the run is offered", func() bool { return a.do("device.checkIn()") != "[]" })
		if e := a.entries("device.history()", "q answered")[0]; e.Platform != "sgx-test" {
			t.Errorf("the platform is %s", e.Platform)
		}
		s.WantSum("q", 1, 6)
	})
}

// prove returns a logged statement that names the world's server.
func (w *world) prove(press *statementtest.Parties, number uint64, measurements ...string) []byte {
	now := w.now().Truncate(time.Second)
	return press.Prove(statement.Statement{
		Number: number, Issued: now, Expires: now.Add(3 * day), Platform: "simulated", SimulatedKey: w.Device.Trust.Simulated.Key, Measurements: measurements,
		Periods: []statement.Period{{From: token.Day(now), IssuerKey: w.Device.IssuerKey, Addresses: []string{w.Device.Address}}},
	}.Text()).Marshal()
}

func (w *world) offer(proved []byte) {
	w.OnList(func(list *devicev1.ListRunsResponse) { list.Statement = proved })
}

func TestDeviceFollowsItsPublisher(t *testing.T) {
	t.Parallel()
	onEach(t, func(t *testing.T, launch func(*world) *app) {
		w, press := newWorld(t), statementtest.New()
		w.ask("q", sumSeconds, exact)
		var mirrored atomic.Pointer[[]byte]
		mirrored.Store(&[]byte{})
		mirror := httptest.NewServer(http.HandlerFunc(func(out http.ResponseWriter, _ *http.Request) {
			out.Header().Set("Access-Control-Allow-Origin", "*")
			_, _ = out.Write(*mirrored.Load())
		}))
		t.Cleanup(mirror.Close)
		running, other := w.Device.Trust.Simulated.Measurements[0], strings.Repeat("ab", 32)
		press.Pins.Mirror = mirror.URL
		w.server.Publisher = &press.Pins

		a := launch(w).open().visit(2)
		a.wantFailure("device.checkIn()", "has no statement")
		w.offer(w.prove(press, 2, other))
		a.checkIn("q refused: not trusted")
		w.offer(w.prove(press, 1, running))
		a.do("device.forget()")
		a.visit(3).checkIn("q refused: not trusted")
		w.WantOnlyLists()

		// The app shipped with an address that is gone, and the server withholds the newest statement.
		w.server.Address = "http://" + pawtest.FreeAddress()
		mirrored.Store(new(w.prove(press, 3, running)))
		w.skip(day)
		a.open().checkIn("q answered")
		w.WantSum("q", 1, 3)
		w.skip(3 * day)
		a.wantFailure("device.checkIn()", "statement 3 of the app's publisher expired")
	})
}
