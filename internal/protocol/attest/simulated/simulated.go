// Package simulated stands in for enclave hardware. Its quotes are signed by a
// key that the host can read, so it protects nothing from the host.
//
// A quote is a version byte, a 32-byte measurement, 32 bytes of data, and an
// Ed25519 signature over a label and those 65 bytes.
package simulated

import (
	"crypto/ed25519"
	"crypto/hkdf"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strings"

	"github.com/pawpaw-fa/pawpaw/internal/base/atomicfile"
	attestv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/attest/v1"
	enclavev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/enclave/v1"
	"github.com/pawpaw-fa/pawpaw/trust"
)

// Name labels everything that comes from this platform.
const Name = "simulated"

const (
	quoteVersion = 1
	quoteLabel   = "pawpaw/v1 simulated quote"
	bodySize     = 1 + 2*sha256.Size
	fileHeader   = "pawpaw simulated platform key v1\n"
	seedSize     = 32
)

// measurement is a constant, not a hash of the program, so that devices keep
// accepting a rebuilt binary. The host could forge a hash anyway.
var measurement = sha256.Sum256([]byte("pawpaw/v1 simulated enclave"))

// Platform signs quotes and provides a sealing key.
type Platform struct {
	signer      ed25519.PrivateKey
	sealing     []byte
	measurement [sha256.Size]byte
}

// New returns a platform whose key lives in memory only.
func New() (*Platform, error) { return fromSeed(newSeed()) }

// Open returns the platform whose key is in a file, which it creates if need be.
func Open(path string) (*Platform, error) {
	text, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		// Enclaves that share the file may start at the same moment, and all must read one key.
		if err = atomicfile.Create(path, fmt.Appendf(nil, "%s%x\n", fileHeader, newSeed())); err == nil || errors.Is(err, fs.ErrExist) {
			text, err = os.ReadFile(path)
		}
	}
	if err != nil {
		return nil, err
	}
	digits, ok := strings.CutPrefix(string(text), fileHeader)
	seed, err := hex.DecodeString(strings.TrimSpace(digits))
	if !ok || err != nil || len(seed) != seedSize {
		return nil, fmt.Errorf("%s is damaged, or was written by a newer version", path)
	}
	return fromSeed(seed)
}

func newSeed() []byte {
	seed := make([]byte, seedSize)
	rand.Read(seed)
	return seed
}

func fromSeed(seed []byte) (*Platform, error) {
	keys, err := hkdf.Key(sha256.New, seed, nil, "pawpaw/v1 simulated platform", 2*seedSize)
	if err != nil {
		return nil, err
	}
	return &Platform{signer: ed25519.NewKeyFromSeed(keys[:seedSize]), sealing: keys[seedSize:], measurement: measurement}, nil
}

// Measuring returns the same platform as it would be to another program.
func (p Platform) Measuring(measurement [sha256.Size]byte) *Platform {
	p.measurement = measurement
	return &p
}

// SealingKey returns the key under which the keeper writes its state.
func (p *Platform) SealingKey() []byte { return p.sealing }

// Describe returns what a trust policy needs to accept this platform.
func (p *Platform) Describe() *enclavev1.DescribeResponse {
	return &enclavev1.DescribeResponse{
		Platform:     Name,
		Measurement:  slices.Clone(p.measurement[:]),
		SimulatedKey: slices.Clone(p.signer[ed25519.SeedSize:]),
	}
}

// Policy returns the trust policy that accepts the described platform and no other.
func Policy(d *enclavev1.DescribeResponse) trust.Policy {
	return trust.Policy{Simulated: &trust.Simulated{
		Key:          hex.EncodeToString(d.GetSimulatedKey()),
		Measurements: []string{hex.EncodeToString(d.GetMeasurement())},
	}}
}

// Quote vouches for data.
func (p *Platform) Quote(data [sha256.Size]byte) (*attestv1.Evidence, error) {
	body := slices.Concat([]byte{quoteVersion}, p.measurement[:], data[:])
	signature := ed25519.Sign(p.signer, append([]byte(quoteLabel), body...))
	return &attestv1.Evidence{Platform: Name, Quote: append(body, signature...)}, nil
}

// VerifyPeer returns the data of evidence from an enclave with this platform's key and measurement.
func (p *Platform) VerifyPeer(evidence *attestv1.Evidence) (data [sha256.Size]byte, err error) {
	if evidence.GetPlatform() != Name {
		return data, fmt.Errorf("the peer's platform is %.32q", evidence.GetPlatform())
	}
	return Verify(*Policy(p.Describe()).Simulated, evidence.GetQuote())
}

// Verify checks an untrusted quote against a policy, and returns its data.
func Verify(policy trust.Simulated, quote []byte) (data [sha256.Size]byte, err error) {
	key, err := hex.DecodeString(policy.Key)
	if err != nil || len(key) != ed25519.PublicKeySize {
		return data, errors.New("the trust policy's simulated key is not 64 hexadecimal digits")
	}
	if len(quote) != bodySize+ed25519.SignatureSize || quote[0] != quoteVersion {
		return data, errors.New("the quote is malformed")
	}
	if !ed25519.Verify(key, append([]byte(quoteLabel), quote[:bodySize]...), quote[bodySize:]) {
		return data, errors.New("the quote is not signed by the trust policy's key")
	}
	measured := hex.EncodeToString(quote[1 : 1+sha256.Size])
	if !slices.ContainsFunc(policy.Measurements, func(m string) bool { return strings.EqualFold(m, measured) }) {
		return data, fmt.Errorf("the trust policy does not accept the measurement %s", measured)
	}
	return [sha256.Size]byte(quote[1+sha256.Size : bodySize]), nil
}
