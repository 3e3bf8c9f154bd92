package report

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/hmac"
	"crypto/hpke"
	"crypto/sha256"
	"slices"

	"github.com/cloudflare/circl/dh/x25519"
)

// RFC 9180's prefixes of labels, for the KEM and for the whole of SuiteX25519.
const kemLabel, suiteLabel = "HPKE-v1KEM\x00\x20", "HPKE-v1HPKE\x00\x20\x00\x01\x00\x01"

// openX25519 returns hpke.Open for one key and info, at three quarters of the cost. That is most of a server's work.
// circl's multiplication is quicker, and what is the same for every report is derived once.
//
// It follows RFC 9180, sections 4.1 and 5.1. No output is longer than a hash, so each HKDF step is one HMAC.
func openX25519(key hpke.PrivateKey, info []byte) (func(sealed []byte) ([]byte, error), error) {
	secret, err := key.Bytes()
	context := slices.Concat([]byte{0}, mac(nil, []byte(suiteLabel+"psk_id_hash")), mac(nil, []byte(suiteLabel+"info_hash"), info), []byte{1})
	keyInfo, nonceInfo := append([]byte("\x00\x10"+suiteLabel+"key"), context...), append([]byte("\x00\x0c"+suiteLabel+"base_nonce"), context...)
	extract, expand, recipient := []byte(kemLabel+"eae_prk"), []byte("\x00\x20"+kemLabel+"shared_secret"), append(key.PublicKey().Bytes(), 1)
	schedule := []byte(suiteLabel + "secret")
	return func(sealed []byte) ([]byte, error) {
		var dh x25519.Key
		enc, ciphertext := sealed[:x25519.Size], sealed[x25519.Size:]
		if !x25519.Shared(&dh, (*x25519.Key)(secret), (*x25519.Key)(enc)) {
			return nil, ErrMalformed // a point of low order
		}
		shared := mac(mac(nil, extract, dh[:]), expand, enc, recipient)
		scheduled := mac(shared, schedule)
		block, _ := aes.NewCipher(mac(scheduled, keyInfo)[:16]) // that is a size of key
		aead, err := cipher.NewGCM(block)
		if err != nil {
			return nil, err
		}
		return aead.Open(nil, mac(scheduled, nonceInfo)[:12], ciphertext, nil)
	}, err
}

func mac(key []byte, parts ...[]byte) []byte {
	h := hmac.New(sha256.New, key)
	for _, part := range parts {
		h.Write(part)
	}
	return h.Sum(nil)
}
