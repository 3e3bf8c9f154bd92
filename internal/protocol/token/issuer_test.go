package token

import (
	"bytes"
	"encoding/hex"
	"testing"

	"github.com/cloudflare/circl/oprf"

	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	devicev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/device/v1"
)

// Apps hold keys and tokens that circl's server made, and check each answer with circl's client.
func TestIssuerAgreesWithASecondLibrary(t *testing.T) {
	for n := 1; n <= MaxPerRequest; n += 1 + n/2 {
		seed, day := bytes.Repeat([]byte{byte(n)}, SeedSize), uint32(20_000+n)
		issuer, key := pawtest.Must(NewIssuer(seed)), pawtest.Must(oprf.DeriveKey(suite, oprf.PartialObliviousMode, seed, []byte("pawpaw/v1 issuer")))
		pinned := hex.EncodeToString(pawtest.Must(key.Public().MarshalBinary()))
		if issuer.PublicKey() != pinned {
			t.Fatalf("the key is %s, and not %s", issuer.PublicKey(), pinned)
		}
		for _, token := range pawtest.Must(pawtest.Must(NewClient(pinned)).Fetch(day, n, issuer.Issue)) {
			want := pawtest.Must(oprf.NewPartialObliviousServer(suite, key).FullEvaluate(token.GetNonce(), info(day)))
			if !bytes.HasPrefix(want, token.GetAuthenticator()) || !issuer.Genuine(token) {
				t.Errorf("the token %v is not the function's value, %x, or is not genuine", token, want)
			}
		}
	}
}

// Two proofs with one nonce would give the key away.
func TestNoProofRepeats(t *testing.T) {
	issuer := pawtest.Must(NewIssuer(make([]byte, SeedSize)))
	req := &devicev1.IssueTokensRequest{Blinded: [][]byte{timesGenerator(issuer.key)}}
	if first, second := pawtest.Must(issuer.Issue(req)), pawtest.Must(issuer.Issue(req)); bytes.Equal(first.GetProof(), second.GetProof()) {
		t.Error("one request got the same proof twice")
	}
}
