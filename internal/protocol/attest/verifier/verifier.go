// Package verifier is a device's side of attestation.
package verifier

import (
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"sync"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/attest"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/attest/sgx"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/attest/simulated"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/report"
	attestv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/attest/v1"
	enclavev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/enclave/v1"
	"github.com/pawpaw-fa/pawpaw/trust"
)

// maxCached bounds what a server can make a device remember.
const maxCached = 256

// A Verifier judges runs' keys by one policy. It verifies an enclave's evidence
// once for as long as that is valid. It is safe for concurrent use.
type Verifier struct {
	policy trust.Policy
	now    func() time.Time

	mu sync.Mutex
	// accepted is by the hash of the whole evidence, so new collateral is always read.
	accepted map[[sha256.Size]byte]sgx.Validity
}

// New takes the device's own clock. A server that could set it could revive old collateral.
func New(policy trust.Policy, now func() time.Time) *Verifier {
	return &Verifier{policy: policy, now: now, accepted: map[[sha256.Size]byte]sgx.Validity{}}
}

// Suite returns the one suite that the policy uses. The server has no say, so it cannot downgrade.
func (v *Verifier) Suite() report.Suite {
	if v.policy.PostQuantum {
		return report.SuiteHybrid
	}
	return report.SuiteX25519
}

// Verify checks that an enclave which the policy accepts holds key, and will use it for the given run alone.
func (v *Verifier) Verify(run plan.RunID, key *attestv1.AttestedKey) error {
	evidence := key.GetEvidence()
	if err := v.verifyEvidence(evidence); err != nil {
		return err
	}
	if !ed25519.Verify(evidence.GetSigningKey(), attest.Statement(run, v.Suite(), key.GetPublicKey()), key.GetSignature()) {
		return errors.New("the enclave's signature is for another plan or key")
	}
	return nil
}

func (v *Verifier) verifyEvidence(evidence *attestv1.Evidence) error {
	if evidence.GetPlatform() == simulated.Name && v.policy.Simulated != nil {
		data, err := simulated.Verify(*v.policy.Simulated, evidence.GetQuote())
		return bound(evidence, data, err)
	}
	if v.policy.SGX == nil {
		return fmt.Errorf("the trust policy does not accept the platform %.32q", evidence.GetPlatform())
	}
	encoded, err := proto.Marshal(evidence)
	if err != nil {
		return err
	}
	digest, at := sha256.Sum256(encoded), sgx.OptionsUnder(*v.policy.SGX, v.now()).At
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.accepted[digest].Covers(at) {
		return nil
	}
	data, validity, err := sgx.Accept(*v.policy.SGX, evidence, at)
	if err := bound(evidence, data, err); err != nil {
		return err
	}
	if len(v.accepted) >= maxCached {
		clear(v.accepted)
	}
	v.accepted[digest] = validity
	return nil
}

// bound passes on a quote's error, or checks that its data names the evidence's signing key.
func bound(evidence *attestv1.Evidence, data [sha256.Size]byte, err error) error {
	if key := evidence.GetSigningKey(); err == nil && (len(key) != ed25519.PublicKeySize || data != attest.Binding(key)) {
		return errors.New("the quote is for another signing key")
	}
	return err
}

// PolicyFor returns the trust policy that accepts the described enclave and no other, on that enclave's word.
func PolicyFor(d *enclavev1.DescribeResponse) (policy trust.Policy, err error) {
	if d.GetPlatform() == simulated.Name {
		return simulated.Policy(d), nil
	}
	if err := json.Unmarshal(d.GetSgxPolicy(), &policy.SGX); err != nil {
		return policy, fmt.Errorf("the enclave on the platform %.32q gave no trust policy: %w", d.GetPlatform(), err)
	}
	return policy, policy.Check()
}
