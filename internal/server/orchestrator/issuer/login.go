package issuer

import (
	"bytes"
	"context"
	"errors"
	"log/slog"
	"sync/atomic"
	"time"

	"connectrpc.com/connect/v2"
	"github.com/go-jose/go-jose/v4"
	"github.com/go-jose/go-jose/v4/jwt"
)

// Only signatures by public keys: with a shared secret, this server could forge the app's logins.
var algorithms = []jose.SignatureAlgorithm{
	jose.EdDSA, jose.ES256, jose.ES384, jose.ES512, jose.RS256, jose.RS384, jose.RS512, jose.PS256, jose.PS384, jose.PS512,
}

// Login accepts the JWTs of an app's own sign-in. A JWT must be signed by one
// of its keys, name the issuer and the audience, and have a subject and an expiry.
type Login struct {
	issuer, audience string
	log              *slog.Logger
	keys             atomic.Pointer[keySet]
	// content is what the keys were read from.
	content []byte
	// provider is nil unless the keys come from a URL.
	provider *provider
}

// NewLogin returns a login that has no keys until SetKeys or Follow.
func NewLogin(issuer, audience string, log *slog.Logger) (*Login, error) {
	if issuer == "" || audience == "" {
		return nil, errors.New("a login needs both an issuer and an audience")
	}
	return &Login{issuer: issuer, audience: audience, log: log}, nil
}

// SetKeys replaces the keys, unless it can use none of the new ones. It takes one call at a time.
func (l *Login) SetKeys(content []byte) error {
	if l.content != nil && bytes.Equal(content, l.content) {
		return nil
	}
	set, err := parseKeys(content)
	if err != nil {
		return err
	}
	if len(set.skipped) > 0 {
		l.log.Warn("some JWT keys cannot be used, and are left out", "count", len(set.skipped), "why", set.whySkipped())
	}
	l.log.Info("new JWT keys are in use", "count", len(set.keys))
	l.content = content
	l.keys.Store(set)
	return nil
}

// subject returns who a JWT is of, or an error for the device.
func (l *Login) subject(ctx context.Context, bearer string, now time.Time) (string, error) {
	refuse := func(why string) (string, error) {
		return "", connect.NewError(connect.CodeUnauthenticated, "the login's JWT is refused: "+why)
	}
	parsed, err := jwt.ParseSigned(bearer, algorithms)
	if err != nil {
		return refuse("it is not a JWT signed with a public key")
	}
	tried := l.keys.Load()
	claims := verify(parsed, tried)
	if claims == nil && l.provider != nil {
		// The provider may have begun to sign with a new key.
		err = l.provider.demand(ctx)
		if newest := l.keys.Load(); newest != tried {
			claims = verify(parsed, newest)
		}
	}
	switch {
	case claims == nil && err != nil:
		return "", connect.NewError(connect.CodeUnavailable, "the server cannot get the keys of the login's provider; try again later")
	case claims == nil:
		return refuse("no configured key signed it")
	case claims.Subject == "" || claims.Expiry == nil:
		return refuse("it needs the claims sub and exp")
	}
	if err := claims.Validate(jwt.Expected{Issuer: l.issuer, AnyAudience: jwt.Audience{l.audience}, Time: now}); err != nil {
		return refuse(err.Error())
	}
	return claims.Subject, nil
}

// verify returns nil unless a key of the set signed the JWT.
func verify(parsed *jwt.JSONWebToken, set *keySet) *jwt.Claims {
	for _, key := range set.candidates(parsed.Headers[0].KeyID) {
		var claims jwt.Claims
		if parsed.Claims(key.public, &claims) == nil {
			return &claims
		}
	}
	return nil
}
