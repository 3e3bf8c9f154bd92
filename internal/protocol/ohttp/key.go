package ohttp

import (
	"bytes"
	"crypto/ecdh"
	"crypto/hpke"
	"encoding/hex"
	"errors"
	"slices"
)

// The one suite: DHKEM(X25519, HKDF-SHA256), HKDF-SHA256 and AES-128-GCM.
var kem, kdf, aead = hpke.DHKEM(ecdh.X25519()), hpke.HKDFSHA256(), hpke.AES128GCM()

// Its identifiers, as they are written, and its sizes.
const (
	kemID, symmetricID = "\x00\x20", "\x00\x01\x00\x01"

	pointSize, keySize, nonceSize = 32, 16, 12
)

// A Key is what requests are sealed to.
type Key struct {
	id     byte
	public hpke.PublicKey
}

// ParseKey reads a key configuration (RFC 9458, section 3.1) in hexadecimal. It may offer other suites too.
func ParseKey(text string) (*Key, error) {
	const point, length, suites = 3, 3 + pointSize, 3 + pointSize + 2
	config, err := hex.DecodeString(text)
	switch {
	case err != nil || len(config) < suites:
		return nil, errors.New("the gateway's key is not a key configuration in hexadecimal")
	case string(config[1:point]) != kemID:
		return nil, errors.New("the gateway's key is not of X25519")
	}
	offers := config[suites:]
	if len(offers) != int(config[length])<<8|int(config[length+1]) || len(offers)%len(symmetricID) != 0 {
		return nil, errors.New("the gateway's key has the wrong length")
	}
	for offer := range slices.Chunk(offers, len(symmetricID)) {
		if bytes.Equal(offer, []byte(symmetricID)) {
			public, err := kem.NewPublicKey(config[point:length])
			return &Key{config[0], public}, err
		}
	}
	return nil, errors.New("the gateway's key does not offer HKDF-SHA256 with AES-128-GCM")
}

// Config returns the key's configuration.
func (k *Key) Config() []byte {
	return slices.Concat([]byte{k.id}, []byte(kemID), k.public.Bytes(), []byte{0, byte(len(symmetricID))}, []byte(symmetricID))
}

// String returns what ParseKey reads.
func (k *Key) String() string { return hex.EncodeToString(k.Config()) }

// header starts every request to the key.
func (k *Key) header() []byte { return append([]byte{k.id}, kemID+symmetricID...) }

func (k *Key) info() []byte { return append([]byte("message/bhttp request\x00"), k.header()...) }

// A PrivateKey opens requests. It is safe for concurrent use.
type PrivateKey struct {
	Public  *Key
	private hpke.PrivateKey
}

// NewPrivateKey makes a key of 32 secret bytes.
func NewPrivateKey(secret []byte) (*PrivateKey, error) {
	private, err := kem.NewPrivateKey(secret)
	if err != nil {
		return nil, err
	}
	// A gateway has one key, so its number tells nothing apart.
	return &PrivateKey{&Key{1, private.PublicKey()}, private}, nil
}
