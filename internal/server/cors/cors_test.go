package cors

import (
	"bytes"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"reflect"
	"strings"
	"testing"

	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
)

const page = "https://app.example.com"

// Each result is what `new URL(text).origin` gives, but for the schemes of apps.
func TestAnOriginMeansWhatABrowserSends(t *testing.T) {
	for text, want := range map[string]string{
		page:                           page,
		"HTTPS://App.Example.COM:443/": page,
		"https://app.example.com:":     page,
		"https://app.example.com.":     page + ".",
		"https://app.example.com:80":   page + ":80",
		"http://localhost:80":          "http://localhost",
		"http://localhost:05173":       "http://localhost:5173",
		"http://127.0.0.1:8000/":       "http://127.0.0.1:8000",
		"http://[0:0:0:0:0:0:0:1]:81":  "http://[::1]:81",
		"http://[::FFFF:127.0.0.1]":    "http://[::ffff:7f00:1]",
		"https://BÜCHER.example":       "https://xn--bcher-kva.example",
		"https://faß.example":          "https://xn--fa-hia.example",
		"https://例え。example":           "https://xn--r8jz45g.example",
		"https://my_app.example":       "https://my_app.example",
		"https://pr--12.example":       "https://pr--12.example",
		"capacitor://localhost":        "capacitor://localhost",
		"app://main":                   "app://main",
		"chrome-extension://abcdef/":   "chrome-extension://abcdef",
	} {
		for _, text := range []string{text, want} {
			if got, err := parse(text); got != want {
				t.Errorf("%q gives %q and %v, want %q", text, got, err, want)
			}
		}
	}
}

func TestAMistypedOriginIsExplained(t *testing.T) {
	for text, want := range map[string][2]string{
		"app.example.com":                 {"no scheme", "did you mean https://app.example.com?"},
		"localhost:5173/app":              {"no scheme", "did you mean http://localhost:5173?"},
		"https:/app.example.com":          {"no scheme", example},
		"://app.example.com":              {"not an origin", example},
		page + " " + page:                 {"not an origin", example},
		page + "/shop":                    {"a path", "write " + page + ","},
		page + "?a=b":                     {"a path", "write " + page + ","},
		page + "/#top":                    {"a path", "write " + page + ","},
		"https://me@app.example.com":      {"a user name", "write " + page},
		"https://*.example.com":           {"a wildcard", "in full"},
		"http://localhost:*":              {"a wildcard", "in full"},
		"null":                            {"any site", "over HTTP"},
		"file:///index.html":              {"any site", "over HTTP"},
		"htps://app.example.com":          {"a scheme", example},
		"wss://app.example.com":           {"a scheme", example},
		"https://":                        {"host", example},
		"https://.example.com":            {"host", example},
		"https://a;b.example":             {"host", example},
		"http://127.1":                    {"host", example},
		"http://[fe80::1%25eth0]":         {"host", example},
		"http://localhost:0":              {"port", example},
		"http://localhost:65536":          {"port", example},
		page + strings.Repeat(".a", 1000): {"too long", example},
	} {
		_, err := New([]string{page, text}, nil)
		pawtest.WantError(t, err, fmt.Sprintf("--allow-origin %q", text), want[0], "\nhint: ", want[1])
	}
}

// site is a policy in front of a handler that answers 418, and whose only call is /call.
type site struct {
	http.Handler
	log bytes.Buffer
}

func newSite(origins ...string) *site {
	s := &site{}
	p := pawtest.Must(New(origins, slog.New(slog.NewTextHandler(&s.log, nil))))
	s.Handler = p.Handler(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusTeapot) }), func(path string) bool { return path == "/call" })
	return s
}

