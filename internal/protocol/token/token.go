// Package token lets a device prove that it is enrolled without saying which device it is.
//
// Tokens come from the partially oblivious function of RFC 9497. The issuer sees
// only blinded inputs, so it cannot recognise a token later. The day of issue is
// the function's public input, which makes tokens expire under one pinned key.
// The proof in each response stops the issuer from marking a device with another key.
package token

import (
	"crypto/rand"
	"encoding/hex"
	"errors"
	"fmt"
	"time"

	"github.com/cloudflare/circl/group"
	"github.com/cloudflare/circl/oprf"
	"github.com/cloudflare/circl/zk/dleq"

	devicev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/device/v1"
)

const (
	// Lifetime is for how many days a token is good, counting the day of issue.
	Lifetime = 7
	// MaxPerRequest bounds the tokens in one request.
	MaxPerRequest = 32
	// SeedSize is the length of an issuer's secret.
	SeedSize = 32

	nonceSize, authenticatorSize = 16, 32
)

var suite = oprf.SuiteRistretto255

// Day returns the number of a day in UTC.
func Day(t time.Time) uint32 { return uint32(t.Unix() / (24 * 60 * 60)) }

// Live reports whether a token issued on one day is good on another.
func Live(issued, today uint32) bool { return issued <= today && today-issued < Lifetime }

func info(day uint32) []byte { return fmt.Appendf(nil, "pawpaw/v1 token %d", day) }

// A Client asks for tokens under one pinned key.
type Client struct{ client oprf.PartialObliviousClient }

// NewClient takes the issuer's public key in hexadecimal.
func NewClient(publicKey string) (*Client, error) {
	var key oprf.PublicKey
	if b, err := hex.DecodeString(publicKey); err != nil || key.UnmarshalBinary(suite, b) != nil {
		return nil, errors.New("the issuer's key is not a ristretto255 element in hexadecimal")
	}
	return &Client{oprf.NewPartialObliviousClient(suite, &key)}, nil
}

// Fetch gets n tokens for a day, by way of send.
func (c *Client) Fetch(day uint32, n int, send func(*devicev1.IssueTokensRequest) (*devicev1.IssueTokensResponse, error)) ([]*devicev1.Token, error) {
	nonces := make([][]byte, n)
	for i := range nonces {
		nonces[i] = make([]byte, nonceSize)
		rand.Read(nonces[i])
	}
	secrets, blinded, err := c.client.Blind(nonces)
	if err != nil {
		return nil, err
	}
	req := &devicev1.IssueTokensRequest{Day: day}
	if req.Blinded, err = marshalElements(blinded.Elements); err != nil {
		return nil, err
	}
	res, err := send(req)
	if err != nil {
		return nil, err
	}
	evaluation := oprf.Evaluation{Proof: &dleq.Proof{}}
	if evaluation.Elements, err = parseElements(res.GetEvaluated()); err != nil || evaluation.Proof.UnmarshalBinary(suite.Group(), res.GetProof()) != nil {
		return nil, ErrWrongKey
	}
	outputs, err := c.client.Finalize(secrets, &evaluation, info(day))
	if err != nil {
		return nil, ErrWrongKey
	}
	tokens := make([]*devicev1.Token, n)
	for i := range tokens {
		tokens[i] = &devicev1.Token{Day: day, Nonce: nonces[i], Authenticator: outputs[i][:authenticatorSize]}
	}
	return tokens, nil
}

// ErrWrongKey says that a response failed its proof.
var ErrWrongKey = errors.New("the server's tokens were not made with the pinned issuer key")

var (
	errCount   = fmt.Errorf("a request is for 1 to %d tokens", MaxPerRequest)
	errElement = errors.New("a blinded token is not a ristretto255 element")
)

func parseElements(encoded [][]byte) ([]group.Element, error) {
	if len(encoded) == 0 || len(encoded) > MaxPerRequest {
		return nil, errCount
	}
	elements := make([]group.Element, len(encoded))
	for i, b := range encoded {
		elements[i] = suite.Group().NewElement()
		if err := elements[i].UnmarshalBinary(b); err != nil || elements[i].IsIdentity() {
			return nil, errElement
		}
	}
	return elements, nil
}

func marshalElements(elements []group.Element) (encoded [][]byte, err error) {
	encoded = make([][]byte, len(elements))
	for i, e := range elements {
		if encoded[i], err = e.MarshalBinaryCompress(); err != nil {
			return nil, err
		}
	}
	return encoded, nil
}
