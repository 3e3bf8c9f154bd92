// Package attest binds a run's key to its plan and to the program that holds it.
// This is the enclave's side. Package verifier is the device's.
package attest

import (
	"crypto/ed25519"
	"crypto/sha256"
	"slices"
	"sync"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/report"
	attestv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/attest/v1"
	enclavev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/enclave/v1"
)

// Platform is the hardware, or its stand-in, that vouches for the enclave.
type Platform interface {
	Describe() *enclavev1.DescribeResponse
	Quote(data [sha256.Size]byte) (*attestv1.Evidence, error)
	// VerifyPeer returns the data of untrusted evidence, if that comes from an
	// enclave with this one's own measurement.
	VerifyPeer(*attestv1.Evidence) ([sha256.Size]byte, error)
}

// Binding returns the data that a quote must carry to vouch for a signing key.
func Binding(signingKey []byte) [sha256.Size]byte {
	return sha256.Sum256(append([]byte("pawpaw/v1 signing key"), signingKey...))
}

// Statement returns what an enclave signs to say that it holds a key for one run alone.
func Statement(run plan.RunID, suite report.Suite, publicKey []byte) []byte {
	return slices.Concat([]byte("pawpaw/v1 run key"), run[:], []byte{byte(suite)}, publicKey)
}

// A Signer vouches for runs' keys, with a key that never leaves this enclave's
// memory and is quoted once. It is safe for concurrent use.
type Signer struct {
	Platform Platform

	mu       sync.Mutex
	key      ed25519.PrivateKey
	evidence *attestv1.Evidence
}

// Attest signs a run's key.
func (s *Signer) Attest(run plan.RunID, suite report.Suite, publicKey []byte) (*attestv1.AttestedKey, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.key == nil {
		public, key, err := ed25519.GenerateKey(nil)
		if err != nil {
			return nil, err
		}
		quoted, err := s.Platform.Quote(Binding(public))
		if err != nil {
			return nil, err
		}
		// Collateral expires sooner than a run may, so the forwarder adds the newest.
		s.key, s.evidence = key, &attestv1.Evidence{Platform: quoted.GetPlatform(), Quote: quoted.GetQuote(), SigningKey: public}
	}
	signature := ed25519.Sign(s.key, Statement(run, suite, publicKey))
	return &attestv1.AttestedKey{Suite: uint32(suite), PublicKey: publicKey, Evidence: s.evidence, Signature: signature}, nil
}