func (s *site) ask(t *testing.T, method, path, origin, fetchSite string) *httptest.ResponseRecorder {
	req, res := httptest.NewRequestWithContext(t.Context(), method, "https://fa.example.com"+path, nil), httptest.NewRecorder()
	req.Header = http.Header{"Origin": {origin}, "Sec-Fetch-Site": {fetchSite}, "Access-Control-Request-Method": {"POST"}}
	s.ServeHTTP(res, req)
	return res
}

func TestOnlyNamedOriginsAreAllowed(t *testing.T) {
	named, all := newSite("http://localhost:5173, HTTPS://app.example.com/,", "https://b.example"), newSite(page, "*")
	for _, c := range []struct {
		site         *site
		origin, want string
	}{
		{named, page, page}, {named, "http://localhost:5173", "http://localhost:5173"}, {named, "https://b.example", "https://b.example"},
		{named, "http://app.example.com", ""}, {named, page + ":8443", ""}, {named, page + ".b.example", ""}, {named, "https://a.app.example.com", ""},
		{named, "null", ""}, {named, "*", ""}, {named, "", ""}, {newSite(), page, ""}, {all, page, "*"}, {all, "https://b.example", "*"},
	} {
		want := http.Header{"Vary": {"Origin"}}
		if c.want != "" {
			want["Access-Control-Allow-Origin"], want["Access-Control-Expose-Headers"] = []string{c.want}, []string{"Retry-After"}
		}
		if res := c.site.ask(t, http.MethodPost, "/call", c.origin, ""); res.Code != http.StatusTeapot || !reflect.DeepEqual(res.Header(), want) {
			t.Errorf("a call from %q gets %d %v", c.origin, res.Code, res.Header())
		}
		status := http.StatusNoContent
		if c.want == "" {
			status, want["Content-Type"], want["X-Content-Type-Options"] = http.StatusForbidden, []string{"text/plain; charset=utf-8"}, []string{"nosniff"}
		} else {
			want["Access-Control-Allow-Methods"], want["Access-Control-Allow-Headers"], want["Access-Control-Max-Age"] = []string{"POST"}, []string{requestHeaders}, []string{"7200"}
		}
		if res := c.site.ask(t, http.MethodOptions, "/call", c.origin, ""); res.Code != status || !reflect.DeepEqual(res.Header(), want) {
			t.Errorf("a preflight from %q gets %d %v", c.origin, res.Code, res.Header())
		}
		if res := c.site.ask(t, http.MethodOptions, "/other", c.origin, ""); res.Code != http.StatusTeapot || len(res.Header()) > 0 {
			t.Errorf("elsewhere %q gets %d %v", c.origin, res.Code, res.Header())
		}
	}
}

func TestACallWithNoOriginCostsNothing(t *testing.T) {
	s, req, res := newSite("*"), httptest.NewRequestWithContext(t.Context(), http.MethodPost, "/call", nil), httptest.NewRecorder()
	if n := testing.AllocsPerRun(100, func() { s.ServeHTTP(res, req) }); n > 0 || len(res.Header()) > 0 {
		t.Errorf("it takes %v allocations, and gets %v", n, res.Header())
	}
}

