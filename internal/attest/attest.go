// Package attest binds a run's key to its plan and to the program that holds it.
package attest

import (
	"crypto/sha256"
	"errors"
	"fmt"

	"github.com/pawpaw-fa/pawpaw/internal/attest/simulated"
	"github.com/pawpaw-fa/pawpaw/internal/plan"
	attestv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/attest/v1"
	enclavev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/enclave/v1"
	"github.com/pawpaw-fa/pawpaw/trust"
)

// Platform is the hardware, or its stand-in, that vouches for the enclave.
type Platform interface {
	Describe() *enclavev1.DescribeResponse
	Quote(data [sha256.Size]byte) (*attestv1.Evidence, error)
	// VerifyPeer returns the data of untrusted evidence, if that comes from an
	// enclave with this one's own measurement.
	VerifyPeer(*attestv1.Evidence) ([sha256.Size]byte, error)
}

// Binding returns the data that a quote must carry to vouch for a run's key.
func Binding(run plan.RunID, suite uint32, publicKey []byte) [sha256.Size]byte {
	return sha256.Sum256(fmt.Appendf(nil, "pawpaw/v1 run key\n%s\n%d\n%x", run, suite, publicKey))
}

// Verify checks that an enclave which the policy accepts holds key, and will use
// it for the given run alone.
func Verify(policy trust.Policy, run plan.RunID, key *attestv1.AttestedKey) error {
	platform := key.GetEvidence().GetPlatform()
	if platform != simulated.Name || policy.Simulated == nil {
		return fmt.Errorf("the trust policy does not accept the platform %.32q", platform)
	}
	data, err := simulated.Verify(*policy.Simulated, key.GetEvidence().GetQuote())
	if err != nil {
		return err
	}
	if data != Binding(run, key.GetSuite(), key.GetPublicKey()) {
		return errors.New("the quote is for another plan or key")
	}
	return nil
}
