package issuer_test

import (
	"crypto/ed25519"
	"crypto/x509"
	"encoding/json"
	"encoding/pem"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"connectrpc.com/connect/v2"
	"github.com/go-jose/go-jose/v4"
	"github.com/go-jose/go-jose/v4/jwt"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/rpc"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/token"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/issuer"
	"github.com/pawpaw-fa/pawpaw/internal/server/serve"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest/servertest"
	devicev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/device/v1"
)

const day = 24 * time.Hour

type server struct {
	*servertest.Server
	t     *testing.T
	clock *pawtest.Clock
}

func start(t *testing.T, o serve.Options) server {
	clock := pawtest.NewClock()
	o.Now = clock.Now
	return server{servertest.Start(t, "", o), t, clock}
}

func (s server) client(bearer string) *connect.Client {
	return rpc.NewClient(rpc.NewHTTPClient(-1), s.Device.Address, bearer, 1<<20)
}

// fetch asks for n tokens for the day that is some way from now.
func (s server) fetch(bearer, installation string, from time.Duration, n int) ([]*devicev1.Token, error) {
	return pawtest.Must(token.NewClient(s.Device.IssuerKey)).Fetch(token.Day(s.clock.Now().Add(from)), n, func(req *devicev1.IssueTokensRequest) (*devicev1.IssueTokensResponse, error) {
		req.Installation = []byte(installation)
		return devicev1.NewIssuerServiceClient(s.client(bearer)).IssueTokens(s.t.Context(), req)
	})
}

func (s server) wantFetch(bearer, installation string, from time.Duration, n int, refusal string) {
	s.t.Helper()
	if _, err := s.fetch(bearer, installation, from, n); refusal == "" {
		pawtest.OK(s.t, err)
	} else {
		pawtest.WantError(s.t, err, refusal)
	}
}

func (s server) upload(t *devicev1.Token, batch string) error {
	_, err := devicev1.NewDeviceServiceClient(s.client("")).Upload(s.t.Context(), &devicev1.UploadRequest{Token: t, Reports: []*devicev1.Report{{Sealed: []byte(batch)}}})
	return err
}

func TestTheSharedCredentialAndTheQuota(t *testing.T) {
	s := start(t, serve.Options{})
	shared := s.Device.Credential
	for _, wrong := range []string{"", "wrong", s.Analyst.Token} {
		s.wantFetch(wrong, "a", 0, 1, "unauthenticated")
	}
	s.wantFetch(shared, "a", 0, 33, "1 to 32")
	s.wantFetch(shared, "a", day, 1, "today only")
	s.wantFetch(shared, "a", -day, 1, "today only")
	s.wantFetch(shared, "a", 0, 32, "")
	s.wantFetch(shared, "a", 0, 32, "")
	s.Restart()
	s.wantFetch(shared, "a", 0, 1, "quota of 64")
	s.wantFetch(shared, "b", 0, 1, "")
	s.clock.Advance(12*time.Hour + time.Minute)
	s.wantFetch(shared, "a", 0, 1, "")
	s.wantFetch(shared, "b", -day, 1, "") // sent just before midnight
}

func TestATokenSpendsOnceAndExpires(t *testing.T) {
	s := start(t, serve.Options{})
	tokens := pawtest.Must(s.fetch(s.Device.Credential, "a", 0, 3))
	pawtest.WantError(t, s.upload(nil, "x"), "unauthenticated")
	pawtest.WantError(t, s.upload(&devicev1.Token{Day: tokens[0].GetDay(), Nonce: tokens[0].GetNonce(), Authenticator: tokens[1].GetAuthenticator()}, "x"), "unauthenticated")
	pawtest.OK(t, s.upload(tokens[0], "first"))
	s.clock.Advance((token.Lifetime - 1) * day)
	s.Restart()
	pawtest.OK(t, s.upload(tokens[0], "first"))
	pawtest.WantError(t, s.upload(tokens[0], "second"), "spent")
	pawtest.OK(t, s.upload(tokens[1], "second"))
	s.clock.Advance(day)
	pawtest.WantError(t, s.upload(tokens[2], "third"), "expired")
}

