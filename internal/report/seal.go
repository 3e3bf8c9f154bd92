// Package report is the sealed report: its payload, its bounds and its encryption.
//
// A sealed report is a version byte, a suite byte, and an HPKE (RFC 9180) base-mode
// encapsulation and ciphertext. All reports to one run and suite have one length.
package report

import (
	"crypto/ecdh"
	"crypto/hpke"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/pawpaw-fa/pawpaw/internal/plan"
)

// Suite names a set of HPKE algorithms.
type Suite uint8

// SuiteX25519 is DHKEM(X25519, HKDF-SHA256), HKDF-SHA256 and AES-128-GCM.
const SuiteX25519 Suite = 1

const (
	version    = 1
	headerSize = 2
	encSize    = 32
	tagSize    = 16
)

var kem = hpke.DHKEM(ecdh.X25519())

// ErrMalformed says that a report was not sealed to this key and plan.
var ErrMalformed = errors.New("malformed report")

// Size returns the length of a sealed report.
func Size(p *plan.Plan) int { return headerSize + encSize + p.PayloadSize() + tagSize }

// info ties a ciphertext to its format and its plan.
func info(p *plan.Plan) []byte {
	return append(append([]byte("pawpaw/v1 report"), version, byte(SuiteX25519)), p.ID[:]...)
}

// A Sealer encrypts reports to one run. It is safe for concurrent use.
type Sealer struct {
	key  hpke.PublicKey
	info []byte
}

// NewSealer returns a Sealer for a key, which the caller must have attested.
func NewSealer(p *plan.Plan, publicKey []byte) (*Sealer, error) {
	key, err := kem.NewPublicKey(publicKey)
	if err != nil {
		return nil, fmt.Errorf("reading the run's key: %w", err)
	}
	return &Sealer{key: key, info: info(p)}, nil
}

// Seal encrypts a payload from Marshal.
func (s *Sealer) Seal(payload []byte) ([]byte, error) {
	enc, sender, err := hpke.NewSender(s.key, hpke.HKDFSHA256(), hpke.AES128GCM(), s.info)
	if err != nil {
		return nil, err
	}
	ciphertext, err := sender.Seal(nil, payload)
	if err != nil {
		return nil, err
	}
	return append(append([]byte{version, byte(SuiteX25519)}, enc...), ciphertext...), nil
}

// ID tells reports apart. It comes from the encapsulation, which nobody can
// change without breaking the ciphertext. With 96 bits, two of a billion
// reports collide with chance 6e-12.
type ID [IDSize]byte

// IDSize is the length of an ID.
const IDSize = 12

// IDOf returns the id of a sealed report. It needs no key, and does not check the report.
func IDOf(sealed []byte) ID {
	digest := sha256.Sum256(sealed[min(len(sealed), headerSize):min(len(sealed), headerSize+encSize)])
	return ID(digest[:])
}

// MaxShards bounds the shards of a run.
const MaxShards = 256

// Shard returns the one shard in which the report can count.
func (id ID) Shard(shards uint32) uint32 { return binary.BigEndian.Uint32(id[:]) % shards }

// An Opener decrypts one run's reports. It is safe for concurrent use.
type Opener struct {
	key  hpke.PrivateKey
	info []byte
	size int
}

// NewOpener derives a run's key pair from a seed.
func NewOpener(p *plan.Plan, seed []byte) (*Opener, error) {
	key, err := kem.DeriveKeyPair(seed)
	if err != nil {
		return nil, err
	}
	return &Opener{key: key, info: info(p), size: Size(p)}, nil
}

// PublicKey returns the key that devices seal to.
func (o *Opener) PublicKey() []byte { return o.key.PublicKey().Bytes() }

// Open decrypts an untrusted report and returns its payload.
func (o *Opener) Open(sealed []byte) (ID, []byte, error) {
	if len(sealed) != o.size || sealed[0] != version || Suite(sealed[1]) != SuiteX25519 {
		return ID{}, nil, ErrMalformed
	}
	payload, err := hpke.Open(o.key, hpke.HKDFSHA256(), hpke.AES128GCM(), o.info, sealed[headerSize:])
	if err != nil {
		return ID{}, nil, ErrMalformed
	}
	return IDOf(sealed), payload, nil
}
