package sgx

import (
	"bytes"
	"cmp"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"math/big"
	"slices"
	"strings"
	"time"

	attestv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/attest/v1"
)

// IntelRoot is the SHA-256 of the DER of Intel's SGX root certificate.
const IntelRoot = "44a0196b2b99f889b8e149e95b807a350e7424964399e885a7cbb8ccfab674d3"

const upToDate, revoked = "UpToDate", "Revoked"

// ErrNoList says that the collateral cannot show whether a key is revoked.
var ErrNoList = errors.New("the collateral lacks a revocation list")

// Options need only At.
type Options struct {
	At time.Time
	// TestRoot takes the place of IntelRoot.
	TestRoot string
	// WaiveMissingLists is for looking into old quotes. No trust policy can set it.
	WaiveMissingLists bool
}

// A Verdict is Intel's rating of the platform behind an authentic quote.
type Verdict struct {
	// Validity is when the same quote and collateral get the same verdict.
	Validity
	Status, Best string // Best is the status of the platform's highest level
	Advisories   []string
	// Evaluation is the older of the two documents' tcbEvaluationDataNumber.
	Evaluation uint32
}

// Verify checks that a real, unrevoked processor made the quote. It leaves the enclave for a policy to judge.
func (q *Quote) Verify(from *attestv1.Collateral, o Options) (*Verdict, error) {
	if err := q.checkSignatures(cmp.Or(o.TestRoot, IntelRoot)); err != nil {
		return nil, err
	}
	c, err := q.readCollateral(from, o)
	if err != nil {
		return nil, err
	}
	if err := q.checkChain(c); err != nil {
		return nil, err
	}
	if !bytes.Equal(q.qe.Signer(), c.qe.MRSigner) || q.qe.Product() != c.qe.ISVProdID || q.qe.Debug() ||
		!matches(q.qe.miscSelect(), c.qe.MiscSelectMask, c.qe.MiscSelect) || !matches(q.qe.attributes(), c.qe.AttributesMask, c.qe.Attributes) {
		return nil, errors.New("the quoting enclave is not the one that Intel names")
	}
	return q.rate(c)
}

// checkSignatures follows the processor's key to the quoting enclave's, and that to the report.
func (q *Quote) checkSignatures(root string) error {
	if digest := sha256.Sum256(q.Root.Raw); !strings.EqualFold(hex.EncodeToString(digest[:]), root) {
		return fmt.Errorf("the quote's root certificate is not the trusted one, and has the SHA-256 %x", digest)
	}
	key, _ := ecdsa.ParseUncompressedPublicKey(elliptic.P256(), append([]byte{4}, q.key...)) // nil verifies nothing
	pck, _ := q.PCK.PublicKey.(*ecdsa.PublicKey)
	switch bound, ok := digestIn(&q.qe); {
	case !signedBy(key, q.signed, q.signature):
		return errors.New("the quote's signature is wrong")
	case !ok || bound != sha256.Sum256(slices.Concat(q.key, q.qeAuth)):
		return errors.New("the quoting enclave does not vouch for the key that signed the quote")
	case !signedBy(pck, q.qe[:], q.qeSignature):
		return errors.New("the processor's signature on the quoting enclave is wrong")
	}
	return nil
}

func (q *Quote) checkChain(c *collateral) error {
	if err := cmp.Or(
		c.narrow("the root certificate", q.Root.NotBefore, q.Root.NotAfter),
		c.checkIssued("the PCK authority's certificate", q.Authority, q.Root),
		c.checkIssued("the PCK certificate", q.PCK, q.Authority),
	); err != nil {
		return err
	}
	switch {
	case q.PCK.IsCA || q.AuthorityKind() == "":
		return errors.New("the quote's certificates are not a PCK certificate and its authority's")
	case listed(c.byPCK, q.PCK):
		return errors.New("the PCK certificate is revoked")
	case listed(c.byRoot, q.Authority):
		return errors.New("the PCK authority's certificate is revoked")
	case listed(c.byRoot, c.signers...):
		return errors.New("the TCB signing certificate is revoked")
	}
	return nil
}

// AuthorityKind returns which of Intel's two authorities issued the PCK certificate, or "".
func (q *Quote) AuthorityKind() string {
	return map[string]string{"Intel SGX PCK Processor CA": "processor", "Intel SGX PCK Platform CA": "platform"}[q.Authority.Subject.CommonName]
}

// rate takes the first level that the platform meets and the first that the quoting enclave meets, and joins them.
func (q *Quote) rate(c *collateral) (*Verdict, error) {
	i := slices.IndexFunc(c.tcb.Levels, func(l level) bool {
		return l.TCB.PCESVN <= q.svns[16] &&
			slices.EqualFunc(l.TCB.Components, q.svns[:16], func(least struct{ SVN int }, has int) bool { return least.SVN <= has })
	})
	j := slices.IndexFunc(c.qe.Levels, func(l level) bool { return l.TCB.ISVSVN <= int(q.qe.Version()) })
	if i < 0 || j < 0 {
		return nil, errors.New("the platform or its quoting enclave is below every TCB level")
	}
	platform, qe := c.tcb.Levels[i], c.qe.Levels[j]
	v := &Verdict{Validity: c.Validity, Status: platform.Status, Best: c.tcb.Levels[0].Status, Evaluation: min(c.tcb.Evaluation, c.qe.Evaluation)}
	v.Advisories = slices.Compact(slices.Sorted(slices.Values(slices.Concat(platform.Advisories, qe.Advisories))))
	switch {
	case platform.Status == revoked || qe.Status == revoked:
		return nil, errors.New("the TCB level of the platform or its quoting enclave is revoked")
	case qe.Status == upToDate:
	case strings.Contains(platform.Status, "Configuration"):
		v.Status = "OutOfDateConfigurationNeeded"
	default:
		v.Status = "OutOfDate"
	}
	return v, nil
}

func signedBy(key *ecdsa.PublicKey, message, signature []byte) bool {
	if key == nil || len(signature) != signatureSize {
		return false
	}
	digest := sha256.Sum256(message)
	return ecdsa.Verify(key, digest[:], new(big.Int).SetBytes(signature[:32]), new(big.Int).SetBytes(signature[32:]))
}

// digestIn returns a report's data, if that is a digest followed by zeros.
func digestIn(r *Report) (digest [sha256.Size]byte, ok bool) {
	return [sha256.Size]byte(r.Data()), [sha256.Size]byte(r.Data()[sha256.Size:]) == [sha256.Size]byte{}
}

func matches(has, mask, want []byte) bool {
	ok := len(mask) == len(has) && len(want) == len(has)
	for i := 0; ok && i < len(has); i++ {
		ok = has[i]&mask[i] == want[i]
	}
	return ok
}
