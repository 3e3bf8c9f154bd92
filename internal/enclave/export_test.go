package enclave

import (
	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
)

// Unseal returns the body of a session's snapshot.
func (e *Enclave) Unseal(session, snapshot []byte) []byte {
	_, body, err := pawtest.Must(e.session(session)).open(snapshot)
	return pawtest.Must(body, err)
}

// Reseal returns a session's snapshot with another version and body.
func (e *Enclave) Reseal(session, snapshot []byte, version uint8, body []byte) []byte {
	s := pawtest.Must(e.session(session))
	h, _, err := s.open(snapshot)
	h.Version = version
	return pawtest.Must(seal(pawtest.Must(h, err).key(s.secret), h, len(body), func(b []byte) []byte { return append(b, body...) }))
}

// Pretend has a session take its tables to be longer than their first rooms, so that those come into play.
func (e *Enclave) Pretend(session []byte) {
	s := pawtest.Must(e.session(session))
	for table, t := range []*sums{&s.sum.keys, &s.sum.cells} {
		_, room, _ := s.plan.Growth()[table].Step(0)
		t.most = int(room+1) * t.perReport
	}
}

// Rows returns the words of a session's keys.
func (e *Enclave) Rows(session []byte) []uint64 {
	return pawtest.Must(e.session(session)).sum.keys.Words
}

// Draw returns one draw of the noise on a device count.
func Draw(n plan.Noise) int64 {
	s := newSource(n)
	return s.draw(deviceCount, 1, s.level())
}
