package token

import (
	"crypto/sha512"
	"crypto/subtle"
	"encoding/binary"
	"sync/atomic"

	"github.com/cloudflare/circl/group"

	devicev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/device/v1"
)

// contextString is RFC 9497's, for POPRF mode.
const contextString = "OPRFV1-\x02-ristretto255-SHA512"

// A redeemer is RFC 9497's Evaluate (section 3.3.3) on the library's group. The
// library's own inverts the day's key for every token, which is a quarter of its time.
type redeemer struct {
	key group.Scalar
	// days has a place for each day on which a token can be live.
	days [Lifetime + 1]atomic.Pointer[dayKey]
}

type dayKey struct {
	day     uint32
	inverse group.Scalar
}

func (r *redeemer) inverse(day uint32) group.Scalar {
	place := &r.days[day%uint32(len(r.days))]
	k := place.Load()
	if k == nil || k.day != day {
		g := suite.Group()
		tweak := g.HashToScalar(framed([]byte("Info"), info(day)), []byte("HashToScalar-"+contextString))
		k = &dayKey{day, g.NewScalar().Inv(g.NewScalar().Add(r.key, tweak))}
		place.Store(k)
	}
	return k.inverse
}

// framed appends a field after its length.
func framed(b, field []byte) []byte {
	return append(binary.BigEndian.AppendUint16(b, uint16(len(field))), field...)
}

// Genuine reports whether this issuer made a token. It does not look at the date.
func (r *redeemer) Genuine(t *devicev1.Token) bool {
	if len(t.GetNonce()) != nonceSize {
		return false
	}
	point := suite.Group().HashToElement(t.GetNonce(), []byte("HashToGroup-"+contextString))
	evaluated, err := point.Mul(point, r.inverse(t.GetDay())).MarshalBinaryCompress()
	output := sha512.Sum512(append(framed(framed(framed(nil, t.GetNonce()), info(t.GetDay())), evaluated), "Finalize"...))
	return err == nil && subtle.ConstantTimeCompare(output[:authenticatorSize], t.GetAuthenticator()) == 1
}
