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

// seal pads the body to size.
func seal[H header](key []byte, h H, body []byte, size int) ([]byte, error) {
	aead, err := newCipher(key)
	if err != nil {
		return nil, err
	}
	head, err := binary.Append(nil, binary.BigEndian, h)
	if err != nil {
		return nil, err
	}
	length := len(head) + lengthSize + max(len(body), size)
	out := make([]byte, length, length+aead.Overhead())
	padded := out[copy(out, head):]
	binary.BigEndian.PutUint64(padded, uint64(len(body)))
	copy(padded[lengthSize:], body)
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
