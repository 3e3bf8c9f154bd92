package relay_test

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"log/slog"
	"maps"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/ohttp"
	"github.com/pawpaw-fa/pawpaw/internal/server/limit"
	"github.com/pawpaw-fa/pawpaw/internal/server/relay"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
)

// client is the address that httptest gives to a request.
const client = "192.0.2.1"

// start returns a relay to a gateway. When the test ends, its log must have no client's address.
func start(t *testing.T, config relay.Config, gateway http.HandlerFunc) *relay.Relay {
	server := httptest.NewServer(gateway)
	config.Gateway = server.URL + config.Gateway
	var log bytes.Buffer
	r := pawtest.Must(relay.New(config, slog.New(slog.NewTextHandler(&log, nil))))
	t.Cleanup(func() {
		server.Close()
		if strings.Contains(log.String(), client) {
			t.Errorf("the log is %s", &log)
		}
	})
	return r
}

func echo(w http.ResponseWriter, r *http.Request) {
	body, _ := io.ReadAll(r.Body)
	w.Header().Set("Content-Type", ohttp.ResponseType)
	_, _ = w.Write(body)
}

func post(ctx context.Context, r http.Handler, target string, body io.Reader) *httptest.ResponseRecorder {
	req, res := httptest.NewRequestWithContext(ctx, http.MethodPost, target, body), httptest.NewRecorder()
	req.Header.Set("Content-Type", ohttp.RequestType)
	r.ServeHTTP(res, req)
	return res
}

func TestOnlyTheBodyGoesOnAndOnlyToTheGateway(t *testing.T) {
	for _, path := range []string{"", "/", ohttp.GatewayPath} {
		r := start(t, relay.Config{Gateway: path}, func(w http.ResponseWriter, r *http.Request) {
			if names := slices.Sorted(maps.Keys(r.Header)); r.RequestURI != ohttp.GatewayPath || !slices.Equal(names, []string{"Content-Length", "Content-Type"}) {
				t.Errorf("the gateway got %s with %q", r.RequestURI, names)
			}
			echo(w, r)
		})
		// Larger than what is read at once, and of no stated length.
		body := strings.Repeat("sealed", limit.RequestCost)
		if res := post(t.Context(), r, "http://elsewhere.invalid/metrics?a=b", io.MultiReader(strings.NewReader(body))); res.Code != http.StatusOK || res.Body.String() != body {
			t.Errorf("got %d with %d bytes", res.Code, res.Body.Len())
		}
	}
}

func TestTheGatewayCannotMarkADevice(t *testing.T) {
	const mark = "7654321"
	for status, want := range map[int]int{200: 200, 201: 502, 307: 502, 400: 400, 401: 502, 413: 413, 418: 502, 422: 400, 429: 503, 500: 502, 503: 503} {
		var calls atomic.Int64
		r := start(t, relay.Config{}, func(w http.ResponseWriter, _ *http.Request) {
			calls.Add(1)
			for _, name := range []string{"Set-Cookie", "Etag", "Alt-Svc", "Date", "Retry-After", "Location"} {
				w.Header().Set(name, mark)
			}
			w.Header().Set("Content-Type", ohttp.ResponseType)
			if w.WriteHeader(status); status != http.StatusOK {
				fmt.Fprint(w, mark)
			}
		})
		res := post(t.Context(), r, "/", nil)
		if all := fmt.Sprint(res.Header(), res.Body); res.Code != want || strings.Contains(all, mark) || calls.Load() != 1 || (want == 503) != (res.Header().Get("Retry-After") == "1") {
			t.Errorf("for %d, the device got %d %s after %d calls", status, res.Code, all, calls.Load())
		}
	}
}

func TestTheGatewayDoesNotLearnThatADeviceHungUp(t *testing.T) {
	ctx, hangUp := context.WithCancel(t.Context())
	hangUp()
	if res := post(ctx, start(t, relay.Config{}, echo), "/", nil); res.Code != http.StatusOK {
		t.Errorf("the call to the gateway ended with %d", res.Code)
	}
}

func TestDevicesShareConnectionsToTheGateway(t *testing.T) {
	r := start(t, relay.Config{}, func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Type", ohttp.ResponseType)
		fmt.Fprint(w, r.RemoteAddr)
	})
	seen, device := map[string]bool{}, 0
	pawtest.Eventually(t, "a connection carries a second device's call", func() bool {
		device++
		from := http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
			req.RemoteAddr = fmt.Sprintf("[2001:db8:%x::1]:1", device)
			r.ServeHTTP(w, req)
		})
		res := post(t.Context(), from, "/", nil)
		defer func() { seen[res.Body.String()] = true }()
		return res.Code == http.StatusOK && seen[res.Body.String()]
	})
}

func TestLimits(t *testing.T) {
	sized := func(n int) io.Reader { return bytes.NewReader(make([]byte, n)) }
	large := func(n int) http.HandlerFunc {
		return func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Content-Type", ohttp.ResponseType)
			_, _ = io.Copy(w, sized(n))
		}
	}
	for name, c := range map[string]struct {
		config  relay.Config
		gateway http.HandlerFunc
		body    io.Reader
		want    int
	}{
		"the largest request":       {relay.Config{MaxRequestBytes: 100}, echo, sized(100), 200},
		"a larger one":              {relay.Config{MaxRequestBytes: 100}, echo, sized(101), 413},
		"one of no stated length":   {relay.Config{MaxRequestBytes: 100}, echo, io.MultiReader(sized(101)), 413},
		"a request with no room":    {relay.Config{InFlightBytes: 100 << 10}, large(0), sized(100 << 10), 503},
		"a response with no room":   {relay.Config{InFlightBytes: 100 << 10}, large(100 << 10), nil, 503},
		"a response that is absurd": {relay.Config{}, large(17 << 20), nil, 502},
	} {
		if got := post(t.Context(), start(t, c.config, c.gateway), "/", c.body).Code; got != c.want {
			t.Errorf("%s gets %d, want %d", name, got, c.want)
		}
	}
	r := start(t, relay.Config{RequestRate: 1}, echo)
	pawtest.Eventually(t, "an address is over its rate", func() bool { return post(t.Context(), r, "/", nil).Code == http.StatusTooManyRequests })
}

func TestNothingElseIsPassedOn(t *testing.T) {
	r := start(t, relay.Config{}, func(http.ResponseWriter, *http.Request) { t.Error("the gateway was called") })
	for request, want := range map[string]int{"GET /healthz": 200, "GET /": 405, "PUT /": 405, "POST /": 415, "POST /healthz": 404, "POST /readyz": 404} {
		method, path, _ := strings.Cut(request, " ")
		res := httptest.NewRecorder()
		if r.ServeHTTP(res, httptest.NewRequestWithContext(t.Context(), method, path, nil)); res.Code != want {
			t.Errorf("%s gets %d, want %d", request, res.Code, want)
		}
	}
}
