package issuer

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
)

// A mock is an identity provider on loopback, and a login that follows it.
type mock struct {
	*httptest.Server
	t       *testing.T
	clock   *pawtest.Clock
	login   *Login
	refresh func(context.Context, bool) error
	keys    atomic.Pointer[http.HandlerFunc]
	fetches atomic.Int32
}

func newMock(t *testing.T, start func(http.Handler) *httptest.Server, path string) *mock {
	m, mux := &mock{t: t, clock: pawtest.NewClock()}, http.NewServeMux()
	mux.HandleFunc("/keys", func(w http.ResponseWriter, r *http.Request) { m.fetches.Add(1); (*m.keys.Load())(w, r) })
	mux.Handle("/moved", http.RedirectHandler("/keys", http.StatusFound))
	mux.HandleFunc("/{tenant}/.well-known/openid-configuration", func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprintf(w, `{"issuer": "%s/%s/", "jwks_uri": "%[1]s/keys"}`, m.URL, strings.Replace(r.PathValue("tenant"), "common", "{tenantid}", 1))
	})
	m.Server = start(mux)
	t.Cleanup(m.Close)
	m.login = newTestLogin(m.URL + "/app/")
	m.refresh = pawtest.Must(m.login.Follow(m.URL+path, m.clock.Now))
	return m
}

func (m *mock) answer(h http.HandlerFunc) { m.keys.Store(&h) }

func (m *mock) publish(cacheControl string, keys ...string) {
	m.answer(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Cache-Control", cacheControl)
		fmt.Fprint(w, setOf(keys...))
	})
}

// after moves the clock, has the login look, and checks how often it has fetched the keys in all.
func (m *mock) after(d time.Duration, fetches int32) error {
	m.t.Helper()
	m.clock.Advance(d)
	err := m.refresh(m.t.Context(), false)
	if got := m.fetches.Load(); got != fetches {
		m.t.Fatalf("the keys were fetched %d times, want %d (%v)", got, fetches, err)
	}
	return err
}

func TestKeysAreFoundFromEachKindOfURL(t *testing.T) {
	key := newSigner("a")
	for _, path := range []string{"/keys", "/moved", "/app", "/app/", "/app/.well-known/openid-configuration", "/common/.well-known/openid-configuration"} {
		m := newMock(t, httptest.NewServer, path)
		m.publish("", key.jwk())
		pawtest.OK(t, key.signsIn(t, m.login))
	}
	m := newMock(t, httptest.NewServer, "/other/.well-known/openid-configuration")
	pawtest.WantError(t, m.after(0, 0), "is for the issuer", "--jwt-issuer")
}

func TestKeysAreKeptForAsLongAsTheProviderSays(t *testing.T) {
	m, old, next := newMock(t, httptest.NewServer, "/keys"), newSigner("old"), newSigner("next")
	m.publish("public, max-age=19000, must-revalidate", old.jwk())
	pawtest.OK(t, m.after(0, 1))
	m.publish("no-store", next.jwk())
	pawtest.OK(t, m.after(18999*time.Second, 1))
	pawtest.OK(t, old.signsIn(t, m.login))
	pawtest.OK(t, m.after(time.Second, 2))
	m.publish("max-age=99999999999999", next.jwk())
	pawtest.OK(t, m.after(leastAge-time.Second, 2))
	pawtest.OK(t, m.after(time.Second, 3))
	pawtest.OK(t, m.after(mostAge-time.Second, 3))
	pawtest.OK(t, m.after(time.Second, 4))
	pawtest.OK(t, m.after(-time.Hour, 5))
	pawtest.OK(t, m.refresh(t.Context(), true))
	pawtest.OK(t, m.after(0, 6))
	pawtest.WantError(t, old.signsIn(t, m.login), "unauthenticated")

	const noon, one = "Wed, 04 Mar 2026 12:00:00 GMT", "Wed, 04 Mar 2026 13:00:00 GMT"
	for want, h := range map[time.Duration]http.Header{
		defaultAge: {}, time.Hour: {"Date": {noon}, "Expires": {one}}, 0: {"Expires": {"-1"}},
		400 * time.Second: {"Cache-Control": {"public", `Max-Age="600"`}, "Age": {"200"}, "Expires": {one}},
	} {
		if got := freshness(h, m.clock.Now()); got != want {
			t.Errorf("%v is fresh for %s, want %s", h, got, want)
		}
	}
}

func TestANewKeyWorksAtOnceAndUnknownOnesCauseFewFetches(t *testing.T) {
	m, old, next := newMock(t, httptest.NewServer, "/keys"), newSigner("old"), newSigner("next")
	m.publish("max-age=86400", old.jwk())
	pawtest.OK(t, m.after(0, 1))
	m.publish("max-age=86400", old.jwk(), next.jwk())
	var devices sync.WaitGroup
	for range 20 {
		devices.Go(func() {
			if err := next.signsIn(t, m.login); err != nil {
				t.Error(err)
			}
		})
	}
	devices.Wait()
	for i := range 30 {
		pawtest.WantError(t, newSigner(fmt.Sprint(i)).signsIn(t, m.login), "unauthenticated")
		pawtest.OK(t, m.after(time.Second, int32(2+i/10)))
	}
}

