package sgx

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"time"

	attestv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/attest/v1"
	enclavev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/enclave/v1"
	"github.com/pawpaw-fa/pawpaw/trust"
)

// Platform is SGX as an enclave sees it. It implements attest.Platform.
type Platform struct {
	// Measurement is the enclave's own. It must come from the processor, and not from a quote, which passes through the host.
	Measurement [sha256.Size]byte
	// Peers decides who gets a run's secret, so it must be part of the measured
	// program. Its Measurements are ignored: a peer must have this enclave's.
	Peers trust.SGX
	// GetQuote has the hardware vouch for data, padded with zeros to 64 bytes.
	GetQuote func(data [sha256.Size]byte) ([]byte, error)
	// Host supplies collateral. It is nil for an enclave that has no peers.
	Host enclavev1.HostServiceClient
	Now  func() time.Time
}

func (p *Platform) policy() trust.SGX {
	policy := p.Peers
	policy.Measurements = []string{hex.EncodeToString(p.Measurement[:])}
	return policy
}

// Describe implements attest.Platform.
func (p *Platform) Describe() *enclavev1.DescribeResponse {
	policy, _ := json.Marshal(p.policy()) // fails only for a year past 9999
	return &enclavev1.DescribeResponse{Platform: NameUnder(p.Peers), Measurement: p.Measurement[:], SgxPolicy: policy}
}

// Quote implements attest.Platform.
func (p *Platform) Quote(data [sha256.Size]byte) (*attestv1.Evidence, error) {
	quote, err := p.GetQuote(data)
	if err != nil {
		return nil, fmt.Errorf("getting a quote: %w", err)
	}
	evidence := &attestv1.Evidence{Platform: NameUnder(p.Peers), Quote: quote}
	if p.Host == nil {
		return evidence, nil
	}
	ctx, cancel := context.WithTimeout(context.Background(), 20*time.Second)
	defer cancel()
	res, err := p.Host.GetCollateral(ctx, &enclavev1.GetCollateralRequest{Quote: quote})
	if err != nil {
		return nil, fmt.Errorf("getting collateral from the relay: %w", err)
	}
	evidence.Collateral = res.GetCollateral()
	return evidence, nil
}

// VerifyPeer implements attest.Platform.
func (p *Platform) VerifyPeer(evidence *attestv1.Evidence) ([sha256.Size]byte, error) {
	data, _, err := Accept(p.policy(), evidence, p.Now())
	return data, err
}

// CheckSelf says why peers would refuse this enclave, which they cannot tell it in a handshake.
func (p *Platform) CheckSelf() error {
	evidence, err := p.Quote([sha256.Size]byte{})
	if err != nil {
		return err
	}
	if _, err := p.VerifyPeer(evidence); err != nil {
		return fmt.Errorf("other enclaves would refuse this machine: %w", err)
	}
	return nil
}
