package device_test

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/pawpaw-fa/pawpaw/device"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/ohttp"
	"github.com/pawpaw-fa/pawpaw/internal/server/serve"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest/servertest"
)

func newRelayedWorld(t *testing.T, watch func(http.Handler) http.Handler) (*world, *servertest.Relay) {
	w := &world{Tapped: &servertest.Tapped{}, t: t, clock: pawtest.NewClock()}
	var relay *servertest.Relay
	w.Server, relay = servertest.StartRelayed(t, tables, serve.Options{Now: w.clock.Now, Watch: watch})
	return w, relay
}

// A diary is what handlers have seen.
type diary struct {
	mu    sync.Mutex
	lines []string
}

func (d *diary) note(line string) int {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.lines = append(d.lines, line)
	return len(d.lines)
}

func (d *diary) read() []string {
	d.mu.Lock()
	defer d.mu.Unlock()
	return slices.Clone(d.lines)
}

// A telltale is a connection from an address of its own, through something that names the device in every way it can.
type telltale struct{ *http.Transport }

const ownAddress = "127.0.0.77"

func newTelltale() http.RoundTripper {
	return telltale{&http.Transport{DialContext: (&net.Dialer{LocalAddr: &net.TCPAddr{IP: net.ParseIP(ownAddress)}}).DialContext}}
}

func (c telltale) RoundTrip(r *http.Request) (*http.Response, error) {
	r = r.Clone(r.Context())
	r.URL.Path, r.URL.RawQuery, r.Host = "/"+ownAddress, "from="+ownAddress, ownAddress
	for _, name := range []string{"X-Forwarded-For", "Forwarded", "Via", "X-Real-Ip", "Cookie", "User-Agent", "Authorization", "Traceparent", "Accept-Language"} {
		r.Header.Set(name, ownAddress)
	}
	return c.Transport.RoundTrip(r)
}

func TestBehindARelayNothingNamesTheDevice(t *testing.T) {
	t.Parallel()
	if l, err := new(net.ListenConfig).Listen(t.Context(), "tcp", ownAddress+":0"); err != nil || l.Close() != nil {
		pawtest.Missing(t, "a second loopback address")
	}
	var received, callers diary
	w, relay := newRelayedWorld(t, func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(out http.ResponseWriter, r *http.Request) {
			if !strings.Contains(r.URL.Path, "pawpaw.analyst.") {
				received.note(r.RemoteAddr + " " + string(pawtest.Must(httputil.DumpRequest(r, true))))
			}
			next.ServeHTTP(out, r)
		})
	})
	relay.Replace(func(out http.ResponseWriter, r *http.Request) {
		callers.note(r.RemoteAddr)
		relay.Honest.ServeHTTP(out, r)
	})
	w.Ask("q", sumSeconds, exact)
	config := w.config()
	config.Transport = newTelltale
	open(t, config).visit(5).checkIn("q answered")
	w.WantSum("q", 1, 5)

	// The calls are the list, the request for tokens and the upload.
	if got := callers.read(); len(got) != 3 || !strings.HasPrefix(got[0], ownAddress+":") || got[1] == got[0] || got[1] == got[2] {
		t.Errorf("the relay's callers were %q", got)
	}
	for _, request := range received.read() {
		peer, rest, _ := strings.Cut(request, " ")
		head, body, _ := strings.Cut(rest, "\r\n\r\n")
		want := fmt.Sprintf("POST %s HTTP/1.1\r\nHost: %s\r\nContent-Length: %d\r\nContent-Type: %s", ohttp.GatewayPath, w.Addr, len(body), ohttp.RequestType)
		if !strings.HasPrefix(peer, "127.0.0.1:") || head != want || strings.Contains(body, ownAddress) {
			t.Errorf("the server received %q", request)
		}
	}
	if n := len(received.read()); n != 3 {
		t.Errorf("the server received %d requests", n)
	}
}

