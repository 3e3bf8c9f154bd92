package issuer

import (
	"bytes"
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rsa"
	"crypto/x509"
	"encoding/base64"
	"encoding/json"
	"encoding/pem"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/go-jose/go-jose/v4"

	"github.com/pawpaw-fa/pawpaw/internal/base/pemfile"
)

// maxKeys bounds the signatures that one JWT can make the server check.
const maxKeys = 256

var errPrivate = errors.New("it is a private or shared key, and this server takes public keys only")

type key struct {
	id     string
	public crypto.PublicKey
}

// A keySet is the usable keys of a document, and why each of the others was left out.
type keySet struct {
	keys    []key
	skipped []string
}

// parseKeys reads a JWK set, one JWK, a JSON map from key ids to PEM, or PEM.
// Providers add kinds of key at any time, so it fails only if it can use none (RFC 7517, section 5).
func parseKeys(content []byte) (*keySet, error) {
	set, content := &keySet{}, trimmed(content)
	err := set.read(content)
	switch {
	case err != nil:
		return nil, err
	case len(set.keys) > maxKeys:
		return nil, fmt.Errorf("it holds more than %d keys", maxKeys)
	case len(set.keys) > 0:
		return set, nil
	case len(set.skipped) > 0:
		return nil, fmt.Errorf("it holds no key that can be used: %s", set.whySkipped())
	}
	return nil, errors.New("it holds no key, as a JWK set, a map of certificates or in PEM")
}

func trimmed(content []byte) []byte {
	return bytes.TrimSpace(bytes.TrimPrefix(content, []byte("\ufeff")))
}

func (s *keySet) whySkipped() string { return strings.Join(s.skipped[:min(len(s.skipped), 5)], "; ") }

func (s *keySet) read(content []byte) error {
	if !bytes.HasPrefix(content, []byte("{")) {
		blocks, err := pemfile.Blocks(content)
		for _, block := range blocks {
			public, err := fromPEM(block)
			s.add("", public, err)
		}
		return err
	}
	var members map[string]json.RawMessage
	var list []json.RawMessage
	err := json.Unmarshal(content, &members)
	switch {
	case members["keys"] != nil:
		err = json.Unmarshal(members["keys"], &list)
	case members["kty"] != nil:
		list = append(list, content)
	case members["jwks_uri"] != nil:
		return errors.New("it is a discovery document, which has no keys itself; give its URL, or that of its jwks_uri")
	default:
		for _, id := range slices.Sorted(maps.Keys(members)) {
			var text string
			if json.Unmarshal(members[id], &text) != nil {
				continue
			}
			if block, _ := pem.Decode([]byte(text)); block != nil {
				public, err := fromPEM(block)
				s.add(id, public, err)
			}
		}
	}
	if err != nil {
		return fmt.Errorf("reading the JWK set: %w", err)
	}
	for _, encoded := range list {
		s.add(fromJWK(encoded))
	}
	return nil
}

func (s *keySet) add(id string, public crypto.PublicKey, err error) {
	if err == nil && !verifies(public) {
		err = errors.New("it is not RSA, Ed25519, P-256, P-384 or P-521")
	}
	switch {
	case err == nil:
		s.keys = append(s.keys, key{id, public})
	case id == "":
		s.skipped = append(s.skipped, fmt.Sprintf("key %d: %.200s", len(s.keys)+len(s.skipped)+1, err))
	default:
		s.skipped = append(s.skipped, fmt.Sprintf("key %.80q: %.200s", id, err))
	}
}

func verifies(public crypto.PublicKey) bool {
	switch k := public.(type) {
	case *rsa.PublicKey, ed25519.PublicKey:
		return true
	case *ecdsa.PublicKey:
		return k.Curve != elliptic.P224()
	}
	return false
}

func fromPEM(block *pem.Block) (crypto.PublicKey, error) {
	if strings.Contains(block.Type, "PRIVATE") {
		return nil, errPrivate
	}
	// Labels are often wrong, so the content decides.
	if public, err := x509.ParsePKIXPublicKey(block.Bytes); err == nil {
		return public, nil
	}
	if public, err := x509.ParsePKCS1PublicKey(block.Bytes); err == nil {
		return public, nil
	}
	public, err := fromCertificate(block.Bytes)
	if err != nil {
		return nil, fmt.Errorf("a PEM block of type %q is not a public key or a certificate", block.Type)
	}
	return public, nil
}

// fromCertificate takes it as a wrapper only: providers sign their own, and withdraw a key by no longer listing it.
func fromCertificate(der []byte) (crypto.PublicKey, error) {
	certificate, err := x509.ParseCertificate(der)
	if err != nil {
		return nil, err
	}
	return certificate.PublicKey, nil
}

// numbers are the members of a JWK that make the public key. The library
// refuses a key for flaws in the others, such as a thumbprint in the wrong encoding.
type numbers struct {
	Kty string `json:"kty"`
	Crv string `json:"crv,omitempty"`
	N   string `json:"n,omitempty"`
	E   string `json:"e,omitempty"`
	X   string `json:"x,omitempty"`
	Y   string `json:"y,omitempty"`
}

// toBase64URL mends numbers that are published in ordinary base64.
var toBase64URL = strings.NewReplacer("=", "", "+", "-", "/", "_")

func fromJWK(encoded []byte) (id string, _ crypto.PublicKey, _ error) {
	var k struct {
		numbers
		ID         string   `json:"kid"`
		Use        string   `json:"use"`
		Operations []string `json:"key_ops"`
		Private    string   `json:"d"`
		Chain      []string `json:"x5c"`
	}
	switch err := json.Unmarshal(encoded, &k); {
	case err != nil:
		return k.ID, nil, errors.New("it is not a JWK")
	case k.Private != "" || k.Kty == "oct":
		return k.ID, nil, errPrivate
	case k.Use == "enc" || len(k.Operations) > 0 && !slices.Contains(k.Operations, "verify") && !slices.Contains(k.Operations, "sign"):
		return k.ID, nil, errors.New("it is not for signatures")
	case k.N == "" && k.X == "" && len(k.Chain) > 0:
		der, _ := base64.StdEncoding.DecodeString(k.Chain[0]) // what is left is then no certificate
		public, err := fromCertificate(der)
		return k.ID, public, err
	}
	for _, number := range []*string{&k.N, &k.E, &k.X, &k.Y} {
		*number = toBase64URL.Replace(*number)
	}
	var parsed jose.JSONWebKey
	plain, err := json.Marshal(k.numbers)
	if err == nil {
		err = parsed.UnmarshalJSON(plain)
	}
	return k.ID, parsed.Key, err
}

// candidates returns the keys that have an id, or all if none has it: PEM gives no ids.
func (s *keySet) candidates(id string) []key {
	if s == nil {
		return nil
	}
	if named := slices.DeleteFunc(slices.Clone(s.keys), func(k key) bool { return k.id != id }); id != "" && len(named) > 0 {
		return named
	}
	return s.keys
}
