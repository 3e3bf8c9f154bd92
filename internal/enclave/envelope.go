package enclave

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/sha256"
	"encoding/binary"
)

// What the enclave gives the host to keep is a header, big-endian, and then under
// AES-256-GCM the body's length in 8 bytes, the body and padding. The header is
// the associated data. It holds a random salt, from which the key is derived, so
// no key seals twice and the nonce can be zero.
type header interface {
	releaseHeader | snapshotHeader
}

const lengthSize = 8

var zeroNonce [12]byte

// derive returns the 32-byte key of a run for one purpose.
func derive(secret, salt []byte, purpose string) []byte {
	key, _ := hkdf.Key(sha256.New, secret, salt, "pawpaw/v1 "+purpose, 32) // fails only for a far longer key
	return key
}

func newCipher(key []byte) (cipher.AEAD, error) {
	block, err := aes.NewCipher(key)
	if err != nil {
		return nil, err
	}
	return cipher.NewGCM(block)
}

// seal pads the body to size. It is appended in place, because it can have hundreds of megabytes.
func seal[H header](key []byte, h H, size int, appendBody func([]byte) []byte) ([]byte, error) {
	aead, err := newCipher(key)
	if err != nil {
		return nil, err
	}
	head, err := binary.Append(nil, binary.BigEndian, h)
	if err != nil {
		return nil, err
	}
	start := len(head) + lengthSize
	out := appendBody(append(make([]byte, 0, start+size+aead.Overhead()), head...)[:start])
	binary.BigEndian.PutUint64(out[len(head):], uint64(len(out)-start))
	padded := out[len(head):max(len(out), start+size)]
	return aead.Seal(out[:len(head)], zeroNonce[:], padded, head), nil
}

// headerOf returns a header that is not to be believed until unseal succeeds.
func headerOf[H header](sealed []byte) (h H, ok bool) {
	_, err := binary.Decode(sealed, binary.BigEndian, &h)
	return h, err == nil
}

func unseal[H header](key []byte, h H, sealed []byte) (body []byte, ok bool) {
	aead, err := newCipher(key)
	if err != nil {
		return nil, false
	}
	size := binary.Size(h)
	padded, err := aead.Open(nil, zeroNonce[:], sealed[size:], sealed[:size])
	if err != nil {
		return nil, false
	}
	return padded[lengthSize:][:binary.BigEndian.Uint64(padded)], true
}
