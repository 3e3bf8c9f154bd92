package enclave

import "github.com/pawpaw-fa/pawpaw/internal/test/pawtest"

// Unseal returns the body of a session's snapshot, and a way to seal another in its place.
func (e *Enclave) Unseal(session, snapshot []byte) (body []byte, reseal func([]byte) []byte) {
	s := pawtest.Must(e.session(session))
	h, body, err := s.open(snapshot)
	return pawtest.Must(body, err), func(other []byte) []byte { return pawtest.Must(seal(h.key(s.secret), h, other, 0)) }
}
