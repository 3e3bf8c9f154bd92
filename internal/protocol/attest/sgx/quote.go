// Package sgx verifies Intel SGX quotes (DCAP, version 3, ECDSA P-256) with no
// help from Intel's libraries or services.
//
// Parse reads a quote, Verify says whether it is authentic and how well its
// platform is patched, and Accept does both and then judges by a trust policy.
package sgx

import (
	"bytes"
	"crypto/x509"
	"encoding/asn1"
	"encoding/binary"
	"encoding/pem"
	"errors"
	"fmt"
	"slices"
)

const (
	// MaxQuoteBytes is over three times a real quote.
	MaxQuoteBytes = 16 << 10

	headerSize, reportSize, signatureSize, pointSize = 48, 384, 64, 64

	// How a header starts: version 3, key type 2 (P-256) and TEE type 0 (SGX).
	headerStart = "\x03\x00\x02\x00\x00\x00\x00\x00"
	intelVendor = "\x93\x9a\x72\x33\xf7\x9c\x4c\xa9\x94\x0a\x0d\xb3\x95\x7f\x06\x07"
	// pemChain is the type of certification data that holds the PCK chain itself.
	pemChain = 5
)

// A Report is what the processor says of one enclave.
type Report [reportSize]byte

func (r *Report) miscSelect() []byte { return r[16:20] }
func (r *Report) attributes() []byte { return r[48:64] }

// Debug reports whether the host can read the enclave's memory.
func (r *Report) Debug() bool { return r.attributes()[0]&2 != 0 }

// Measurement is MRENCLAVE, the hash of the program.
func (r *Report) Measurement() []byte { return r[64:96] }

// Signer is MRSIGNER, the hash of the key that signed the program.
func (r *Report) Signer() []byte { return r[128:160] }

// Product is the number that the signer gave the program.
func (r *Report) Product() uint16 { return binary.LittleEndian.Uint16(r[256:]) }

// Version is the security version that the signer gave the program.
func (r *Report) Version() uint16 { return binary.LittleEndian.Uint16(r[258:]) }

// Data is the 64 bytes that the enclave chose.
func (r *Report) Data() []byte { return r[320:] }

// A Quote is well formed. Nothing in it is to be believed before Verify succeeds.
type Quote struct {
	Report
	// PCK certifies the processor's key, Authority issued it, and Root issued that.
	PCK, Authority, Root *x509.Certificate
	// FMSPC names the kind of platform, and so the TCB info that applies.
	FMSPC []byte

	signed, signature, key []byte
	qe                     Report
	qeSignature, qeAuth    []byte
	pceID                  []byte
	// svns are the versions of the platform's 16 components, and then the PCE's.
	svns [17]int
}

// Parse reads an untrusted quote.
func Parse(b []byte) (*Quote, error) {
	switch {
	case len(b) < headerSize || len(b) > MaxQuoteBytes:
		return nil, fmt.Errorf("%d bytes cannot be an SGX quote", len(b))
	case !bytes.HasPrefix(b, []byte(headerStart)):
		return nil, errors.New("the quote is not SGX, version 3, with an ECDSA P-256 key")
	case string(b[12:28]) != intelVendor:
		return nil, errors.New("the quote is not from Intel's quoting enclave")
	}
	c := cursor{rest: b}
	q := &Quote{signed: c.take(headerSize + reportSize)}
	copy(q.Report[:], b[headerSize:])
	whole := c.number(4) == uint64(len(c.rest))
	q.signature, q.key = c.take(signatureSize), c.take(pointSize)
	copy(q.qe[:], c.take(reportSize))
	q.qeSignature, q.qeAuth = c.take(signatureSize), c.take(c.number(2))
	kind, chain := c.number(2), c.take(c.number(4))
	switch {
	case c.failed || !whole || len(c.rest) > 0:
		return nil, errors.New("the quote's lengths do not add up")
	case kind != pemChain:
		return nil, fmt.Errorf("the quote has certification data of type %d, and not its PCK certificates", kind)
	}
	for _, cert := range []**x509.Certificate{&q.PCK, &q.Authority, &q.Root} {
		var block *pem.Block
		if block, chain = pem.Decode(chain); block == nil {
			return nil, errors.New("the quote has fewer than three certificates")
		}
		var err error
		if *cert, err = x509.ParseCertificate(block.Bytes); err != nil {
			return nil, fmt.Errorf("reading the quote's certificates: %w", err)
		}
	}
	if !q.readExtension() {
		return nil, errors.New("the PCK certificate's SGX extension is missing or malformed")
	}
	return q, nil
}

// Unwrap takes off the header that Open Enclave, and so EGo, puts before a quote:
// version 1, type 2 and the length. It returns anything else as it is.
func Unwrap(b []byte) []byte {
	if c := (cursor{rest: b}); c.number(4) == 1 && c.number(4) == 2 {
		if quote := c.take(c.number(8)); !c.failed {
			return quote
		}
	}
	return b
}

// cursor returns nothing once it has failed.
type cursor struct {
	rest   []byte
	failed bool
}

func (c *cursor) take(n uint64) (b []byte) {
	if n > uint64(len(c.rest)) {
		*c = cursor{failed: true}
		return nil
	}
	b, c.rest = c.rest[:n], c.rest[n:]
	return b
}

func (c *cursor) number(size uint64) uint64 {
	var b [8]byte
	copy(b[:], c.take(size))
	return binary.LittleEndian.Uint64(b[:])
}

// ExtensionOID marks what a PCK certificate says of its platform.
var ExtensionOID = asn1.ObjectIdentifier{1, 2, 840, 113741, 1, 13, 1}

// A Field is one entry of the extension, or of the TCB inside it.
type Field struct {
	ID    asn1.ObjectIdentifier
	Value asn1.RawValue
}

// field reads the entry whose id is the extension's followed by arcs.
func field[T int | []byte | []Field](fields []Field, into *T, arcs ...int) bool {
	id := slices.Concat(ExtensionOID, arcs)
	i := slices.IndexFunc(fields, func(f Field) bool { return f.ID.Equal(id) })
	if i < 0 {
		return false
	}
	_, err := asn1.Unmarshal(fields[i].Value.FullBytes, into)
	return err == nil
}

func (q *Quote) readExtension() bool {
	var fields, tcb []Field
	for _, e := range q.PCK.Extensions {
		if e.Id.Equal(ExtensionOID) {
			if _, err := asn1.Unmarshal(e.Value, &fields); err != nil {
				return false
			}
		}
	}
	ok := field(fields, &tcb, 2) && field(fields, &q.pceID, 3) && field(fields, &q.FMSPC, 4)
	for i := range q.svns {
		ok = ok && field(tcb, &q.svns[i], 2, i+1)
	}
	return ok && len(q.FMSPC) == 6
}
