package report

import (
	"crypto/ecdh"
	"crypto/hpke"
	"errors"

	"github.com/cloudflare/circl/dh/x25519"
)

// fastX25519 puts circl's curve arithmetic under the standard library's HPKE.
// That multiplication is half of a server's work, and circl's is a third quicker.
type fastX25519 struct {
	*ecdh.PrivateKey
	secret x25519.Key
}

func withFastX25519(key hpke.PrivateKey) (hpke.PrivateKey, error) {
	secret, err := key.Bytes()
	if err != nil {
		return nil, err
	}
	private, err := ecdh.X25519().NewPrivateKey(secret)
	if err != nil {
		return nil, err
	}
	return hpke.NewDHKEMPrivateKey(&fastX25519{private, x25519.Key(secret)})
}

func (k *fastX25519) ECDH(remote *ecdh.PublicKey) ([]byte, error) {
	var shared x25519.Key
	if !x25519.Shared(&shared, &k.secret, (*x25519.Key)(remote.Bytes())) {
		return nil, errors.New("a point of low order")
	}
	return shared[:], nil
}
