package enclave

import (
	"slices"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	planv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/plan/v1"
)

// A Rehearsal is the enclave's bound check, sum and noise, without encryption or
// a count of releases. It serves statistical tests, which need thousands of
// releases. It holds no key, so it can open no real report.
type Rehearsal struct{ s *session }

// NewRehearsal returns an empty histogram.
func NewRehearsal(p *plan.Plan) Rehearsal { return Rehearsal{newSession(p, nil, true)} }

// Add counts one report's payload.
func (r Rehearsal) Add(payload []byte) {
	r.s.reports++
	r.s.sum.add(r.s.sum.parse(payload), 1)
}

// Releases returns a function for one goroutine. Each call gives a last release of the reports so far, with fresh noise.
func (r Rehearsal) Releases(n plan.Noise) func() *planv1.Histogram {
	noise, all, form := newSource(n), r.s.sum.candidates(), r.s.sum.form(r.s.reports, n)
	return func() *planv1.Histogram {
		c, h := all, &planv1.Histogram{Number: r.s.plan.Privacy.GetReleases(), Last: true, Mechanism: n.Mechanism}
		c.keys.Words = slices.Clone(c.keys.Words)
		readRelease(r.s.sum.appendRelease(nil, c, form, noise), h)
		return h
	}
}

// SealedSize returns the length to which the release would be padded.
func (r Rehearsal) SealedSize(n plan.Noise) int { return r.s.sum.form(r.s.reports, n).size }