func TestAProviderThatIsDownAtTheStartOrLater(t *testing.T) {
	m, key := newMock(t, httptest.NewServer, "/keys"), newSigner("a")
	m.answer(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusServiceUnavailable) })
	pawtest.WantError(t, m.after(0, 1), "no keys yet", "status 503")
	pawtest.WantError(t, m.after(time.Second, 2), "503")
	pawtest.WantError(t, m.after(time.Second, 2), "503")
	pawtest.WantError(t, key.signsIn(t, m.login), "unavailable")
	m.publish("", key.jwk())
	pawtest.OK(t, m.after(leastAge, 4))

	for want, h := range map[string]http.HandlerFunc{
		"status 404":         http.NotFound,
		"no key":             func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, setOf()) },
		"more than 1 MiB":    func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, strings.Repeat(" ", 2<<20)) },
		"too many redirects": http.RedirectHandler("/keys", http.StatusFound).ServeHTTP,
		"unexpected EOF":     func(w http.ResponseWriter, _ *http.Request) { w.Header().Set("Content-Length", "9") },
	} {
		m.answer(h)
		pawtest.WantError(t, m.refresh(t.Context(), true), m.URL, want)
		pawtest.OK(t, key.signsIn(t, m.login))
	}
	m.login.provider.timeout = 50 * time.Millisecond
	m.answer(func(w http.ResponseWriter, r *http.Request) {
		_, _ = io.WriteString(w, "{")
		_ = http.NewResponseController(w).Flush()
		<-r.Context().Done()
	})
	pawtest.WantError(t, m.refresh(t.Context(), true), "did not answer within")
	pawtest.OK(t, key.signsIn(t, m.login))
	pawtest.WantError(t, newSigner("b").signsIn(t, m.login), "unavailable") // it may be a good one
}

func TestKeysComeOnlyOverTLSOrLoopback(t *testing.T) {
	plain, secure, key := newMock(t, httptest.NewServer, "/keys"), newMock(t, httptest.NewTLSServer, "/keys"), newSigner("a")
	plain.publish("", key.jwk())
	secure.publish("", key.jwk())
	pawtest.WantError(t, secure.after(0, 0), "certificate")
	secure.login.provider.client.Transport = secure.Client().Transport
	pawtest.OK(t, secure.refresh(t.Context(), true))
	for _, h := range []http.HandlerFunc{
		http.RedirectHandler(plain.URL+"/keys", http.StatusFound).ServeHTTP,
		func(w http.ResponseWriter, _ *http.Request) {
			fmt.Fprintf(w, `{"issuer": %q, "jwks_uri": "%s/keys"}`, secure.login.issuer, plain.URL)
		},
	} {
		secure.answer(h)
		pawtest.WantError(t, secure.refresh(t.Context(), true), "not an https URL")
	}
	if plain.fetches.Load() != 0 {
		t.Error("a fetch left TLS")
	}
	// These are only judged, and never fetched.
	for _, address := range []string{"http://user:secret@keys.invalid/", "ftp://127.0.0.1/", "file:///keys", "https://"} {
		u := pawtest.Must(url.Parse(address))
		if err := allowed(u, u); err == nil || strings.Contains(err.Error(), "secret") {
			t.Errorf("%s gave %v", address, err)
		}
	}
}

func TestASecretInTheURLGoesOnlyToTheProvider(t *testing.T) {
	m, other := newMock(t, httptest.NewServer, "/keys"), newMock(t, httptest.NewServer, "/keys")
	refresh := pawtest.Must(m.login.Follow(strings.Replace(m.URL, "//", "//hidden@", 1)+"/keys?apikey=hidden", m.clock.Now))
	other.answer(func(w http.ResponseWriter, r *http.Request) {
		if strings.Contains(fmt.Sprint(r.Header), "hidden") {
			t.Errorf("another server was sent %v", r.Header)
		}
		http.NotFound(w, r)
	})
	for want, h := range map[string]http.HandlerFunc{
		"status 404": http.RedirectHandler(other.URL+"/keys", http.StatusFound).ServeHTTP,
		"is for the issuer": func(w http.ResponseWriter, _ *http.Request) {
			fmt.Fprint(w, `{"issuer": "other", "jwks_uri": "/keys"}`)
		},
		"is not a URL": func(w http.ResponseWriter, _ *http.Request) {
			fmt.Fprintf(w, `{"issuer": %q, "jwks_uri": ":"}`, m.login.issuer)
		},
	} {
		m.answer(h)
		err := refresh(t.Context(), true)
		if pawtest.WantError(t, err, m.URL+"/keys", want); strings.Contains(err.Error(), "hidden") {
			t.Errorf("the failure repeats the secret: %v", err)
		}
	}
}
