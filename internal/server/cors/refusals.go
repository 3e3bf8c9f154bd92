package cors

import (
	"log/slog"
	"net/netip"
	"net/url"
	"slices"
	"sync"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/endpoint"
)

// mostLogged is enough for someone who is setting up. Each origin is logged once in the
// life of the process, so that the log cannot be filled, and is no record of when a site has visitors.
const mostLogged = 10

// refusals tells the operator what a browser does not tell the page: why its call failed.
type refusals struct {
	log *slog.Logger

	mu     sync.Mutex
	logged []string
}

func (r *refusals) note(origin string) {
	shown, advice := describe(origin)
	if shown == "" {
		return
	}
	if n := r.admit(shown); n > 0 {
		r.log.Warn("a web page was refused", "origin", shown, "hint", advice)
		if n == mostLogged {
			r.log.Warn("no more refused pages are logged until a restart")
		}
	}
}

// describe passes only what a browser could have sent. Anyone can write the header, and the operator will paste the advice into a shell.
func describe(origin string) (shown, advice string) {
	if origin == "null" {
		return origin, "a file or a sandboxed frame has no origin for --allow-origin to name, so serve the page over HTTP"
	} else if len(origin) > maxOriginBytes {
		return "", ""
	}
	u, err := url.Parse(origin)
	if parsed, _ := parse(origin); err != nil || parsed != origin || u.Host == "" {
		return "", ""
	}
	// These could identify a device: an address may be its own, and an extension's or a web view's host may be drawn for each installation.
	_, notIP := netip.ParseAddr(u.Hostname())
	switch _, web := defaultPorts[u.Scheme]; {
	case endpoint.IsLoopback(u.Hostname()):
	case !web:
		return u.Scheme + "://...", "if the app or extension is yours, give --allow-origin its origin, or '*' if each installation has its own"
	case notIP == nil:
		return u.Scheme + "://...", "its host is an IP address, which is not logged; if the page is yours, give --allow-origin its origin"
	}
	return origin, "if the page is yours, add --allow-origin " + origin
}

// admit returns an origin's place among those that are logged, or zero.
func (r *refusals) admit(origin string) int {
	r.mu.Lock()
	defer r.mu.Unlock()
	if len(r.logged) == mostLogged || slices.Contains(r.logged, origin) {
		return 0
	}
	r.logged = append(r.logged, origin)
	return len(r.logged)
}
