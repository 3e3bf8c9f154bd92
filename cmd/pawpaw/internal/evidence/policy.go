// Package evidence is the auditor's side of attestation: it fetches and verifies
// quotes, reads an enclave's measurement, and reads and writes trust policies.
package evidence

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/pawpaw-fa/pawpaw/device"
	"github.com/pawpaw-fa/pawpaw/internal/base/configfile"
	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
	"github.com/pawpaw-fa/pawpaw/internal/base/userfile"
	"github.com/pawpaw-fa/pawpaw/trust"
)

// policyFile is the part of a device.json that says what is trusted.
type policyFile struct {
	Version int          `json:"version"`
	Trust   trust.Policy `json:"trust"`
}

// ReadPolicy takes a file that WritePolicy wrote, or a whole device.json.
func ReadPolicy(path string) (trust.Policy, error) {
	content, err := userfile.Read(path, 1<<20)
	if err != nil {
		return trust.Policy{}, err
	}
	server, err := configfile.Parse[device.Server](content)
	if err = cmp.Or(err, server.Trust.Check()); err == nil && server.Trust.SGX == nil && server.Trust.Simulated == nil {
		err = errors.New("it trusts no platform")
	}
	if err != nil {
		return trust.Policy{}, hint.With(fmt.Errorf("%s is not a usable trust policy: %w", path, err), "`pawpaw attest measure --write-policy` writes one")
	}
	if server.Publisher != nil {
		return trust.Policy{}, hint.With(fmt.Errorf("%s pins a publisher, so its app trusts what the newest statement lists, and not the file's own measurements", path),
			"`pawpaw statement monitor` lists them; give this a policy from `pawpaw attest measure --write-policy`")
	}
	return server.Trust, nil
}

// WritePolicy checks a policy, and stores it.
func WritePolicy(path string, policy trust.Policy) error {
	if err := policy.Check(); err != nil {
		return err
	}
	return configfile.Write(path, policyFile{Version: configfile.Version, Trust: policy})
}
