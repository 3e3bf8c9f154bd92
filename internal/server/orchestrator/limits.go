package orchestrator

import (
	"net/http"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/ohttp"
	"github.com/pawpaw-fa/pawpaw/internal/server/limit"
)

// DefaultRequestRate is how many requests one address may make in a second. It is
// high because a mobile carrier, a relay or a load test puts many devices behind one.
const DefaultRequestRate = 100_000

// LimitRate answers 429 to an address that is over the limit. Health checks are exempt.
//
// The gateway counts apart, since one relay may speak for the whole fleet. Anyone can call it,
// though, so unless a relay is known or it has a rate of its own, it is as strict as the rest.
func (o *Orchestrator) LimitRate(next http.Handler, relayed bool) http.Handler {
	t := o.config.Tuning
	if t.GatewayRate == 0 {
		if t.GatewayRate = t.RequestRate; relayed {
			t.GatewayRate = max(t.RequestRate, DefaultRequestRate)
		}
	}
	direct := limit.Rate(next, t.RequestRate, o.config.BehindProxy, o.metrics.RateLimited.Inc)
	gateway := limit.Rate(next, t.GatewayRate, o.config.BehindProxy, o.metrics.RateLimited.Inc)
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == ohttp.GatewayPath {
			gateway.ServeHTTP(w, r)
		} else {
			direct.ServeHTTP(w, r)
		}
	})
}
