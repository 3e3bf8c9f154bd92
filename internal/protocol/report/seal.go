// Package report is the sealed report: its encryption and its id. Package plaintext has what it holds.
//
// A sealed report is a version byte, a suite byte, and an HPKE (RFC 9180) base-mode
// encapsulation and ciphertext. All reports to one run and suite have one length.
package report

import (
	"crypto/hpke"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
)

const (
	version    = 1
	headerSize = 2
	tagSize    = 16
)

// ErrMalformed says that a report was not sealed to this key and plan.
var ErrMalformed = errors.New("malformed report")

// Size returns the length of a sealed report.
func Size(p *plan.Plan, s Suite) int {
	return headerSize + s.algorithms().encSize + p.PayloadSize() + tagSize
}

// info ties a ciphertext to its format and its plan.
func info(p *plan.Plan, s Suite) []byte {
	return append(append([]byte("pawpaw/v1 report"), version, byte(s)), p.ID[:]...)
}

// A Sealer encrypts reports to one run. It is safe for concurrent use.
type Sealer struct {
	suite Suite
	key   hpke.PublicKey
	info  []byte
}

// NewSealer returns a Sealer for a key, which the caller must have attested.
func NewSealer(p *plan.Plan, s Suite, publicKey []byte) (*Sealer, error) {
	key, err := s.algorithms().kem.NewPublicKey(publicKey)
	if err != nil {
		return nil, fmt.Errorf("reading the run's key: %w", err)
	}
	return &Sealer{suite: s, key: key, info: info(p, s)}, nil
}

// Seal encrypts a payload from plaintext.Marshal.
func (s *Sealer) Seal(payload []byte) ([]byte, error) {
	enc, sender, err := hpke.NewSender(s.key, hpke.HKDFSHA256(), s.suite.algorithms().aead, s.info)
	if err != nil {
		return nil, err
	}
	ciphertext, err := sender.Seal(nil, payload)
	if err != nil {
		return nil, err
	}
	return slices.Concat([]byte{version, byte(s.suite)}, enc, ciphertext), nil
}

// ID tells reports apart. It comes from the encapsulation, which nobody can
// change without breaking the ciphertext. With 96 bits, two of a billion
// reports collide with chance 6e-12.
type ID [IDSize]byte

// IDSize is the length of an ID.
const IDSize = 12

// idSource is how much of the encapsulation is hashed: all of an X25519 one, and
// the start of an ML-KEM ciphertext, which is as random.
const idSource = 32

// IDOf returns the id of a sealed report. It needs no key, and does not check the report.
func IDOf(sealed []byte) ID {
	digest := sha256.Sum256(sealed[min(len(sealed), headerSize):min(len(sealed), headerSize+idSource)])
	return ID(digest[:])
}

// MaxShards bounds the shards of a run.
const MaxShards = 256

// Shard returns the one shard in which the report can count.
func (id ID) Shard(shards uint32) uint32 { return binary.BigEndian.Uint32(id[:]) % shards }

// An Opener decrypts one run's reports, of any suite. It is safe for concurrent use.
type Opener struct{ keys [len(Suites)]suiteKey }

type suiteKey struct {
	public []byte
	size   int
	open   func(sealed []byte) ([]byte, error)
}

// NewOpener derives a run's key pairs from a seed. They are unrelated, because
// HPKE's derivation takes in the KEM's id.
func NewOpener(p *plan.Plan, seed []byte) (*Opener, error) {
	var o Opener
	for _, s := range Suites {
		private, err := s.algorithms().kem.DeriveKeyPair(seed)
		if err != nil {
			return nil, err
		}
		key, info := &o.keys[s-1], info(p, s)
		key.public, key.size = private.PublicKey().Bytes(), Size(p, s)
		if s != SuiteX25519 {
			key.open = func(b []byte) ([]byte, error) {
				return hpke.Open(private, hpke.HKDFSHA256(), s.algorithms().aead, info, b)
			}
		} else if key.open, err = openX25519(private, info); err != nil {
			return nil, err
		}
	}
	return &o, nil
}

// PublicKey returns the key that devices seal to.
func (o *Opener) PublicKey(s Suite) []byte { return slices.Clone(o.keys[s-1].public) }

// Open decrypts an untrusted report and returns its payload.
func (o *Opener) Open(sealed []byte) (ID, []byte, error) {
	s := SuiteOf(sealed)
	key := &o.keys[s-1]
	if len(sealed) != key.size || sealed[0] != version || Suite(sealed[1]) != s {
		return ID{}, nil, ErrMalformed
	}
	payload, err := key.open(sealed[headerSize:])
	if err != nil {
		return ID{}, nil, ErrMalformed
	}
	return IDOf(sealed), payload, nil
}
