package token_test

import (
	"bytes"
	"errors"
	"strings"
	"testing"

	"google.golang.org/protobuf/proto"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/token"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	devicev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/device/v1"
)

type (
	request  = devicev1.IssueTokensRequest
	response = devicev1.IssueTokensResponse
)

var (
	issuer = pawtest.Must(token.NewIssuer(bytes.Repeat([]byte{1}, token.SeedSize)))
	other  = pawtest.Must(token.NewIssuer(bytes.Repeat([]byte{2}, token.SeedSize)))
	client = pawtest.Must(token.NewClient(issuer.PublicKey()))
)

func TestATokenIsGoodOnlyAsIssued(t *testing.T) {
	for _, good := range pawtest.Must(client.Fetch(100, 2, issuer.Issue)) {
		if !issuer.Genuine(good) || other.Genuine(good) {
			t.Error("a token must be genuine to its issuer alone")
		}
		for name, change := range map[string]func(*devicev1.Token){
			"day":              func(t *devicev1.Token) { t.Day++ },
			"nonce":            func(t *devicev1.Token) { t.Nonce[0] ^= 1 },
			"authenticator":    func(t *devicev1.Token) { t.Authenticator[31] ^= 1 },
			"no authenticator": func(t *devicev1.Token) { t.Authenticator = nil },
			"nothing":          func(t *devicev1.Token) { t.Reset() },
		} {
			forged := proto.CloneOf(good)
			if change(forged); issuer.Genuine(forged) {
				t.Errorf("%s: a changed token is genuine", name)
			}
		}
	}
}

func TestTheIssuerCannotMarkADevice(t *testing.T) {
	changed := func(change func(*response)) func(*request) (*response, error) {
		return func(r *request) (*response, error) {
			res := pawtest.Must(issuer.Issue(r))
			change(res)
			return res, nil
		}
	}
	for name, send := range map[string]func(*request) (*response, error){
		"another key": other.Issue,
		"another day": func(r *request) (*response, error) { r.Day++; return issuer.Issue(r) },
		"reordered":   changed(func(r *response) { r.Evaluated[0], r.Evaluated[1] = r.Evaluated[1], r.Evaluated[0] }),
		"too few":     changed(func(r *response) { r.Evaluated = r.Evaluated[:1] }),
		"too many":    changed(func(r *response) { r.Evaluated = append(r.Evaluated, r.Evaluated...) }),
		"identity":    changed(func(r *response) { r.Evaluated[0] = make([]byte, 32) }),
		"no proof":    changed(func(r *response) { r.Proof = nil }),
		"short proof": changed(func(r *response) { r.Proof = r.Proof[:40] }),
	} {
		if _, err := client.Fetch(100, 2, send); !errors.Is(err, token.ErrWrongKey) {
			t.Errorf("%s: got %v", name, err)
		}
	}
}

func TestBadInput(t *testing.T) {
	for _, blinded := range [][][]byte{nil, {nil}, {make([]byte, 32)}, {bytes.Repeat([]byte{0xff}, 32)}, make([][]byte, token.MaxPerRequest+1)} {
		_, err := issuer.Issue(&request{Blinded: blinded})
		pawtest.WantError(t, err, "token")
	}
	for _, key := range []string{"", "zz", "00", strings.Repeat("f", 64)} {
		_, err := token.NewClient(key)
		pawtest.WantError(t, err, "issuer's key")
	}
}
