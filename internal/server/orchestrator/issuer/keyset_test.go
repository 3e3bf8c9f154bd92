package issuer

import (
	"crypto"
	"crypto/ecdh"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"encoding/base64"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"log/slog"
	"strings"
	"testing"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/go-jose/go-jose/v4/jwt"

	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
)

// A signer is one key of an identity provider.
type signer struct {
	id        string
	algorithm jose.SignatureAlgorithm
	crypto.Signer
}

func newSigner(id string) signer {
	_, key, _ := ed25519.GenerateKey(nil)
	return signer{id, jose.EdDSA, key}
}

func (s signer) jwk() string {
	return string(pawtest.Must(json.Marshal(jose.JSONWebKey{Key: s.Public(), KeyID: s.id, Use: "sig"})))
}

func (s signer) certificate() []byte {
	return pawtest.Must(x509.CreateCertificate(rand.Reader, &x509.Certificate{}, &x509.Certificate{}, s.Public(), s.Signer))
}

// signsIn returns why a login refuses a JWT of this key.
func (s signer) signsIn(t *testing.T, l *Login) error {
	now := time.Now()
	claims := jwt.Claims{Issuer: l.issuer, Audience: jwt.Audience{l.audience}, Subject: "ada", Expiry: jwt.NewNumericDate(now.Add(time.Hour))}
	key := jose.SigningKey{Algorithm: s.algorithm, Key: jose.JSONWebKey{Key: s.Signer, KeyID: s.id}}
	_, err := l.subject(t.Context(), pawtest.Must(jwt.Signed(pawtest.Must(jose.NewSigner(key, nil))).Claims(claims).Serialize()), now)
	return err
}

func setOf(keys ...string) string { return `{"keys": [` + strings.Join(keys, ",") + `]}` }

func inPEM(label string, der []byte) string {
	return string(pem.EncodeToMemory(&pem.Block{Type: label, Bytes: der}))
}

func publicPEM(key crypto.PublicKey) string {
	return inPEM("PUBLIC KEY", pawtest.Must(x509.MarshalPKIXPublicKey(key)))
}

func newTestLogin(issuer string) *Login {
	return pawtest.Must(NewLogin(issuer, "pawpaw", slog.New(slog.DiscardHandler)))
}

func TestKeysInTheFormsThatProvidersPublish(t *testing.T) {
	rsaKey, ed := pawtest.Must(rsa.GenerateKey(rand.Reader, 2048)), newSigner("ed")
	rs, es := signer{"rs", jose.RS256, rsaKey}, signer{"es", jose.ES256, pawtest.Must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))}
	chain := base64.StdEncoding.EncodeToString(rs.certificate())
	with := func(jwk, more string) string { return strings.TrimSuffix(jwk, "}") + "," + more + "}" }
	for name, c := range map[string]struct {
		keys    string
		signers []signer
		skipped int
	}{
		"a JWK set":                      {setOf(rs.jwk(), es.jwk(), ed.jwk()), []signer{rs, es, ed}, 0},
		"one JWK, from a Windows editor": {"\ufeff" + es.jwk() + "\r\n", []signer{es}, 0},
		"a map of certificates":          {fmt.Sprintf(`{"rs": %q, "bad": %q}`, inPEM("CERTIFICATE", rs.certificate()), inPEM("CERTIFICATE", []byte("x"))), []signer{rs}, 1},
		"a map of public keys":           {fmt.Sprintf(`{"es": %q}`, publicPEM(es.Public())), []signer{es}, 0},
		"a chain, and a bad thumbprint":  {setOf(with(rs.jwk(), `"x5t": "AB:CD", "issuer": "x", "x5c": ["`+chain+`"]`)), []signer{rs}, 0},
		"only a chain":                   {setOf(`{"kty": "RSA", "kid": "rs", "x5c": ["` + chain + `"]}`), []signer{rs}, 0},
		"ordinary base64":                {setOf(`{"kty": "RSA", "e": "AQAB", "n": "` + base64.StdEncoding.EncodeToString(rsaKey.N.Bytes()) + `"}`), []signer{rs}, 0},
		"two keys of one id":             {setOf(newSigner("ed").jwk(), ed.jwk()), []signer{ed}, 0},
		"PEM of each kind": {"a comment\n" + inPEM("RSA PUBLIC KEY", x509.MarshalPKCS1PublicKey(&rsaKey.PublicKey)) + inPEM("CERTIFICATE", es.certificate()) +
			publicPEM(pawtest.Must(ecdh.X25519().GenerateKey(rand.Reader)).PublicKey()) + publicPEM(ed.Public()), []signer{rs, es, ed}, 1},
		"among keys that cannot be used": {setOf(`{"kty": "AKP", "alg": "ML-DSA-44", "pub": "AA"}`, `{"kty": "EC", "crv": "secp256k1", "x": "AA", "y": "AA"}`,
			`{"kty": "OKP", "crv": "X25519", "x": "AA"}`, `{"kty": "oct", "k": "AA"}`, `{"kty": "RSA"}`, `{"kid": 7}`, `7`, `null`, ed.jwk()), []signer{ed}, 8},
	} {
		t.Run(name, func(t *testing.T) {
			l := newTestLogin("app")
			pawtest.OK(t, l.SetKeys([]byte(c.keys)))
			for _, s := range c.signers {
				pawtest.OK(t, s.signsIn(t, l))
				pawtest.WantError(t, newSigner(s.id).signsIn(t, l), "unauthenticated", "no configured key")
			}
			if skipped := l.keys.Load().skipped; len(skipped) != c.skipped {
				t.Errorf("it left out %q", skipped)
			}
		})
	}
}

func TestBadKeysLeaveTheOldOnes(t *testing.T) {
	old, next, l := newSigner("old"), newSigner("next"), newTestLogin("app")
	pawtest.OK(t, l.SetKeys([]byte(old.jwk())))
	two := publicPEM(next.Public()) + publicPEM(old.Public())
	for keys, want := range map[string]string{
		"": "no key", "<html>": "no key", setOf(): "no key", `{"error": "busy"}`: "no key", "{": "JWK set", `{"keys": 1}`: "JWK set",
		two[:len(two)-10]: "cut short", two[:len(two)/2+4]: "cut short", `{"jwks_uri": "x"}`: "discovery document",
		string(pawtest.Must(json.Marshal(jose.JSONWebKey{Key: next.Signer}))):        "private",
		inPEM("PRIVATE KEY", pawtest.Must(x509.MarshalPKCS8PrivateKey(next.Signer))): "private",
		strings.Replace(next.jwk(), `"sig"`, `"enc"`, 1):                             "not for signatures",
		strings.Repeat(publicPEM(next.Public()), maxKeys+1):                          "more than 256",
	} {
		pawtest.WantError(t, l.SetKeys([]byte(keys)), want)
		pawtest.OK(t, old.signsIn(t, l))
		pawtest.WantError(t, next.signsIn(t, l), "no configured key")
	}
}
