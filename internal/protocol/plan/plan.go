// Package plan reads and checks plans, and derives their noise. Devices, the
// enclave and the decoders all start from Parse, so they agree on what a plan means.
package plan

import (
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"sync"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"

	planv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/plan/v1"
)

// Version is the version of the plans that this build writes.
const Version = 1

// RunID names a run: the SHA-256 of its plan's bytes.
type RunID [sha256.Size]byte

// String returns the id in hexadecimal.
func (id RunID) String() string { return hex.EncodeToString(id[:]) }

// ParseRunID returns the id in b, if b has the right length.
func ParseRunID(b []byte) (id RunID, ok bool) {
	if len(b) != len(id) {
		return id, false
	}
	return RunID(b), true
}

// Plan is a plan that has passed every check. It must not be changed.
type Plan struct {
	ID      RunID
	Bytes   []byte
	Recipe  []byte
	Shape   *planv1.Shape
	Privacy *planv1.Privacy

	choose    sync.Once
	mechanism planv1.Mechanism
}

// Parse reads a plan from untrusted bytes.
func Parse(b []byte) (*Plan, error) {
	if len(b) > MaxBytes {
		return nil, fmt.Errorf("the plan has %d bytes, over the limit of %d", len(b), MaxBytes)
	}
	var m planv1.Plan
	if err := UnmarshalStrict(b, &m); err != nil {
		return nil, fmt.Errorf("reading the plan: %w", err)
	}
	if m.GetVersion() != Version {
		return nil, fmt.Errorf("the plan has version %d, and this build reads version %d", m.GetVersion(), Version)
	}
	p := &Plan{ID: sha256.Sum256(b), Bytes: b, Recipe: m.GetRecipe(), Shape: m.GetShape(), Privacy: m.GetPrivacy()}
	if err := p.check(); err != nil {
		return nil, err
	}
	return p, nil
}

// New serialises a plan and checks it.
func New(m *planv1.Plan) (*Plan, error) {
	b, err := proto.Marshal(m)
	if err != nil {
		return nil, fmt.Errorf("writing the plan: %w", err)
	}
	return Parse(b)
}

// Declared reports whether the plan lists its keys in advance.
func (p *Plan) Declared() bool { return p.Shape.GetDomainSize() > 0 }

// DeclaredKeyBytes is the length of a declared key.
const DeclaredKeyBytes = 4

// DeclaredKey returns the key of a declared domain's bucket.
func DeclaredKey(index int) string {
	return string(binary.BigEndian.AppendUint32(nil, uint32(index)))
}

// KeyIndex is the inverse of DeclaredKey. It returns -1 for a key of another length.
func KeyIndex(key string) int64 {
	if len(key) != DeclaredKeyBytes {
		return -1
	}
	return int64(binary.BigEndian.Uint32([]byte(key)))
}

// KeyBytes returns the length of the longest key.
func (p *Plan) KeyBytes() int {
	if p.Declared() {
		return DeclaredKeyBytes
	}
	return int(p.Shape.GetMaxKeyBytes())
}

// ModelName returns a privacy model's name in the query file.
func ModelName(m planv1.Model) string {
	return map[planv1.Model]string{
		planv1.Model_MODEL_CENTRAL_DP:           "centralDP",
		planv1.Model_MODEL_NO_DP:                "noDP",
		planv1.Model_MODEL_LOCAL_DP:             "localDP",
		planv1.Model_MODEL_SAMPLE_AND_THRESHOLD: "sampleAndThreshold",
		planv1.Model_MODEL_DISTRIBUTED_DP:       "distributedDP",
	}[m]
}

// UnmarshalStrict refuses a message that holds an unknown field at any depth. A
// newer field may be a restriction, which an older build must not ignore.
func UnmarshalStrict(b []byte, m proto.Message) error {
	if err := proto.Unmarshal(b, m); err != nil {
		return err
	}
	if hasUnknown(m.ProtoReflect()) {
		return errors.New("it has a field that this build does not know")
	}
	return nil
}

func hasUnknown(m protoreflect.Message) bool {
	found := len(m.GetUnknown()) > 0
	m.Range(func(field protoreflect.FieldDescriptor, v protoreflect.Value) bool {
		switch {
		case field.Message() == nil:
		case field.IsList():
			for i := range v.List().Len() {
				found = found || hasUnknown(v.List().Get(i).Message())
			}
		default:
			found = found || hasUnknown(v.Message())
		}
		return !found
	})
	return found
}
