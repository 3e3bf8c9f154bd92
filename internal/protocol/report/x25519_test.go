package report

import (
	"bytes"
	"crypto/hpke"
	"errors"
	"math/rand/v2"
	"testing"

	"github.com/cloudflare/circl/dh/x25519"

	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
)

func TestOpenX25519AgreesWithTheStandardLibrary(t *testing.T) {
	a, rng := SuiteX25519.algorithms(), rand.NewChaCha8([32]byte{})
	random := func(n int) []byte { b := make([]byte, n); pawtest.Must(rng.Read(b)); return b }
	for i := range 200 {
		key, info, payload := pawtest.Must(a.kem.DeriveKeyPair(random(32))), random(i%70), random(i)
		open, sealed := pawtest.Must(openX25519(key, info)), pawtest.Must(hpke.Seal(key.PublicKey(), hpke.HKDFSHA256(), a.aead, info, payload))
		if got, err := open(sealed); err != nil || !bytes.Equal(got, payload) {
			t.Fatalf("got %x and %v, want %x", got, err, payload)
		}
		// X25519 ignores this bit. If HPKE did too, one report could be counted under two ids.
		sealed[x25519.Size-1] ^= 0x80
		if _, err := open(sealed); err == nil {
			t.Fatal("a report opened with another encapsulation")
		}
	}
}

func TestOpenX25519RefusesPointsOfLowOrder(t *testing.T) {
	// They are written in more than one way: 0, 1, p - 1, p, p + 1, and with the ignored bit.
	points := []x25519.Key{{}, {1}, {31: 0x80}, {0: 1, 31: 0x80}}
	for _, low := range []byte{0xec, 0xed, 0xee} {
		p := x25519.Key(bytes.Repeat([]byte{0xff}, 32))
		p[0], p[31] = low, 0x7f
		points = append(points, p)
	}
	open := pawtest.Must(openX25519(pawtest.Must(SuiteX25519.algorithms().kem.GenerateKey()), nil))
	for _, point := range points {
		// A failure to decrypt is another error.
		if _, err := open(append(point[:], make([]byte, tagSize)...)); !errors.Is(err, ErrMalformed) {
			t.Errorf("for %x, got %v", point, err)
		}
	}
}