func TestARefusalIsLogged(t *testing.T) {
	for _, c := range []struct{ method, origin, fetchSite, want string }{
		{"OPTIONS", "http://localhost:5173", "cross-site", `origin=http://localhost:5173 hint="if the page is yours, add --allow-origin http://localhost:5173"`},
		// The browser remembers a preflight from before a restart.
		{"POST", "https://b.example.com", "same-site", "--allow-origin https://b.example.com"},
		{"OPTIONS", "null", "", "serve the page over HTTP"},
		{"OPTIONS", "moz-extension://0123-4567", "", "origin=moz-extension://... "},
		{"OPTIONS", "vscode-webview://0123-4567", "", "origin=vscode-webview://... "},
		{"OPTIONS", "capacitor://localhost", "", "--allow-origin capacitor://localhost"},
		{"OPTIONS", "http://127.0.0.1:8000", "", "--allow-origin http://127.0.0.1:8000"},
		{"OPTIONS", "https://192.0.2.1:8000", "", `origin=https://... hint="its host is an IP address`},
		{"OPTIONS", "https://[2001:db8::1]", "", `origin=https://... hint="its host is an IP address`},
		{"GET", "https://b.example.com", "cross-site", ""},
		{"OPTIONS", page, "cross-site", ""},
		{"POST", "https://proxy.example.com", "same-origin", ""},
		{"POST", "https://fa.example.com", "", ""},
		{"OPTIONS", "", "", ""},
		{"OPTIONS", "*", "", ""},
		{"OPTIONS", "https://$(id).example", "", ""},
		{"OPTIONS", "https://a.example\x1b[2J\nlevel=ERROR", "", ""},
		{"OPTIONS", "https://" + strings.Repeat("a", 1000), "", ""},
	} {
		s := newSite(page)
		s.ask(t, c.method, "/call", c.origin, c.fetchSite)
		if got := s.log.String(); !strings.Contains(got, c.want) || (got == "") != (c.want == "") || strings.Contains(got, "0123-4567") {
			t.Errorf("for %q the log is %q, want %q", c.origin, got, c.want)
		}
	}
}

func TestTheLogIsNoRecordOfVisits(t *testing.T) {
	s := newSite()
	for i := range 200 {
		s.ask(t, http.MethodOptions, "/call", fmt.Sprintf("https://site%d.example", i/2%50), "")
	}
	log := s.log.String()
	if strings.Count(log, "\n") != mostLogged+1 || strings.Count(log, "origin=https://site0.") != 1 || !strings.HasSuffix(log, "until a restart\"\n") {
		t.Errorf("the log is\n%s", log)
	}
}

// A cache may keep the answer to a GET, and give it to a page of another origin or of none.
func TestOnlyAPostIsACall(t *testing.T) {
	for _, method := range []string{http.MethodGet, http.MethodHead, http.MethodPut} {
		if res := newSite(page).ask(t, method, "/call", page, ""); res.Code != http.StatusTeapot || len(res.Header()) > 0 {
			t.Errorf("%s gets %d %v", method, res.Code, res.Header())
		}
	}
}

func TestNoneIsNotTheSameAsNothing(t *testing.T) {
	for flag, want := range map[string][2]bool{"": {false, false}, " ,": {false, false}, "none": {false, true}, page: {true, true}, "*": {true, true}} {
		if allows, told := pawtest.Must(New([]string{flag}, nil)).AllowsPages(); [2]bool{allows, told} != want {
			t.Errorf("%q allows pages: %t, and says so: %t", flag, allows, told)
		}
	}
	if res := newSite("none").ask(t, http.MethodOptions, "/call", "none", ""); res.Code != http.StatusForbidden {
		t.Errorf("a page that calls itself none gets %d", res.Code)
	}
	_, err := New([]string{page, "none"}, nil)
	pawtest.WantError(t, err, "both none and an origin")
}

func TestAnAddressThatAPageRefusesIsExplained(t *testing.T) {
	for address, want := range map[string]string{
		"https://127.1": "IPv4", "https://0X7f.1": "IPv4", "https://1.2.3.04": "IPv4", "https://1.2.3.4.": "IPv4", "https://a.1": "IPv4",
		"https://a.example:65536": "port", "https://u@a.example": "user name", "https://a.example/a b": "a space", `https://a.example/a\b`: "backslash",
		"https://a$b.example": "its host", "https://xn--a.example": "its host", "https://[fe80::1%25eth0]": "its host", "https://b%C3%BCcher.example": "its host",
	} {
		pawtest.WantError(t, CheckAddress(address), want)
	}
	for _, address := range []string{"HTTPS://A.example.:8443/a?b#c", "https://a_b.example:", "https://bücher.example", "https://[2001:DB8:0::1]", "http://127.0.0.1:1"} {
		pawtest.OK(t, CheckAddress(address))
	}
}
