package token

import (
	"crypto"
	"crypto/rand"
	"crypto/sha512"
	"crypto/subtle"
	"encoding/binary"
	"encoding/hex"
	"sync/atomic"

	"github.com/cloudflare/circl/expander"
	"github.com/cloudflare/circl/oprf"
	"github.com/gtank/ristretto255"

	devicev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/device/v1"
)

// contextString is RFC 9497's, for POPRF mode.
const contextString = "OPRFV1-\x02-ristretto255-SHA512"

// An Issuer makes and checks tokens. It is safe for concurrent use.
//
// It takes the server's steps of RFC 9497 (sections 2.2.1 and 3.3.3) on a library's group. circl's own server, whose
// client checks this one's every answer, costs twice as much: it derives the day's key for each call, and adds up the proof term by term.
type Issuer struct {
	key *ristretto255.Scalar
	// days has a place for each day on which a token can be live.
	days [Lifetime + 1]atomic.Pointer[dayKey]
}

// A dayKey is the issuer's key, tweaked by a day.
type dayKey struct {
	day             uint32
	secret, inverse *ristretto255.Scalar
	info, public    []byte
}

// NewIssuer derives an issuer from its secret.
func NewIssuer(seed []byte) (*Issuer, error) {
	key, err := oprf.DeriveKey(suite, oprf.PartialObliviousMode, seed, []byte("pawpaw/v1 issuer"))
	if err != nil {
		return nil, err
	}
	private, err := key.MarshalBinary()
	if err != nil {
		return nil, err
	}
	var i Issuer
	i.key, err = ristretto255.NewScalar().SetCanonicalBytes(private)
	return &i, err
}

// PublicKey returns the key that devices pin, in hexadecimal.
func (i *Issuer) PublicKey() string { return hex.EncodeToString(timesGenerator(i.key)) }

func (i *Issuer) keyOf(day uint32) *dayKey {
	place := &i.days[day%uint32(len(i.days))]
	k := place.Load()
	if k == nil || k.day != day {
		secret := ristretto255.NewScalar().Add(i.key, hashToScalar(framed([]byte("Info"), info(day))))
		k = &dayKey{day: day, secret: secret, inverse: ristretto255.NewScalar().Invert(secret), info: info(day), public: timesGenerator(secret)}
		place.Store(k)
	}
	return k
}

// Issue answers an untrusted request.
func (i *Issuer) Issue(req *devicev1.IssueTokensRequest) (*devicev1.IssueTokensResponse, error) {
	n := len(req.GetBlinded())
	if n == 0 || n > MaxPerRequest {
		return nil, errCount
	}
	k, res := i.keyOf(req.GetDay()), &devicev1.IssueTokensResponse{Evaluated: make([][]byte, n)}
	seed := sha512.Sum512(framed(nil, k.public, []byte("Seed-"+contextString)))
	evaluated, weights := make([]*ristretto255.Element, n), make([]*ristretto255.Scalar, n)
	for j, blinded := range req.GetBlinded() {
		e, err := ristretto255.NewIdentityElement().SetCanonicalBytes(blinded)
		if err != nil || e.Equal(ristretto255.NewIdentityElement()) == 1 {
			return nil, errElement
		}
		evaluated[j] = e.ScalarMult(k.inverse, e)
		res.Evaluated[j] = e.Bytes()
		transcript := binary.BigEndian.AppendUint16(framed(nil, seed[:]), uint16(j))
		weights[j] = hashToScalar(append(framed(transcript, res.Evaluated[j], blinded), "Composite"...))
	}
	// The device has all that this sum is made of, so its time gives nothing away.
	res.Proof = k.prove(ristretto255.NewIdentityElement().VarTimeMultiScalarMult(weights, evaluated))
	return res, nil
}

// prove shows that the day's key takes the weighted sum of the evaluated elements to that of the blinded ones.
func (k *dayKey) prove(sum *ristretto255.Element) []byte {
	var random [64]byte
	rand.Read(random[:])
	nonce := reduce(random[:])
	challenge := hashToScalar(append(framed(nil, k.public, sum.Bytes(), times(k.secret, sum), timesGenerator(nonce), times(nonce, sum)), "Challenge"...))
	answer := ristretto255.NewScalar().Multiply(challenge, k.secret)
	return append(challenge.Bytes(), answer.Subtract(nonce, answer).Bytes()...)
}

// Genuine reports whether this issuer made a token. It does not look at the date.
func (i *Issuer) Genuine(t *devicev1.Token) bool {
	if len(t.GetNonce()) != nonceSize {
		return false
	}
	point, err := ristretto255.NewIdentityElement().SetUniformBytes(toGroup.Expand(t.GetNonce(), 64))
	if err != nil {
		return false
	}
	k := i.keyOf(t.GetDay())
	output := sha512.Sum512(append(framed(make([]byte, 0, 128), t.GetNonce(), k.info, times(k.inverse, point)), "Finalize"...))
	return subtle.ConstantTimeCompare(output[:authenticatorSize], t.GetAuthenticator()) == 1
}

var (
	toGroup  = expander.NewExpanderMD(crypto.SHA512, []byte("HashToGroup-"+contextString))
	toScalar = expander.NewExpanderMD(crypto.SHA512, []byte("HashToScalar-"+contextString))
)

func hashToScalar(message []byte) *ristretto255.Scalar { return reduce(toScalar.Expand(message, 64)) }

func reduce(uniform []byte) *ristretto255.Scalar {
	s, _ := ristretto255.NewScalar().SetUniformBytes(uniform) // it fails only on a length other than 64
	return s
}

// times and timesGenerator take constant time, and return the product's encoding.
func times(s *ristretto255.Scalar, e *ristretto255.Element) []byte {
	return ristretto255.NewIdentityElement().ScalarMult(s, e).Bytes()
}

func timesGenerator(s *ristretto255.Scalar) []byte {
	return ristretto255.NewIdentityElement().ScalarBaseMult(s).Bytes()
}

// framed appends each field after its length.
func framed(b []byte, fields ...[]byte) []byte {
	for _, field := range fields {
		b = append(binary.BigEndian.AppendUint16(b, uint16(len(field))), field...)
	}
	return b
}
