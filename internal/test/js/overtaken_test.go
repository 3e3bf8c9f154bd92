package js

import (
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest/servertest"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest/statementtest"
)

// stall starts a call in a Node app, and returns when that has chosen its queries and is waiting for tokens. Its lock is then gone.
// The function that it returns lets the response go, after any tampering. The app has the call's promise as `stalled`.
func (a *app) stall(call string, tamper servertest.Tampering) (resume func()) {
	var waiting atomic.Bool
	released := make(chan struct{})
	resume = sync.OnceFunc(func() { close(released) })
	a.t.Cleanup(resume)
	a.On("IssueTokens", func(res *httptest.ResponseRecorder) {
		if waiting.CompareAndSwap(false, true) {
			if <-released; tamper != nil {
				tamper(res)
			}
		}
	})
	a.do("void (globalThis.stalled = " + call + ").catch(() => {})")
	pawtest.Eventually(a.t, "it asks for tokens", waiting.Load)
	pawtest.OK(a.t, os.Remove(filepath.Join(a.store, "check-in.lock")))
	return resume
}

func TestDeviceThatIsOvertakenPaysNothingAndKeepsTheSchedule(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	const brief = `guardrails: { sqlTime: "1500ms" }`
	a := w.node().open(brief).makeDue()
	w.ask("q", sumSeconds, epsilon1)
	resume := a.stall("device.runIfDue()", nil)
	w.node().open(brief).want("device.runIfDue().then((o) => o.entries.map((e) => e.status))", `["answered"]`)
	resume()
	a.want("stalled.then((o) => [o.error.kind, o.next - Date.now() - ahead > 13 * 3600e3])", `["busy",true]`)
	a.wantEpsilonLeft("9")
	if n := len(w.Uploads()); n != 1 {
		t.Errorf("there were %d uploads", n)
	}
}

func TestDeviceThatIsOvertakenByAStatementDropsTheOldOne(t *testing.T) {
	t.Parallel()
	w, press := newWorld(t), statementtest.New()
	w.ask("q", sumSeconds, exact)
	w.server.Publisher = &press.Pins
	w.offer(w.prove(press, 1, w.Device.Trust.Simulated.Measurements[0]))
	a := w.node().open()
	resume := a.stall("device.checkIn()", nil)
	w.offer(w.prove(press, 2, strings.Repeat("ab", 32)))
	w.node().open().checkIn("q refused: not trusted")
	resume()
	a.wantFailure("stalled", "has a newer statement")
	a.entries("device.history()", "q refused: not trusted")
}

func TestDeviceRepeatsNoRequestAfterAnOptOut(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	w.ask("q", sumSeconds, exact)
	a := w.node().open()
	// This answer has a device ask again, for fewer.
	resume := a.stall("device.checkIn()", func(res *httptest.ResponseRecorder) {
		res.Code = http.StatusTooManyRequests
		res.Header().Set("Content-Type", "application/json")
		res.Body.Reset()
		res.Body.WriteString(`{"code": "resource_exhausted"}`)
	})
	a.do("device.setOptedOut(true)")
	before := len(w.Sent(""))
	resume()
	a.wantFailure("stalled", "opted out")
	if n := len(w.Sent("")) - before; n > 0 {
		t.Errorf("it made %d requests after the opt-out", n)
	}
}
