// Package limit protects a server or a relay from too many requests, and from those that take too much memory.
package limit

import (
	"fmt"
	"hash/maphash"
	"net/http"
	"net/netip"
	"strings"
	"sync/atomic"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/retry"
)

// A rateLimit counts each address's requests in the current second. It keeps no
// address: each falls in a slot by a keyed hash, and the few that share a slot share its limit.
type rateLimit struct {
	perSecond   uint64
	behindProxy bool
	refused     func()
	// now is the wall clock, whatever clock the schedule runs on.
	now  func() time.Time
	seed maphash.Seed
	// A slot has a second in its upper half, and a count in its lower.
	slots [1 << 14]atomic.Uint64
}

// Rate answers 429 to an address that is over perSecond, and calls refused. Health checks are exempt.
func Rate(next http.Handler, perSecond uint32, behindProxy bool, refused func()) http.Handler {
	l := &rateLimit{perSecond: uint64(perSecond), behindProxy: behindProxy, refused: refused, now: time.Now, seed: maphash.MakeSeed()}
	return l.wrap(next)
}

func (l *rateLimit) wrap(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/healthz" || r.URL.Path == "/readyz" || l.allow(l.sender(r)) {
			next.ServeHTTP(w, r)
			return
		}
		l.refused()
		w.Header().Set(retry.Header, retry.Seconds)
		// Connect and gRPC clients both read this status as UNAVAILABLE, and try again.
		http.Error(w, fmt.Sprintf("more than %d requests in a second from one address", l.perSecond), http.StatusTooManyRequests)
	})
}

// sender believes only the last address in X-Forwarded-For, which the proxy wrote.
// If the proxy hides its clients, they share its limit.
func (l *rateLimit) sender(r *http.Request) netip.Addr {
	if hops := r.Header["X-Forwarded-For"]; l.behindProxy && len(hops) > 0 {
		last := hops[len(hops)-1]
		last = strings.TrimSpace(last[strings.LastIndexByte(last, ',')+1:])
		if client, err := netip.ParseAddr(last); err == nil {
			return client
		} else if client, err := netip.ParseAddrPort(last); err == nil {
			return client.Addr()
		}
	}
	peer, _ := netip.ParseAddrPort(r.RemoteAddr) // peers with no address count as one
	return peer.Addr()
}

func (l *rateLimit) allow(sender netip.Addr) bool {
	key := sender.As16()
	if sender.Unmap().Is6() {
		// One subscriber has a whole /64.
		clear(key[8:])
	}
	slot, second := &l.slots[maphash.Bytes(l.seed, key[:])%uint64(len(l.slots))], uint64(l.now().Unix())<<32
	for {
		old := slot.Load()
		count := old - second
		if count >= 1<<32 {
			count = 0
		}
		if count >= l.perSecond {
			return false
		}
		if slot.CompareAndSwap(old, second+count+1) {
			return true
		}
	}
}
