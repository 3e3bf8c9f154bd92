// Package cors lets web pages make a device's calls, if the operator has named their origins.
// It is no access control: only browsers heed it, and it never allows their cookies.
package cors

import (
	"errors"
	"log/slog"
	"net/http"
	"strings"

	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/retry"
)

const (
	anyOrigin = "*"
	// noOrigin says that the pages are gone, which leaving the flag out does not.
	noOrigin = "none"
	// Besides the first two, these are what Connect's own web client sends.
	requestHeaders = "Content-Type, Authorization, Connect-Protocol-Version, Connect-Timeout-Ms, X-User-Agent"
	// maxAge is two hours, the longest that Chromium keeps a preflight's answer.
	maxAge = "7200"
)

// A Policy is the origins that are allowed.
type Policy struct {
	allowed  map[string]bool
	none     bool
	refusals *refusals
}

// New reads the values of --allow-origin, each of which may be a list with commas.
func New(origins []string, log *slog.Logger) (*Policy, error) {
	p := &Policy{allowed: map[string]bool{}, refusals: &refusals{log: log}}
	for text := range strings.SplitSeq(strings.Join(origins, ","), ",") {
		if text = strings.TrimSpace(text); text == "" {
			continue
		} else if text == noOrigin {
			p.none = true
			continue
		}
		origin, err := parse(text)
		if err != nil {
			return nil, err
		}
		p.allowed[origin] = true
	}
	if p.none && len(p.allowed) > 0 {
		return nil, hint.With(errors.New("--allow-origin has both none and an origin"), "none says that no web page is a device any more, so give one or the other")
	}
	return p, nil
}

// AllowsPages reports whether some origin is allowed, and whether the operator has said so either way.
func (p *Policy) AllowsPages() (allows, told bool) {
	return len(p.allowed) > 0, len(p.allowed) > 0 || p.none
}

// Handler applies the policy to the paths that isCall accepts. It must be outside every limit,
// because a browser hides an answer that lacks its headers, and takes a refused preflight for a broken network.
func (p *Policy) Handler(next http.Handler, isCall func(path string) bool) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		// A call is a POST. No cache keeps the answer to that or to its preflight, so one with no origin can do without Vary.
		origins := r.Header["Origin"]
		if len(origins) == 0 || r.Method != http.MethodPost && r.Method != http.MethodOptions || !isCall(r.URL.Path) {
			next.ServeHTTP(w, r)
			return
		}
		h, origin := w.Header(), origins[0]
		if p.allowed[anyOrigin] {
			origin = anyOrigin
		}
		h.Add("Vary", "Origin")
		allowed := p.allowed[origin]
		if allowed {
			h.Set("Access-Control-Allow-Origin", origin)
			h.Set("Access-Control-Expose-Headers", retry.Header)
		} else if !sameOrigin(r, origin) {
			p.refusals.note(origin)
		}
		switch preflight := r.Method == http.MethodOptions && r.Header.Get("Access-Control-Request-Method") != ""; {
		case !preflight:
			// A page on the server's own origin sends that too, and so do some apps that are no browser.
			next.ServeHTTP(w, r)
		case allowed:
			h.Set("Access-Control-Allow-Methods", http.MethodPost)
			h.Set("Access-Control-Allow-Headers", requestHeaders)
			h.Set("Access-Control-Max-Age", maxAge)
			w.WriteHeader(http.StatusNoContent)
		default:
			http.Error(w, "--allow-origin does not name this page's origin", http.StatusForbidden)
		}
	})
}

// sameOrigin believes the browser first, since a proxy may have changed the host.
func sameOrigin(r *http.Request, origin string) bool {
	if site := r.Header.Get("Sec-Fetch-Site"); site != "" {
		return site == "same-origin"
	}
	_, host, _ := strings.Cut(origin, "://")
	return host == r.Host
}