// The server fails the test if it is called directly.
func TestADeadRelayGivesNoDirectConnection(t *testing.T) {
	t.Parallel()
	w, relay := newRelayedWorld(t, nil)
	w.Ask("q", sumSeconds, exact)
	p := open(t, w.scheduled()).visit(5)
	for _, dead := range []http.HandlerFunc{servertest.DeadRelay, func(out http.ResponseWriter, r *http.Request) {
		http.Redirect(out, r, w.Device.Address+"/pawpaw.device.v1.DeviceService/ListRuns", http.StatusTemporaryRedirect)
	}} {
		relay.Replace(dead)
		_, err := p.CheckIn(t.Context())
		pawtest.WantError(t, err, "the relay "+w.Device.Relay.Address)
		_, err = w.runNext(p)
		pawtest.WantError(t, err, "the relay")
	}
	relay.Replace(nil)
	p.checkIn("q answered")
}

func TestABadRelayIsRefusedAtOpen(t *testing.T) {
	t.Parallel()
	w, _ := newRelayedWorld(t, nil)
	for want, relay := range map[string]device.Relay{
		"the relay's address": {GatewayKey: w.Device.Relay.GatewayKey},
		"not an https URL":    {Address: "http://relay.example", GatewayKey: w.Device.Relay.GatewayKey},
		"the gateway's key":   {Address: w.Device.Relay.Address},
	} {
		config := w.config()
		config.Server.Relay = &relay
		_, err := device.Open(t.Context(), config)
		pawtest.WantError(t, err, want)
	}
}

func TestAHostileRelayNeitherLosesAReportNorCountsItTwice(t *testing.T) {
	t.Parallel()
	w, relay := newRelayedWorld(t, nil)
	w.Ask("q", sumSeconds, exact)
	var calls, earlier diary
	statuses := []int{http.StatusOK, http.StatusBadRequest, http.StatusUnauthorized, http.StatusForbidden, http.StatusNotFound}
	forge := func(status int) http.HandlerFunc {
		return func(out http.ResponseWriter, r *http.Request) {
			sealed, _ := io.ReadAll(r.Body)
			replay := func() *httptest.ResponseRecorder {
				res, again := httptest.NewRecorder(), r.Clone(context.WithoutCancel(r.Context()))
				again.Body = io.NopCloser(bytes.NewReader(sealed))
				relay.Honest.ServeHTTP(res, again)
				return res
			}
			// A list's request is the smallest, and the second call of all asks for tokens.
			replay()
			if answer := replay().Body.String(); calls.note("") <= 2 || len(sealed) < 150 {
				earlier.note(answer)
				fmt.Fprint(out, answer)
			} else if status == http.StatusOK {
				fmt.Fprint(out, earlier.read()[0])
			} else {
				out.Header().Set("Content-Type", "application/json")
				out.WriteHeader(status)
				fmt.Fprint(out, `{"code": "unauthenticated"}`)
			}
		}
	}
	p := open(t, w.config()).visit(5)
	for _, status := range statuses {
		relay.Replace(forge(status))
		entries, err := p.CheckIn(t.Context())
		pawtest.WantError(t, err, "uploading", "unavailable")
		servertest.WantEntries(t, entries, "q pending")
	}
	// The device kept its token, and needs only the list and the upload.
	var last diary
	relay.Replace(func(out http.ResponseWriter, r *http.Request) {
		last.note("")
		relay.Honest.ServeHTTP(out, r)
	})
	p.checkIn("q answered")
	if n := len(last.read()); n != 2 {
		t.Errorf("the last check-in made %d calls", n)
	}
	w.WantSum("q", 1, 5)
}

func TestARelayWithASmallLimitSplitsABatch(t *testing.T) {
	t.Parallel()
	w, relay := newRelayedWorld(t, nil)
	w.askWide("a", 100, "")
	w.askWide("b", 100, "")
	var refusals diary
	relay.Replace(func(out http.ResponseWriter, r *http.Request) {
		if r.ContentLength <= 20_000 {
			relay.Honest.ServeHTTP(out, r)
			return
		}
		refusals.note(string(pawtest.Must(io.ReadAll(r.Body))))
		out.WriteHeader(http.StatusRequestEntityTooLarge)
	})
	open(t, w.config()).checkIn("a answered", "b answered")
	if n := len(refusals.read()); n != 1 {
		t.Errorf("the relay refused %d uploads", n)
	}
}
