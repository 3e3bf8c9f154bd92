// Package sgxtest plays Intel and its processors for tests. It makes quotes and
// collateral in Intel's formats, under a root that no default policy trusts.
package sgxtest

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/sha256"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/hex"
	"encoding/pem"
	"fmt"
	"math/big"
	"strings"
	"sync"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	attestv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/attest/v1"
	"github.com/pawpaw-fa/pawpaw/trust"
)

// Lifetime is for how long collateral is valid, as Intel's is.
const Lifetime = 30 * 24 * time.Hour

// Evaluation is the collateral's tcbEvaluationDataNumber.
const Evaluation = 17

// A Key is a private key and its certificate.
type Key struct {
	*x509.Certificate
	private *ecdsa.PrivateKey
}

// Issue certifies a new key from 2020 until the template's NotAfter, or 2090. The zero Key signs itself.
func (k Key) Issue(template x509.Certificate) Key {
	private := pawtest.Must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
	template.NotBefore, template.BasicConstraintsValid = time.Date(2020, 1, 1, 0, 0, 0, 0, time.UTC), true
	if template.NotAfter.IsZero() {
		template.NotAfter = template.NotBefore.AddDate(70, 0, 0)
	}
	if template.KeyUsage = x509.KeyUsageDigitalSignature; template.IsCA {
		template.KeyUsage = x509.KeyUsageCertSign | x509.KeyUsageCRLSign
	}
	if k.private == nil {
		k = Key{&template, private}
	}
	der := pawtest.Must(x509.CreateCertificate(rand.Reader, &template, k.Certificate, &private.PublicKey, k.private))
	return Key{pawtest.Must(x509.ParseCertificate(der)), private}
}

// Named returns a template for Issue.
func Named(name string, ca bool) x509.Certificate {
	return x509.Certificate{Subject: pkix.Name{CommonName: name, Organization: []string{"Pawpaw test authority"}}, IsCA: ca}
}

// PEM returns the certificate.
func (k Key) PEM() []byte { return pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: k.Raw}) }

func (k Key) sign(message []byte) []byte {
	digest := sha256.Sum256(message)
	r, s, err := ecdsa.Sign(rand.Reader, k.private, digest[:])
	return append(pawtest.Must(r, err).FillBytes(make([]byte, 32)), s.FillBytes(make([]byte, 32))...)
}

// Document signs TCB info or an identity.
func (k Key) Document(body []byte) *attestv1.SignedDocument {
	return &attestv1.SignedDocument{Body: body, Signature: k.sign(body), Signer: k.Raw}
}

// An Authority is a root, and the two keys under it. It is safe for concurrent use.
type Authority struct {
	Root, PCKAuthority, TCBSigner Key

	mu      sync.Mutex
	revoked []Key
}

// NewAuthority returns one with new keys.
func NewAuthority() *Authority {
	root := Key{}.Issue(Named("Intel SGX Root CA", true))
	return &Authority{Root: root, PCKAuthority: root.Issue(Named("Intel SGX PCK Processor CA", true)), TCBSigner: root.Issue(Named("Intel SGX TCB Signing", false))}
}

// Policy returns the strictest policy that accepts Measurement under this authority.
func (a *Authority) Policy() trust.SGX {
	root := sha256.Sum256(a.Root.Raw)
	return trust.SGX{Measurements: []string{hex.EncodeToString(Measurement[:])}, TestRoot: hex.EncodeToString(root[:])}
}

// Revoke puts a certificate on its issuer's later lists.
func (a *Authority) Revoke(k Key) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.revoked = append(a.revoked, k)
}

// List returns an issuer's revocation list as of a time.
func (a *Authority) List(issuer Key, at time.Time) []byte {
	a.mu.Lock()
	defer a.mu.Unlock()
	list := &x509.RevocationList{Number: big.NewInt(1), ThisUpdate: at, NextUpdate: at.Add(Lifetime)}
	for _, k := range a.revoked {
		if k.Issuer.CommonName == issuer.Subject.CommonName {
			list.RevokedCertificateEntries = append(list.RevokedCertificateEntries, x509.RevocationListEntry{SerialNumber: k.SerialNumber, RevocationTime: at})
		}
	}
	return pawtest.Must(x509.CreateRevocationList(rand.Reader, list, issuer.Certificate, issuer.private))
}

// The version that a platform needs in every component, or a quoting enclave needs, for each status.
const (
	UpToDate = 9 - iota
	SWHardeningNeeded
	ConfigurationNeeded
	OutOfDate
	Revoked
	BelowAll
)

// Collateral returns what is valid from a time, for the platforms of this package.
func (a *Authority) Collateral(at time.Time) *attestv1.Collateral {
	at = at.UTC()
	var platform, qe []string
	for i, status := range []string{"UpToDate", "SWHardeningNeeded", "ConfigurationNeeded", "OutOfDate", "Revoked"} {
		svn, rating := UpToDate-i, fmt.Sprintf(`"tcbDate":"2024-03-13T00:00:00Z","tcbStatus":%q`, status)
		if svn != UpToDate {
			rating += fmt.Sprintf(`,"advisoryIDs":["TEST-SA-%d"]`, svn)
		}
		components := strings.Repeat(fmt.Sprintf(`,{"svn":%d}`, svn), 16)[1:]
		platform = append(platform, fmt.Sprintf(`{"tcb":{"sgxtcbcomponents":[%s],"pcesvn":%d},%s}`, components, svn, rating))
		if svn == UpToDate || svn <= OutOfDate {
			qe = append(qe, fmt.Sprintf(`{"tcb":{"isvsvn":%d},%s}`, svn, rating))
		}
	}
	dates := fmt.Sprintf(`"issueDate":%q,"nextUpdate":%q,"tcbEvaluationDataNumber":%d`, at.Format(time.RFC3339), at.Add(Lifetime).Format(time.RFC3339), Evaluation)
	return &attestv1.Collateral{
		TcbInfo: a.TCBSigner.Document(fmt.Appendf(nil, `{"id":"SGX","version":3,%s,"fmspc":"%X","pceId":"0000","tcbType":0,"tcbLevels":[%s]}`,
			dates, fmspc, strings.Join(platform, ","))),
		QeIdentity: a.TCBSigner.Document(fmt.Appendf(nil, `{"id":"QE","version":2,%s,"miscselect":"00000000","miscselectMask":"FFFFFFFF",`+
			`"attributes":"11000000000000000000000000000000","attributesMask":"FBFFFFFFFFFFFFFF0000000000000000","mrsigner":"%X","isvprodid":1,"tcbLevels":[%s]}`,
			dates, qeSigner, strings.Join(qe, ","))),
		RootCrl: a.List(a.Root, at), PckCrl: a.List(a.PCKAuthority, at),
	}
}