var appKey = ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))

func TestLogin(t *testing.T) {
	public := pem.EncodeToMemory(&pem.Block{Type: "PUBLIC KEY", Bytes: pawtest.Must(x509.MarshalPKIXPublicKey(appKey.Public()))})
	s := start(t, serve.Options{Issuer: issuer.Config{Quota: 1}, JWT: servertest.Login(t, public)})
	sign := func(key jose.SigningKey, change func(*jwt.Claims)) string {
		c := jwt.Claims{Issuer: "app", Audience: jwt.Audience{"pawpaw"}, Subject: "user-1", Expiry: jwt.NewNumericDate(s.clock.Now().Add(time.Hour))}
		change(&c)
		return pawtest.Must(jwt.Signed(pawtest.Must(jose.NewSigner(key, nil))).Claims(c).Serialize())
	}
	good, same := jose.SigningKey{Algorithm: jose.EdDSA, Key: appKey}, func(*jwt.Claims) {}
	_, stranger, _ := ed25519.GenerateKey(nil)
	for refusal, bearer := range map[string]string{
		"not a JWT":              "",
		"signed with a public":   sign(jose.SigningKey{Algorithm: jose.HS256, Key: public}, same),
		"no configured key":      sign(jose.SigningKey{Algorithm: jose.EdDSA, Key: stranger}, same),
		"issuer":                 sign(good, func(c *jwt.Claims) { c.Issuer = "other" }),
		"audience":               sign(good, func(c *jwt.Claims) { c.Audience = nil }),
		"expired":                sign(good, func(c *jwt.Claims) { c.Expiry = jwt.NewNumericDate(s.clock.Now().Add(-time.Hour)) }),
		"needs the claims sub":   sign(good, func(c *jwt.Claims) { c.Subject = "" }),
		"the claims sub and exp": sign(good, func(c *jwt.Claims) { c.Expiry = nil }),
	} {
		s.wantFetch(bearer, "a", 0, 1, refusal)
	}
	// The quota follows the subject, whatever the installation calls itself.
	s.wantFetch(sign(good, same), "a", 0, 1, "")
	s.wantFetch(sign(good, same), "b", 0, 1, "quota")
	s.wantFetch(sign(good, func(c *jwt.Claims) { c.Subject = "user-2" }), "a", 0, 1, "")
}

func TestAServerStartsWithoutItsProviderAndSaysSo(t *testing.T) {
	var up atomic.Bool
	provider := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		if !up.Load() {
			w.WriteHeader(http.StatusBadGateway)
		}
		_ = json.NewEncoder(w).Encode(jose.JSONWebKeySet{Keys: []jose.JSONWebKey{{Key: appKey.Public()}}})
	}))
	defer provider.Close()
	s := start(t, serve.Options{JWT: serve.JWT{Keys: provider.URL, Issuer: "app", Audience: "pawpaw"}})
	claims := jwt.Claims{Issuer: "app", Audience: jwt.Audience{"pawpaw"}, Subject: "user-1", Expiry: jwt.NewNumericDate(s.clock.Now().Add(time.Hour))}
	login := pawtest.Must(jwt.Signed(pawtest.Must(jose.NewSigner(jose.SigningKey{Algorithm: jose.EdDSA, Key: appKey}, nil))).Claims(claims).Serialize())
	saysSo := func() bool {
		return strings.Contains(pawtest.Must(s.Client.System(t.Context())).String(), "status 502")
	}
	s.wantFetch(login, "a", 0, 1, "unavailable")
	pawtest.Eventually(t, "the status names the provider's answer", saysSo)
	up.Store(true)
	s.clock.Advance(time.Minute)
	pawtest.Eventually(t, "the problem is over", func() bool { return !saysSo() })
	s.wantFetch(login, "a", 0, 1, "")
}
