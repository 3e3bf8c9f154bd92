package serve_test

import (
	"net/http"
	"strings"
	"testing"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/ohttp"
	"github.com/pawpaw-fa/pawpaw/internal/server/console"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator"
	"github.com/pawpaw-fa/pawpaw/internal/server/relay"
	"github.com/pawpaw-fa/pawpaw/internal/server/serve"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest/servertest"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
	devicev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/device/v1"
)

const (
	pageOrigin = "https://app.example.com"
	protoType  = "application/proto"
)

// fromPage makes a request as a page on another site does, and says whether a browser would let it read the answer.
func fromPage(t *testing.T, method, url, contentType, body string) (status int, readable bool) {
	t.Helper()
	req := pawtest.Must(http.NewRequestWithContext(t.Context(), method, url, strings.NewReader(body)))
	req.Header = http.Header{
		"Origin": {pageOrigin}, "Referer": {pageOrigin + "/"}, "User-Agent": {"Mozilla/5.0"}, "Cookie": {"a=b"}, "Content-Type": {contentType},
		"Sec-Fetch-Site": {"cross-site"}, "Sec-Fetch-Mode": {"cors"}, "Access-Control-Request-Method": {http.MethodPost},
	}
	res, err := http.DefaultTransport.RoundTrip(req)
	pawtest.OK(t, err)
	defer res.Body.Close()
	origin := res.Header.Get("Access-Control-Allow-Origin")
	for _, name := range []string{"Access-Control-Allow-Credentials", "Set-Cookie", "Cross-Origin-Resource-Policy"} {
		if origin != "" && res.Header.Get(name) != "" {
			t.Errorf("%s %s is answered with %s", method, url, name)
		}
	}
	return res.StatusCode, origin == pageOrigin || origin == "*"
}

func wantReadable(t *testing.T, url, contentType, body string, want int) {
	t.Helper()
	if status, readable := fromPage(t, http.MethodOptions, url, "", ""); status != http.StatusNoContent || !readable {
		t.Errorf("the preflight of %s gets %d, readable: %t", url, status, readable)
	}
	if status, readable := fromPage(t, http.MethodPost, url, contentType, body); status != want || !readable {
		t.Errorf("%s gets %d, readable: %t, want %d", url, status, readable, want)
	}
}

func startRelay(t *testing.T, c relay.Config) (url string) {
	c.AllowOrigins = []string{pageOrigin}
	r := pawtest.Must(serve.StartRelay(t.Context(), serve.RelayOptions{Config: c}))
	t.Cleanup(func() { pawtest.OK(t, r.Close()) })
	return "http://" + r.Addr.String()
}

func TestAPageCanMakeOnlyADevicesCalls(t *testing.T) {
	t.Parallel()
	s := servertest.Start(t, "", serve.Options{AllowOrigins: []string{"*"}, MetricsListen: "127.0.0.1:0"})
	at := s.Device.Address
	wantReadable(t, at+devicev1.DeviceServiceListRunsProcedure, protoType, "", http.StatusOK)
	wantReadable(t, at+devicev1.DeviceServiceListRunsProcedure, "application/json", "{}", http.StatusOK)
	wantReadable(t, at+devicev1.DeviceServiceUploadProcedure, protoType, "\xff", http.StatusBadRequest)
	wantReadable(t, at+devicev1.DeviceServiceUploadProcedure, "text/plain", "", http.StatusUnsupportedMediaType)
	wantReadable(t, at+devicev1.IssuerServiceIssueTokensProcedure, protoType, "", http.StatusUnauthorized)
	for _, url := range []string{
		at + analystv1.AnalystServiceListQueriesProcedure, at + "/" + devicev1.DeviceServiceName + "/.." + analystv1.AnalystServiceListQueriesProcedure,
		at + "/" + devicev1.DeviceServiceName + "/Other", at + devicev1.DeviceServiceListRunsProcedure + "/%2e%2e/%2e%2e/metrics",
		at + "/", at + console.Home, at + "/metrics", at + "/healthz", at + ohttp.GatewayPath, "http://" + s.MetricsAddr.String() + "/metrics",
	} {
		for _, method := range []string{http.MethodOptions, http.MethodGet, http.MethodPost} {
			if _, readable := fromPage(t, method, url, protoType, ""); readable {
				t.Errorf("a page can read %s %s", method, url)
			}
		}
	}
}

func TestAPageCanReadWhyItIsTurnedAway(t *testing.T) {
	t.Parallel()
	s := servertest.Start(t, "", serve.Options{AllowOrigins: []string{pageOrigin}, Tuning: orchestrator.Tuning{RequestRate: 1, InFlightBytes: 1}})
	for _, url := range []string{s.Device.Address + devicev1.DeviceServiceUploadProcedure, startRelay(t, relay.Config{Gateway: s.Device.Address, RequestRate: 1, InFlightBytes: 1})} {
		seen := map[int]bool{}
		pawtest.Eventually(t, "both limits refuse a call", func() bool {
			preflight, _ := fromPage(t, http.MethodOptions, url, "", "")
			status, readable := fromPage(t, http.MethodPost, url, protoType, "")
			if seen[status] = true; !readable || preflight != http.StatusNoContent {
				t.Fatalf("%s gives %d and then %d, readable: %t", url, preflight, status, readable)
			}
			return seen[http.StatusServiceUnavailable] && seen[http.StatusTooManyRequests]
		})
	}
}

func TestARelayAnswersAPageAndTellsTheServerNothingOfIt(t *testing.T) {
	t.Parallel()
	s := servertest.Start(t, "", serve.Options{Watch: func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if r.Method != http.MethodPost || len(r.Header) != 2 || r.Header.Get("Content-Length") == "" || r.Header.Get("Content-Type") == "" {
				t.Errorf("the server got %s with %v", r.Method, r.Header)
			}
			next.ServeHTTP(w, r)
		})
	}})
	url := startRelay(t, relay.Config{Gateway: s.Device.Address, MaxRequestBytes: 10})
	wantReadable(t, url+"/any/path", ohttp.RequestType, "not sealed", http.StatusBadRequest)
	wantReadable(t, url, ohttp.RequestType, "over the limit", http.StatusRequestEntityTooLarge)
	wantReadable(t, url, protoType, "", http.StatusUnsupportedMediaType)
	for _, path := range []string{"/healthz", "/a/../healthz", "/"} {
		if _, readable := fromPage(t, http.MethodGet, url+path, "", ""); readable {
			t.Errorf("a page can read GET %s", path)
		}
	}
	pawtest.OK(t, s.Close())
	wantReadable(t, url, ohttp.RequestType, "", http.StatusBadGateway)
}
