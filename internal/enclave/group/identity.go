package group

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/attest"
	attestv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/attest/v1"
)

// evidenceOID marks the certificate extension that holds a pawpaw.attest.v1.Evidence.
// It is under the arc for examples, because these certificates never leave the group.
var evidenceOID = asn1.ObjectIdentifier{2, 999, 7420, 1}

// requoteEvery keeps the collateral inside a certificate fresh.
const requoteEvery = time.Hour

// An identity is a TLS key that lives in one enclave's memory, and the quote that says so.
type identity struct {
	platform attest.Platform
	key      ed25519.PrivateKey
	id       string

	mu     sync.Mutex
	cert   *tls.Certificate
	quoted time.Time
}

func newIdentity(platform attest.Platform) (*identity, error) {
	public, key, err := ed25519.GenerateKey(nil)
	return &identity{platform: platform, key: key, id: idOf(public)}, err
}

func binding(key ed25519.PublicKey) [sha256.Size]byte {
	return sha256.Sum256(append([]byte("pawpaw/v1 enclave TLS key\n"), key...))
}

func idOf(key ed25519.PublicKey) string { return fmt.Sprintf("%x", binding(key)) }

func (i *identity) certificate() (*tls.Certificate, error) {
	i.mu.Lock()
	defer i.mu.Unlock()
	if i.cert != nil && time.Since(i.quoted) < requoteEvery {
		return i.cert, nil
	}
	public := ed25519.PublicKey(i.key[ed25519.SeedSize:])
	evidence, err := i.platform.Quote(binding(public))
	if err != nil && i.cert != nil {
		// The old collateral has weeks to run, so a relay that is away need not stop the group.
		i.quoted = time.Now().Add(time.Minute - requoteEvery)
		return i.cert, nil
	} else if err != nil {
		return nil, err
	}
	encoded, err := proto.Marshal(evidence)
	if err != nil {
		return nil, err
	}
	template := &x509.Certificate{ExtraExtensions: []pkix.Extension{{Id: evidenceOID, Value: encoded}}}
	der, err := x509.CreateCertificate(rand.Reader, template, template, public, i.key)
	if err != nil {
		return nil, err
	}
	i.cert, i.quoted = &tls.Certificate{Certificate: [][]byte{der}, PrivateKey: i.key}, time.Now()
	return i.cert, nil
}

// tlsConfig accepts a peer only if it has this enclave's measurement and, unless peerID is empty, that id.
func (i *identity) tlsConfig(peerID string, protocols ...string) *tls.Config {
	return &tls.Config{
		MinVersion: tls.VersionTLS13, NextProtos: protocols, SessionTicketsDisabled: true,
		// Runs' secrets cross these connections, and must be as safe as a report of the hybrid suite.
		CurvePreferences: []tls.CurveID{tls.X25519MLKEM768},
		// The quote takes the place of a certificate authority, in both directions.
		InsecureSkipVerify: true, ClientAuth: tls.RequireAnyClientCert,
		VerifyConnection:     func(state tls.ConnectionState) error { return i.verify(state.PeerCertificates[0], peerID) },
		GetCertificate:       func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return i.certificate() },
		GetClientCertificate: func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return i.certificate() },
	}
}

func (i *identity) verify(peer *x509.Certificate, peerID string) error {
	key, ok := peer.PublicKey.(ed25519.PublicKey)
	at := slices.IndexFunc(peer.Extensions, func(e pkix.Extension) bool { return e.Id.Equal(evidenceOID) })
	var evidence attestv1.Evidence
	if !ok || at < 0 || proto.Unmarshal(peer.Extensions[at].Value, &evidence) != nil {
		return errors.New("the peer is not an enclave")
	}
	switch data, err := i.platform.VerifyPeer(&evidence); {
	case err != nil:
		return fmt.Errorf("the peer is not an enclave like this one: %w", err)
	case data != binding(key):
		return errors.New("the peer's quote is for another key")
	case peerID != "" && idOf(key) != peerID:
		return errors.New("another keeper has taken the member's address")
	}
	return nil
}
