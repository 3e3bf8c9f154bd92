package collateral

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"encoding/hex"
	"errors"
	"fmt"
	"strings"

	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
)

// A certificateCheck judges a PCCS. Its installer makes a certificate that signs itself and
// names no host, which TLS's usual rules refuse even if it is among the roots.
type certificateCheck struct {
	host string
	// pin, if set, is the SHA-256 of the only certificate to accept, whatever its names and dates.
	pin []byte
	// roots is nil for the system's, which SSL_CERT_FILE sets.
	roots *x509.CertPool
}

func parsePin(scheme, fragment string) ([]byte, error) {
	digits, named := strings.CutPrefix(fragment, "sha256=")
	pin, err := hex.DecodeString(strings.ReplaceAll(digits, ":", ""))
	if scheme != "https" || !named || err != nil || len(pin) != sha256.Size {
		return nil, hint.With(errors.New("a pinned PCCS is written https://HOST:PORT#sha256=FINGERPRINT"),
			"`openssl x509 -in file.crt -noout -fingerprint -sha256` prints its certificate's fingerprint")
	}
	return pin, nil
}

func (c certificateCheck) verify(state tls.ConnectionState) error {
	leaf, others := state.PeerCertificates[0], x509.NewCertPool()
	fingerprint := sha256.Sum256(leaf.Raw)
	if c.pin != nil {
		if !bytes.Equal(c.pin, fingerprint[:]) {
			return hint.With(fmt.Errorf("the PCCS's certificate has the fingerprint %x, which is not the pinned one", fingerprint), "if it has a new certificate, pin that")
		}
		return nil
	}
	for _, certificate := range state.PeerCertificates[1:] {
		others.AddCert(certificate)
	}
	chains, err := leaf.Verify(x509.VerifyOptions{Roots: c.roots, Intermediates: others})
	// A nameless certificate counts only if it is itself a root, which is a pin by another means.
	if err == nil && (len(chains[0]) > 1 || len(leaf.DNSNames)+len(leaf.IPAddresses) > 0) {
		err = leaf.VerifyHostname(cmp.Or(state.ServerName, c.host))
	}
	return hint.With(err, fmt.Sprintf("if this is your PCCS's own certificate, add #sha256=%x to its URL", fingerprint))
}
