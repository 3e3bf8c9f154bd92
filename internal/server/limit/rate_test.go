package limit

import (
	"hash/maphash"
	"net/http"
	"net/http/httptest"
	"testing"
	"time"

	"connectrpc.com/connect/v2"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/retry"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/rpc"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	devicev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/device/v1"
)

// limited serves nothing, behind a limit. Each one has a new hash key.
func limited(perSecond uint64, behindProxy bool, now func() time.Time) http.Handler {
	l := &rateLimit{perSecond: perSecond, behindProxy: behindProxy, now: now, seed: maphash.MakeSeed(), refused: func() {}}
	return l.wrap(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {}))
}

type sender struct{ peer, forwardedFor string }

func (s sender) request(tb testing.TB, path string) *http.Request {
	r := httptest.NewRequestWithContext(tb.Context(), http.MethodPost, path, nil)
	if r.RemoteAddr = s.peer; s.forwardedFor != "" {
		r.Header.Set("X-Forwarded-For", s.forwardedFor)
	}
	return r
}

func (s sender) passes(t *testing.T, h http.Handler, path string) bool {
	w := httptest.NewRecorder()
	h.ServeHTTP(w, s.request(t, path))
	return w.Code == http.StatusOK
}

func TestAnAddressGetsItsRateEachSecond(t *testing.T) {
	clock, s := pawtest.NewClock(), sender{peer: "192.0.2.1:5"}
	h := limited(3, false, clock.Now)
	for _, step := range []time.Duration{0, time.Second, -time.Hour} {
		clock.Advance(step)
		for i := range 5 {
			if got := s.passes(t, h, "/"); got != (i < 3) {
				t.Errorf("after %s, request %d passed: %t", step, i+1, got)
			}
		}
	}
	if !s.passes(t, h, "/healthz") {
		t.Error("a health check was turned away")
	}
}

func TestWhoSharesALimit(t *testing.T) {
	const proxy = "192.0.2.9:1"
	for name, c := range map[string]struct {
		a, b                sender
		behindProxy, shared bool
	}{
		"two ports":               {sender{"192.0.2.1:1", ""}, sender{"192.0.2.1:2", ""}, false, true},
		"two addresses":           {sender{"192.0.2.1:1", ""}, sender{"192.0.2.2:1", ""}, false, false},
		"one IPv6 subscriber":     {sender{"[2001:db8::1]:1", ""}, sender{"[2001:db8::2]:1", ""}, false, true},
		"two IPv6 subscribers":    {sender{"[2001:db8::1]:1", ""}, sender{"[2001:db8:0:1::1]:1", ""}, false, false},
		"a header with no proxy":  {sender{proxy, "192.0.2.1"}, sender{proxy, "192.0.2.2"}, false, true},
		"two clients of a proxy":  {sender{proxy, "192.0.2.1"}, sender{proxy, "192.0.2.2:80"}, true, false},
		"a client's own header":   {sender{proxy, "192.0.2.7, 192.0.2.1"}, sender{proxy, "192.0.2.8, 192.0.2.1"}, true, true},
		"a proxy that hides them": {sender{proxy, ""}, sender{proxy, "unknown"}, true, true},
	} {
		// Two addresses meet in a slot under one key in 16,384, and under two keys once in 268 million.
		shared := true
		for range 2 {
			h := limited(1, c.behindProxy, pawtest.NewClock().Now)
			shared = shared && c.a.passes(t, h, "/") && !c.b.passes(t, h, "/")
		}
		if shared != c.shared {
			t.Errorf("%s: share a limit: %t", name, shared)
		}
	}
}

func TestADeviceOverTheRateIsAskedToWait(t *testing.T) {
	server := httptest.NewServer(limited(0, false, time.Now))
	defer server.Close()
	ctx, info := connect.NewClientContext(t.Context())
	_, err := devicev1.NewDeviceServiceClient(rpc.NewClient(server.Client(), server.URL, "", 1<<10)).Upload(ctx, &devicev1.UploadRequest{})
	if err == nil || !retry.Temporary(err) || retry.AskedDelay(info) != time.Second {
		t.Errorf("got %v and a delay of %s", err, retry.AskedDelay(info))
	}
}

func BenchmarkRateLimit(b *testing.B) {
	h, r := limited(1<<31, false, time.Now), sender{peer: "192.0.2.1:5"}.request(b, "/")
	b.ReportAllocs()
	for b.Loop() {
		h.ServeHTTP(nil, r)
	}
}
