package js

import (
	"encoding/pem"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/pawpaw-fa/pawpaw/device"
	"github.com/pawpaw-fa/pawpaw/internal/client/wire"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/issuer"
	"github.com/pawpaw-fa/pawpaw/internal/server/serve"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest/servertest"
)

// A callsErrand is a whole visit to a server, or else one upload to some addresses.
type callsErrand struct {
	Line      string
	Server    *device.Server
	Addresses []string
}

const (
	callsTables = "CREATE TABLE t (x INTEGER);"
	callsQuery  = "name: q\nquery: {onDeviceQuery: SELECT x FROM t, metricCols: {count: ['*']}}\nprivacy: {noDP: {}}\n"
	// callsVisit is what comes of a visit: the tokens that the quota has room for, ACCEPTED, DUPLICATE, and the refusal of a forged token.
	callsVisit = "4 tokens; 1; 2; token"
)

// A callsDiary has the requests that a handler was sent by devices.
type callsDiary struct {
	mu   sync.Mutex
	seen []*http.Request
}

func (d *callsDiary) watch(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Method == http.MethodPost && !strings.Contains(r.URL.Path, "pawpaw.analyst.") {
			d.mu.Lock()
			d.seen = append(d.seen, r.Clone(r.Context()))
			d.mu.Unlock()
		}
		next.ServeHTTP(w, r)
	})
}

func (d *callsDiary) take() (seen []*http.Request) {
	d.mu.Lock()
	defer d.mu.Unlock()
	seen, d.seen = d.seen, nil
	return seen
}

// callsServer returns a server with one query on offer, and a diary of the calls that reach it or its relay.
func callsServer(t *testing.T, relayed bool, o serve.Options) (s *servertest.Server, diary *callsDiary) {
	diary, o.Issuer = &callsDiary{}, issuer.Config{Quota: 5}
	if relayed {
		var relay *servertest.Relay
		s, relay = servertest.StartRelayed(t, callsTables, o)
		relay.Replace(diary.watch(relay.Honest).ServeHTTP)
	} else {
		o.Watch = diary.watch
		s = servertest.Start(t, callsTables, o)
	}
	s.Submit(callsQuery)
	route := wire.Route{Addresses: []string{s.Device.Address}}
	if relayed {
		route = wire.Route{Relays: []string{s.Device.Relay.Address}, GatewayKey: s.Device.Relay.GatewayKey}
	}
	conn := wire.Dial(route, wire.NewClient(wire.OneList), new(atomic.Int64))
	pawtest.Eventually(t, "the run is offered", func() bool {
		list, _ := conn.List(t.Context(), 1, 0)
		return len(list.GetRuns()) == 1
	})
	diary.take()
	return s, diary
}

func callsWantCount(t *testing.T, s *servertest.Server, want float64) {
	t.Helper()
	if got := s.Finish("q").GetRows()[0].GetEstimates()[0].GetValue(); got != want {
		t.Errorf("the count is %g, want %g", got, want)
	}
}

// callsClock stands still, so that no visit spans midnight.
func callsClock() func() time.Time {
	now := time.Now()
	return func() time.Time { return now }
}

func TestCallsToARealServer(t *testing.T) {
	sdk(t)
	t.Parallel()
	for _, relayed := range []bool{false, true} {
		o := serve.Options{Now: callsClock()}
		if relayed {
			sgx := servertest.NewSGX(t, o.Now)
			o = sgx.Options(sgx.Build("one").Start())
		}
		s, diary := callsServer(t, relayed, o)
		hybrid := s.Device
		hybrid.Trust.PostQuantum = true
		got := ask[string](t, "calls", []callsErrand{{Line: "node", Server: &s.Device}, {Line: "node", Server: &hybrid}, {Line: "fetch", Server: &s.Device}})
		if !slices.Equal(got, slices.Repeat([]string{callsVisit}, 3)) {
			t.Fatalf("the visits gave %q", got)
		}
		callsWantCount(t, s, 3)

		// A visit lists, asks for 32, 16, 8 and 4 tokens, and uploads three times.
		first := diary.take()[:8]
		for i, r := range first {
			forTokens := i >= 1 && i <= 4
			if !forTokens && slices.ContainsFunc(first[1:5], func(other *http.Request) bool { return other.RemoteAddr == r.RemoteAddr }) {
				t.Errorf("call %d came on the connection that got tokens", i)
			}
			// These are the type, the length, and Connection.
			if want := map[bool]int{false: 3, true: 4}[forTokens && !relayed]; len(r.Header) != want {
				t.Errorf("call %d has the header %q", i, r.Header)
			}
		}
	}
}

func TestCallsUnderNodeResumeNoSession(t *testing.T) {
	sdk(t)
	s, _ := callsServer(t, false, serve.Options{Now: callsClock()})
	var diary callsDiary
	front := httptest.NewTLSServer(diary.watch(callsProxy(s.Device.Address)))
	defer front.Close()
	server, roots := s.Device, filepath.Join(t.TempDir(), "roots.pem")
	server.Address = front.URL
	pawtest.OK(t, os.WriteFile(roots, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: front.Certificate().Raw}), 0o600))
	t.Setenv("NODE_EXTRA_CA_CERTS", roots)
	if got := ask[string](t, "calls", []callsErrand{{Line: "node", Server: &server}}); got[0] != callsVisit {
		t.Fatalf("the visit gave %q", got)
	}
	peers := map[string]bool{}
	for _, r := range diary.take() {
		if peers[r.RemoteAddr] = true; r.TLS.DidResume {
			t.Errorf("%s resumed a session", r.URL.Path)
		}
	}
	if len(peers) < 3 {
		t.Errorf("there were only %d connections", len(peers))
	}
}

// callsProxy closes each connection after one call, so that a line has to make another.
func callsProxy(address string) http.Handler {
	proxy := httputil.NewSingleHostReverseProxy(pawtest.Must(url.Parse(address)))
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Connection", "close")
		proxy.ServeHTTP(w, r)
	})
}
