// Package trust says which enclaves a device may send its reports to.
//
// A Policy ships with the app. It must never be fetched from the server that it
// protects against. The zero Policy trusts nothing.
package trust

import (
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"time"
)

// Policy lists the accepted platforms, each with its accepted measurements.
type Policy struct {
	SGX       *SGX       `json:"sgx,omitempty"`
	Simulated *Simulated `json:"simulated,omitempty"`
	// PostQuantum requires the ML-KEM-768 and X25519 hybrid, so that a recorded
	// report stays secret from a future quantum computer. It adds 1,088 bytes to a report.
	PostQuantum bool `json:"postQuantum,omitempty"`
}

// SGX accepts quotes from Intel SGX. With only Measurements set, it takes fully
// patched hardware under Intel's root. No setting accepts a debug enclave, or
// collateral that has expired or is revoked.
type SGX struct {
	// Measurements are the accepted values of MRENCLAVE, in hexadecimal. List two during an upgrade.
	Measurements []string `json:"measurements"`
	// TCBStatuses are accepted as well as UpToDate, such as SWHardeningNeeded.
	TCBStatuses []string `json:"tcbStatuses,omitempty"`
	// Advisories, if set, are the only ones that a platform may have, such as INTEL-SA-00615.
	Advisories []string `json:"advisories,omitempty"`
	// MinEvaluation is the least tcbEvaluationDataNumber. Intel raises the number when it finds a flaw.
	MinEvaluation uint32 `json:"minEvaluation,omitempty"`
	// NotBefore takes the place of a clock that is earlier, which could revive old collateral.
	NotBefore time.Time `json:"notBefore,omitzero"`
	// TestRoot is the SHA-256 of a root certificate to trust in place of Intel's, in
	// hexadecimal. Whoever has its key can forge quotes, and the platform is called "sgx-test".
	TestRoot string `json:"testRoot,omitempty"`
}

// Simulated accepts quotes that a key on the server's disk has signed. That
// exercises the protocol and protects nothing from whoever runs the server.
type Simulated struct {
	// Key is the Ed25519 public key, in hexadecimal.
	Key string `json:"key"`
	// Measurements are the accepted enclave programs, in hexadecimal.
	Measurements []string `json:"measurements"`
}

// Check finds mistakes in a policy, such as a value that no quote could match.
func (p Policy) Check() error {
	var digests []string
	if s := p.Simulated; s != nil {
		digests = append(append(digests, s.Key), s.Measurements...)
	}
	if s := p.SGX; s != nil {
		if len(s.Measurements) == 0 {
			return errors.New("the trust policy has no SGX measurement")
		}
		if digests = append(digests, s.Measurements...); s.TestRoot != "" {
			digests = append(digests, s.TestRoot)
		}
		known := []string{"UpToDate", "SWHardeningNeeded", "ConfigurationNeeded", "ConfigurationAndSWHardeningNeeded", "OutOfDate", "OutOfDateConfigurationNeeded"}
		for _, status := range s.TCBStatuses {
			if !slices.Contains(known, status) {
				return fmt.Errorf("the trust policy's TCB status %q is not one of %q", status, known)
			}
		}
	}
	for _, digest := range digests {
		if b, err := hex.DecodeString(digest); err != nil || len(b) != 32 {
			return fmt.Errorf("the trust policy's %q is not 64 hexadecimal digits", digest)
		}
	}
	return nil
}
