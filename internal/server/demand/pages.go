package demand

import (
	"fmt"
	"slices"
	"time"

	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
)

// returnWithin is how long a run should wait for browsers. It takes in a weekly visit, and Safari may keep a site's rows for no longer.
const returnWithin = 7 * day

// Pages are the stretches of time in which web pages have been devices, oldest first. They are the operator's word, and tell of no device.
type Pages []Stretch

// A Stretch that goes on has no Until. The fields' names are stored.
type Stretch struct {
	From  time.Time
	Until time.Time `json:",omitzero"`
}

// Present reports whether web pages are devices still.
func (p Pages) Present() bool { return len(p) > 0 && p[len(p)-1].Until.IsZero() }

// Toggled returns the stretches once pages have come, or if they were present, gone.
func (p Pages) Toggled(now time.Time) Pages {
	if p = slices.Clone(p); !p.Present() {
		return append(p, Stretch{From: now.UTC()})
	}
	p[len(p)-1].Until = now.UTC()
	return p
}

// pageCaveats goes by when each run took reports, so the pages' coming or going changes nothing for a run that had closed.
func (f *Fleet) pageCaveats(q *Query) []*analystv1.Warning {
	windows := 0
	for _, r := range q.Runs {
		if slices.ContainsFunc(f.Pages, func(s Stretch) bool {
			return (r.Open || !r.Closes.Before(s.From.Truncate(time.Millisecond))) && (s.Until.IsZero() || !q.opens(r).After(s.Until))
		}) {
			windows++
		}
	}
	if windows == 0 {
		return nil
	}
	which := ""
	if windows < len(q.Runs) {
		which = fmt.Sprintf(" in %d of the %d windows", windows, len(q.Runs))
	}
	return []*analystv1.Warning{{
		Kind:    "pages",
		Message: "web pages could answer" + which + ", and a browser does so only on a later visit, so the result leans towards visitors who return",
	}}
}
