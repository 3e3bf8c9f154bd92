package sgx

import (
	"bytes"
	"crypto/ecdsa"
	"crypto/x509"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"time"

	attestv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/attest/v1"
)

// A document is TCB info, version 3, or an enclave identity, version 2.
type document struct {
	ID                    string
	Version               int
	IssueDate, NextUpdate time.Time
	Evaluation            uint32  `json:"tcbEvaluationDataNumber"`
	Levels                []level `json:"tcbLevels"`

	FMSPC, PCEID hexBytes
	TCBType      int

	MiscSelect, MiscSelectMask, Attributes, AttributesMask, MRSigner hexBytes
	ISVProdID                                                        uint16
}

// A level is the least versions that earn a status. Intel lists the highest first.
type level struct {
	TCB struct {
		Components     []struct{ SVN int } `json:"sgxtcbcomponents"`
		PCESVN, ISVSVN int
	}
	Status     string   `json:"tcbStatus"`
	Advisories []string `json:"advisoryIDs"`
}

type hexBytes []byte

func (h *hexBytes) UnmarshalText(text []byte) (err error) {
	*h, err = hex.AppendDecode(nil, text)
	return err
}

// Validity is a span of time that includes From and excludes Until.
type Validity struct{ From, Until time.Time }

// Covers reports whether a time is in the span.
func (v Validity) Covers(t time.Time) bool { return !t.Before(v.From) && t.Before(v.Until) }

// collateral is signed under a quote's own root, is for its platform, and is valid at one time.
type collateral struct {
	Validity
	at            time.Time
	tcb, qe       document
	signers       []*x509.Certificate
	byRoot, byPCK []x509.RevocationListEntry
}

// CheckCollateral says for how long collateral fits the quote. It judges neither the quote nor its root.
func (q *Quote) CheckCollateral(c *attestv1.Collateral, at time.Time) (Validity, error) {
	read, err := q.readCollateral(c, Options{At: at})
	return read.Validity, err
}

func (q *Quote) readCollateral(from *attestv1.Collateral, o Options) (*collateral, error) {
	c := &collateral{at: o.At}
	if from == nil {
		return c, errors.New("the quote came without collateral")
	}
	var err error
	if c.tcb, err = c.readDocument("the TCB info", from.GetTcbInfo(), q.Root); err != nil {
		return c, err
	}
	if c.qe, err = c.readDocument("the quoting enclave's identity", from.GetQeIdentity(), q.Root); err != nil {
		return c, err
	}
	switch {
	case c.tcb.ID != "SGX" || c.tcb.Version != 3 || c.tcb.TCBType != 0:
		return c, errors.New("the TCB info is not for SGX, or is not version 3")
	case c.qe.ID != "QE" || c.qe.Version != 2:
		return c, errors.New("the identity is not the quoting enclave's, or is not version 2")
	case !bytes.Equal(c.tcb.FMSPC, q.FMSPC) || !bytes.Equal(c.tcb.PCEID, q.pceID):
		return c, fmt.Errorf("the TCB info is for another platform than the quote's, whose FMSPC is %x", q.FMSPC)
	}
	if c.byRoot, err = c.readList("the root's revocation list", from.GetRootCrl(), q.Root, o); err != nil {
		return c, err
	}
	c.byPCK, err = c.readList("the PCK revocation list", from.GetPckCrl(), q.Authority, o)
	return c, err
}

// narrow checks one part's dates, and keeps the span in which every part is valid.
func (c *collateral) narrow(what string, from, until time.Time) error {
	switch {
	case c.at.Before(from):
		return fmt.Errorf("%s is not valid until %s", what, from.UTC().Format(time.RFC3339))
	case !c.at.Before(until):
		return fmt.Errorf("%s expired at %s", what, until.UTC().Format(time.RFC3339))
	}
	if from.After(c.From) {
		c.From = from
	}
	if c.Until.IsZero() || until.Before(c.Until) {
		c.Until = until
	}
	return nil
}

func (c *collateral) checkIssued(what string, cert, issuer *x509.Certificate) error {
	if !bytes.Equal(cert.RawIssuer, issuer.RawSubject) || len(cert.UnhandledCriticalExtensions) > 0 || cert.CheckSignatureFrom(issuer) != nil {
		return fmt.Errorf("%s is not signed by the authority above it", what)
	}
	return c.narrow(what, cert.NotBefore, cert.NotAfter)
}

func (c *collateral) readDocument(what string, signed *attestv1.SignedDocument, root *x509.Certificate) (d document, err error) {
	signer, err := x509.ParseCertificate(signed.GetSigner())
	if err != nil {
		return d, fmt.Errorf("reading the signer of %s: %w", what, err)
	}
	// Other keys under the root, a processor's above all, must not rate platforms.
	if signer.IsCA || signer.Subject.CommonName != "Intel SGX TCB Signing" {
		return d, fmt.Errorf("%s is not signed by the TCB signing key", what)
	}
	if err := c.checkIssued("the TCB signing certificate", signer, root); err != nil {
		return d, err
	}
	c.signers = append(c.signers, signer)
	if key, _ := signer.PublicKey.(*ecdsa.PublicKey); !signedBy(key, signed.GetBody(), signed.GetSignature()) {
		return d, fmt.Errorf("the signature on %s is wrong", what)
	}
	if err := json.Unmarshal(signed.GetBody(), &d); err != nil {
		return d, fmt.Errorf("reading %s: %w", what, err)
	}
	return d, c.narrow(what, d.IssueDate, d.NextUpdate)
}

func (c *collateral) readList(what string, der []byte, issuer *x509.Certificate, o Options) ([]x509.RevocationListEntry, error) {
	if len(der) == 0 {
		if o.WaiveMissingLists {
			return nil, nil
		}
		return nil, fmt.Errorf("%w: %s", ErrNoList, what)
	}
	list, err := x509.ParseRevocationList(der)
	if err != nil {
		return nil, fmt.Errorf("reading %s: %w", what, err)
	}
	if !bytes.Equal(list.RawIssuer, issuer.RawSubject) || list.CheckSignatureFrom(issuer) != nil {
		return nil, fmt.Errorf("%s is not signed by its authority", what)
	}
	return list.RevokedCertificateEntries, c.narrow(what, list.ThisUpdate, list.NextUpdate)
}

func listed(list []x509.RevocationListEntry, certs ...*x509.Certificate) bool {
	return slices.ContainsFunc(list, func(e x509.RevocationListEntry) bool {
		return slices.ContainsFunc(certs, func(c *x509.Certificate) bool { return c.SerialNumber.Cmp(e.SerialNumber) == 0 })
	})
}
