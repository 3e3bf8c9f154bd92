// Package collateral gets Intel's signed statements on SGX platforms for the
// operator, from files or a PCCS, and keeps them fresh. Nothing here is trusted:
// devices and enclaves verify all that it returns.
package collateral

import (
	"bytes"
	"context"
	"encoding/hex"
	"encoding/json"
	"encoding/pem"
	"errors"
	"fmt"
	"strings"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/attest/sgx"
	attestv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/attest/v1"
)

// maxPartBytes bounds a file or a response.
const maxPartBytes = 1 << 20

// A Source returns collateral that may fit a quote. It checks no signature.
type Source func(context.Context, *sgx.Quote) (*attestv1.Collateral, error)

// Open returns the source at a location: the URL of a PCCS, a JSON file or a directory.
func Open(location string) (Source, error) {
	if strings.Contains(location, "://") {
		return openPCCS(location)
	}
	_, err := Read(location)
	return func(context.Context, *sgx.Quote) (*attestv1.Collateral, error) { return Read(location) }, err
}

// fromResponse reads a document as Intel's service returns it: the body under
// name, and beside it a signature.
func fromResponse(name string, response, chain []byte) (*attestv1.SignedDocument, error) {
	var parts map[string]json.RawMessage
	var signature string
	if json.Unmarshal(response, &parts) != nil || parts[name] == nil || json.Unmarshal(parts["signature"], &signature) != nil {
		return nil, fmt.Errorf("it is not JSON with %q and \"signature\"", name)
	}
	return newDocument(parts[name], signature, chain)
}

// newDocument keeps only the first certificate of the chain. The root comes with the quote.
func newDocument(body []byte, signature string, chain []byte) (*attestv1.SignedDocument, error) {
	block, _ := pem.Decode(chain)
	if block == nil {
		return nil, errors.New("its issuer chain is missing or not PEM")
	}
	raw, err := hex.DecodeString(signature)
	if err != nil {
		return nil, errors.New("its signature is not hexadecimal")
	}
	return &attestv1.SignedDocument{Body: body, Signature: raw, Signer: block.Bytes}, nil
}

// listDER takes a revocation list in DER, in hexadecimal or in PEM. A PCCS uses all three.
func listDER(b []byte) []byte {
	if block, _ := pem.Decode(b); block != nil {
		return block.Bytes
	}
	if der, err := hex.AppendDecode(nil, bytes.TrimSpace(b)); err == nil {
		return der
	}
	return b
}
