package cors

import (
	"log/slog"
	"slices"
	"strings"
	"sync"
	"time"
)

// originsPerMinute is enough for someone who tries both localhost and 127.0.0.1, and keeps the log from being a record of requests.
const originsPerMinute = 3

// refusals tells the operator what a browser does not tell the page: why its call failed.
type refusals struct {
	log *slog.Logger
	now func() time.Time

	mu     sync.Mutex
	since  time.Time
	logged []string
}

func newRefusals(log *slog.Logger) *refusals { return &refusals{log: log, now: time.Now} }

// note logs only what a browser could have sent. Anyone can write the header, and the operator will paste the hint into a shell.
func (r *refusals) note(origin string) {
	advice := "if the page is yours, add --allow-origin " + origin
	switch scheme, _, _ := strings.Cut(origin, "://"); {
	case origin == "null":
		advice = "a file or a sandboxed frame has no origin for --allow-origin to name, so serve the page over HTTP"
	case scheme == "moz-extension" || scheme == "safari-web-extension":
		// The rest is drawn for each installation, and so would identify a device.
		origin, advice = scheme+"://...", "each installation has an origin of its own, so only --allow-origin '*' allows it"
	case origin == anyOrigin || len(origin) > maxOriginBytes:
		return
	default:
		if parsed, _ := parse(origin); parsed == "" || parsed != origin {
			return
		}
	}
	if r.admit(origin) {
		r.log.Warn("a web page was refused", "origin", origin, "hint", advice)
	}
}

func (r *refusals) admit(origin string) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	if now := r.now(); now.Sub(r.since) >= time.Minute {
		r.since, r.logged = now, nil
	}
	if len(r.logged) == originsPerMinute || slices.Contains(r.logged, origin) {
		return false
	}
	r.logged = append(r.logged, origin)
	return true
}
