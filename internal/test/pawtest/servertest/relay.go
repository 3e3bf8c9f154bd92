package servertest

import (
	"log/slog"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/pawpaw-fa/pawpaw/internal/server/relay"
	"github.com/pawpaw-fa/pawpaw/internal/server/serve"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
)

// A Relay is a real one, which a test may replace with another at the same address.
type Relay struct {
	// Honest is what answers until then.
	Honest      http.Handler
	replacement atomic.Pointer[http.HandlerFunc]
}

// Replace puts a handler in the relay's place. Nil puts the relay back.
func (r *Relay) Replace(handler http.HandlerFunc) { r.replacement.Store(&handler) }

func (r *Relay) ServeHTTP(w http.ResponseWriter, req *http.Request) {
	if handler := r.replacement.Load(); handler != nil && *handler != nil {
		(*handler)(w, req)
		return
	}
	r.Honest.ServeHTTP(w, req)
}

// DeadRelay hangs up on every request.
func DeadRelay(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) }

// StartRelayed is Start, with a relay in device.json that allows the same origins. The test fails if a device calls the server directly, and so does Offered.
func StartRelayed(t testing.TB, createTables string, o serve.Options) (*Server, *Relay) {
	t.Helper()
	r := &Relay{}
	front, watch := httptest.NewUnstartedServer(r), o.Watch
	o.Relay = "http://" + front.Listener.Addr().String()
	o.Watch = func(next http.Handler) http.Handler {
		if watch != nil {
			next = watch(next)
		}
		return http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
			if strings.HasPrefix(req.URL.Path, "/pawpaw.device.") {
				t.Errorf("a device called %s directly", req.URL.Path)
			}
			next.ServeHTTP(w, req)
		})
	}
	s := Start(t, createTables, o)
	honest := pawtest.Must(relay.New(relay.Config{Gateway: s.Device.Address, AllowOrigins: o.AllowOrigins}, slog.New(slog.DiscardHandler)))
	r.Honest = honest
	front.Start()
	t.Cleanup(func() {
		front.Close()
		pawtest.OK(t, honest.Close())
	})
	return s, r
}
