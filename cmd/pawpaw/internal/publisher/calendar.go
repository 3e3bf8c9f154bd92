package publisher

import (
	"cmp"
	"slices"
	"strings"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/statement"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/token"
)

// calendar returns the old periods whose tokens are still good, and from start on, what the request asks for.
func (r Request) calendar(old []statement.Period, today, start uint32) []statement.Period {
	var base statement.Period
	for _, p := range old {
		if p.From <= start {
			base = p
		}
	}
	next := r.change(base, old, today)
	next.From = start
	if r.Abrupt != "" && start == today {
		return []statement.Period{next} // so the tokens of a stolen key are good no longer
	}
	periods := slices.Clone(old)
	if !next.Same(base) {
		periods = append(slices.DeleteFunc(periods, func(p statement.Period) bool { return p.From >= start }), next)
	}
	for len(periods) > 1 && periods[1].From+token.Lifetime-1 <= today {
		periods = periods[1:]
	}
	return periods
}

func (r Request) change(p statement.Period, old []statement.Period, today uint32) statement.Period {
	// A server's device.json has what holds today, which must not undo a change that is waiting.
	isNew := func(has func(statement.Period) bool) bool {
		for i, q := range old {
			if has(q) && (i == len(old)-1 || old[i+1].From > today) && (r.Abrupt == "" || q.Same(p)) {
				return false
			}
		}
		return true
	}
	if s := r.Server; s != nil {
		if key := strings.ToLower(s.IssuerKey); isNew(func(q statement.Period) bool { return q.IssuerKey == key }) {
			p.IssuerKey = key
		}
		if isNew(func(q statement.Period) bool { return slices.Contains(q.Addresses, s.Address) }) {
			p.Addresses = []string{s.Address}
		}
		if s.Relay != nil && isNew(func(q statement.Period) bool { return slices.Contains(q.Relays, s.Relay.Address) }) {
			p.Relays = []string{s.Relay.Address}
		}
		if s.Relay != nil && isNew(func(q statement.Period) bool { return strings.EqualFold(q.GatewayKey, s.Relay.GatewayKey) }) {
			p.GatewayKey = strings.ToLower(s.Relay.GatewayKey)
		}
	}
	p.IssuerKey = cmp.Or(strings.ToLower(r.Period.IssuerKey), p.IssuerKey)
	p.GatewayKey = cmp.Or(strings.ToLower(r.Period.GatewayKey), p.GatewayKey)
	if len(r.Period.Addresses) > 0 {
		p.Addresses = r.Period.Addresses
	}
	if len(r.Period.Relays) > 0 {
		p.Relays = r.Period.Relays
	}
	if r.NoRelay {
		p.Relays, p.GatewayKey = nil, ""
	}
	return p
}
