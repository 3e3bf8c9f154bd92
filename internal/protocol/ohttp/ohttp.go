// Package ohttp is the encapsulation of Oblivious HTTP (RFC 9458). A client calls Key.Seal, and a
// gateway PrivateKey.Open. Each gets an Exchange, with which the response is sealed or opened.
package ohttp

import (
	"bytes"
	"crypto/aes"
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/hpke"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"slices"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/bhttp"
)

// The media types, and where RFC 9540 puts a server's gateway.
const (
	RequestType  = "message/ohttp-req"
	ResponseType = "message/ohttp-res"
	KeysType     = "application/ohttp-keys"
	GatewayPath  = "/.well-known/ohttp-gateway"
)

// MaxOverhead is how much larger than its content a sealed message may be.
const MaxOverhead = bhttp.MaxHeadBytes + 1<<10

// Neither error says more, because whoever sent the bytes may be probing.
var (
	ErrRequest  = errors.New("the request is not sealed to this gateway's key")
	ErrResponse = errors.New("the response is not the gateway's answer to this request")
)

// An Exchange is the secret that the two ends of one request share.
type Exchange struct{ enc, secret []byte }

const responseLabel = "message/bhttp response"

// Seal encapsulates a request, with HPKE state that no other has.
func (k *Key) Seal(request []byte) ([]byte, Exchange, error) {
	enc, sender, err := hpke.NewSender(k.public, kdf, aead, k.info())
	if err != nil {
		return nil, Exchange{}, err
	}
	ciphertext, err := sender.Seal(nil, request)
	if err != nil {
		return nil, Exchange{}, err
	}
	secret, err := sender.Export(responseLabel, keySize)
	return slices.Concat(k.header(), enc, ciphertext), Exchange{enc, secret}, err
}

// Open returns the request that was sealed, or ErrRequest.
func (k *PrivateKey) Open(sealed []byte) ([]byte, Exchange, error) {
	rest, ours := bytes.CutPrefix(sealed, k.Public.header())
	if !ours || len(rest) < pointSize {
		return nil, Exchange{}, ErrRequest
	}
	enc := bytes.Clone(rest[:pointSize]) // so that the exchange does not keep all of sealed in memory
	recipient, err := hpke.NewRecipient(enc, k.private, kdf, aead, k.Public.info())
	if err != nil {
		return nil, Exchange{}, ErrRequest
	}
	request, err := recipient.Open(nil, rest[pointSize:])
	if err != nil {
		return nil, Exchange{}, ErrRequest
	}
	secret, err := recipient.Export(responseLabel, keySize)
	return request, Exchange{enc, secret}, err
}

// Seal encapsulates the response. Its key is new each time, so a replayed request may be answered again.
func (e Exchange) Seal(response []byte) ([]byte, error) {
	salt := make([]byte, keySize)
	rand.Read(salt)
	gcm, nonce, err := e.derive(salt)
	if err != nil {
		return nil, err
	}
	return gcm.Seal(salt, nonce, response, nil), nil
}

// Open returns the response that was sealed, or ErrResponse.
func (e Exchange) Open(sealed []byte) ([]byte, error) {
	if len(sealed) < keySize {
		return nil, ErrResponse
	}
	gcm, nonce, err := e.derive(sealed[:keySize])
	if err != nil {
		return nil, err
	}
	response, err := gcm.Open(nil, nonce, sealed[keySize:], nil)
	if err != nil {
		return nil, ErrResponse
	}
	return response, nil
}

// derive follows section 4.4, where salt is the response_nonce.
func (e Exchange) derive(salt []byte) (cipher.AEAD, []byte, error) {
	prk, err := hkdf.Extract(sha256.New, e.secret, slices.Concat(e.enc, salt))
	if err != nil {
		return nil, nil, err
	}
	key, keyErr := hkdf.Expand(sha256.New, prk, "key", keySize)
	nonce, nonceErr := hkdf.Expand(sha256.New, prk, "nonce", nonceSize)
	block, err := aes.NewCipher(key)
	if err = errors.Join(keyErr, nonceErr, err); err != nil {
		return nil, nil, err
	}
	gcm, err := cipher.NewGCM(block)
	return gcm, nonce, err
}
