package issuer

import (
	"bytes"
	"crypto/x509"
	"encoding/json"
	"encoding/pem"
	"errors"
	"fmt"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/go-jose/go-jose/v4/jwt"
)

// Only signatures by public keys: with a shared secret, this server could forge the app's logins.
var algorithms = []jose.SignatureAlgorithm{
	jose.EdDSA, jose.ES256, jose.ES384, jose.ES512, jose.RS256, jose.RS384, jose.RS512, jose.PS256, jose.PS384, jose.PS512,
}

// Login accepts the JWTs of an app's own sign-in.
type Login struct {
	keys             []jose.JSONWebKey
	issuer, audience string
}

// NewLogin reads public keys, as a JWK set or in PEM. A JWT must be signed by
// one of them, name the issuer and the audience, and have a subject and an expiry.
func NewLogin(keys []byte, issuer, audience string) (*Login, error) {
	if issuer == "" || audience == "" {
		return nil, errors.New("a login needs both an issuer and an audience")
	}
	var set jose.JSONWebKeySet
	if bytes.HasPrefix(bytes.TrimSpace(keys), []byte("{")) {
		if err := json.Unmarshal(keys, &set); err != nil {
			return nil, fmt.Errorf("reading the JWK set: %w", err)
		}
	}
	for block, rest := pem.Decode(keys); block != nil; block, rest = pem.Decode(rest) {
		key, err := x509.ParsePKIXPublicKey(block.Bytes)
		if err != nil {
			return nil, fmt.Errorf("a PEM block of type %q is not a public key", block.Type)
		}
		set.Keys = append(set.Keys, jose.JSONWebKey{Key: key})
	}
	for _, key := range set.Keys {
		if !key.IsPublic() {
			return nil, errors.New("it holds a private or shared key; give this server public keys only")
		}
	}
	if len(set.Keys) == 0 {
		return nil, errors.New("it holds no key, as a JWK set or in PEM")
	}
	return &Login{keys: set.Keys, issuer: issuer, audience: audience}, nil
}

func (l *Login) subject(bearer string, now time.Time) (string, error) {
	parsed, err := jwt.ParseSigned(bearer, algorithms)
	if err != nil {
		return "", errors.New("it is not a JWT signed with a public key")
	}
	for _, key := range l.keys {
		var claims jwt.Claims
		if parsed.Claims(key.Key, &claims) != nil {
			continue
		}
		if claims.Subject == "" || claims.Expiry == nil {
			return "", errors.New("it needs the claims sub and exp")
		}
		return claims.Subject, claims.Validate(jwt.Expected{Issuer: l.issuer, AnyAudience: jwt.Audience{l.audience}, Time: now})
	}
	return "", errors.New("no configured key signed it")
}
