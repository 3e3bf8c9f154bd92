package enclave

import (
	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/report"
	planv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/plan/v1"
)

// A Rehearsal is the enclave's bound check, sum and noise, without encryption or
// a count of releases. It serves statistical tests, which need thousands of
// releases. It holds no key, so it can open no real report.
type Rehearsal struct{ s *session }

// NewRehearsal returns an empty histogram.
func NewRehearsal(p *plan.Plan) Rehearsal { return Rehearsal{newSession(p)} }

// Add counts one report's payload.
func (r Rehearsal) Add(payload []byte) {
	entries, _ := report.Unmarshal(r.s.plan, payload) // out of bounds counts as empty
	r.s.add(entries)
}

// Releases returns a function for one goroutine. Each call gives a last release of the reports so far, with fresh noise.
func (r Rehearsal) Releases(n plan.Noise) func() (*planv1.Histogram, error) {
	noise := newSource(n)
	return func() (h *planv1.Histogram, err error) {
		if h, err = r.s.anonymise(noise); err == nil {
			h.Number, h.Last, h.Mechanism, h.Reports = r.s.plan.Privacy.GetReleases(), true, n.Mechanism, r.s.reports
		}
		return h, err
	}
}

// SealedSize returns the length to which the release would be padded.
func (r Rehearsal) SealedSize(n plan.Noise) int { return r.s.sealedSize(n) }
