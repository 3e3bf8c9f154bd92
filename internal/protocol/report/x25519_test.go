package report

import (
	"bytes"
	"crypto/ecdh"
	"math/rand/v2"
	"testing"

	"github.com/cloudflare/circl/dh/x25519"

	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
)

func TestFastX25519AgreesWithTheStandardLibrary(t *testing.T) {
	// Points of low order, written in more than one way: 0, 1, p - 1, p, p + 1, and with the ignored bit.
	points := []x25519.Key{{}, {1}, {31: 0x80}, {0: 1, 31: 0x80}}
	for _, low := range []byte{0xec, 0xed, 0xee} {
		p := x25519.Key(bytes.Repeat([]byte{0xff}, 32))
		p[0], p[31] = low, 0x7f
		points = append(points, p)
	}
	rng := rand.NewChaCha8([32]byte{})
	random := func() (k x25519.Key) { pawtest.Must(rng.Read(k[:])); return k }
	for range 200 {
		points = append(points, random())
	}
	for _, point := range points {
		secret := random()
		fast, remote := &fastX25519{pawtest.Must(ecdh.X25519().NewPrivateKey(secret[:])), secret}, pawtest.Must(ecdh.X25519().NewPublicKey(point[:]))
		got, gotErr := fast.ECDH(remote)
		if want, wantErr := fast.PrivateKey.ECDH(remote); !bytes.Equal(got, want) || (gotErr == nil) != (wantErr == nil) {
			t.Errorf("for %x, got %x and %v, want %x and %v", point, got, gotErr, want, wantErr)
		}
	}
}
