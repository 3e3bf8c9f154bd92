package statement

import (
	"encoding/base64"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/transparency-dev/formats/log"
	cosignature "github.com/transparency-dev/formats/note"
	"github.com/transparency-dev/formats/proof"
	"golang.org/x/mod/sumdb/note"
	"golang.org/x/mod/sumdb/tlog"
)

const (
	// MaxProofBytes bounds a statement with its proof.
	MaxProofBytes = 64 << 10
	maxWitnesses  = 32
)

// A Verifier holds the keys that an app pins.
type Verifier struct {
	publisher, log note.Verifier
	witnesses      []note.Verifier
	quorum         int
}

// NewVerifier takes keys as signed notes write them. The log's origin is the name of its key.
func NewVerifier(publisher, log string, witnesses []string, quorum int) (*Verifier, error) {
	// Two groups that share no witness could each be shown a log of their own.
	if n := len(witnesses); n == 0 || n > maxWitnesses || quorum > n || 2*quorum <= n {
		return nil, fmt.Errorf("a quorum of %d with %d witnesses: there must be 1 to %d, and the quorum must be over half of them", quorum, n, maxWitnesses)
	}
	v := &Verifier{quorum: quorum}
	var err error
	if v.publisher, err = note.NewVerifier(publisher); err != nil {
		return nil, fmt.Errorf("the publisher's key %.24q: %w", publisher, err)
	}
	if v.log, err = note.NewVerifier(log); err != nil {
		return nil, fmt.Errorf("the log's key %.24q: %w", log, err)
	}
	seen := []string{material(publisher), material(log)}
	for _, key := range witnesses {
		witness, err := cosignature.NewVerifierForCosignatureV1(key)
		if err != nil {
			return nil, fmt.Errorf("the witness's key %.24q: %w", key, err)
		}
		if slices.Contains(seen, material(key)) {
			return nil, fmt.Errorf("the witness %s has the key of another witness, the log or the publisher", witness.Name())
		}
		v.witnesses, seen = append(v.witnesses, witness), append(seen, material(key))
	}
	return v, nil
}

// material returns a well-formed key without its name and type.
func material(key string) string {
	b, _ := base64.StdEncoding.DecodeString(strings.SplitN(key, "+", 3)[2])
	return string(b[1:])
}

// Open returns the statement in a note that the publisher has signed, which is what the log holds. A device must use Verify.
func (v *Verifier) Open(signed []byte) (Statement, error) {
	n, err := note.Open(signed, note.VerifierList(v.publisher))
	if err != nil {
		return Statement{}, fmt.Errorf("the statement is not signed by the publisher %s", v.publisher.Name())
	}
	return Parse(n.Text)
}

// ErrNoQuorum is wrapped by the error for a checkpoint that too few witnesses have cosigned.
var ErrNoQuorum = errors.New("too few witnesses have cosigned the log")

// Checkpoint returns the tree that the log has signed. It returns it with ErrNoQuorum too.
func (v *Verifier) Checkpoint(signed []byte) (tlog.Tree, error) {
	c, _, n, err := log.ParseCheckpoint(signed, v.log.Name(), v.log, v.witnesses...)
	if err != nil || len(c.Hash) != tlog.HashSize || c.Size >= 1<<62 {
		return tlog.Tree{}, fmt.Errorf("the checkpoint is not one of the log %s, or has a false signature", v.log.Name())
	}
	cosigned := 0
	for _, w := range v.witnesses {
		if slices.ContainsFunc(n.Sigs, func(s note.Signature) bool { return s.Name == w.Name() && s.Hash == w.KeyHash() }) {
			cosigned++
		}
	}
	if cosigned < v.quorum {
		err = fmt.Errorf("%w: %d, and the quorum is %d", ErrNoQuorum, cosigned, v.quorum)
	}
	return tlog.Tree{N: int64(c.Size), Hash: tlog.Hash(c.Hash)}, err
}

// Verify returns the statement in a C2SP tlog-proof, whose extra data is the signed note. It needs
// no network. Whether the statement has expired, or is older than another, is for the caller to judge.
func (v *Verifier) Verify(proved []byte) (Statement, error) {
	var p proof.TLogProof
	if len(proved) > MaxProofBytes || p.Unmarshal(proved) != nil {
		return Statement{}, errors.New("the statement has no proof that it is in the log")
	}
	s, err := v.Open(p.ExtraData)
	if err != nil {
		return Statement{}, err
	}
	tree, err := v.Checkpoint(p.Checkpoint)
	if err != nil {
		return Statement{}, fmt.Errorf("statement %d: %w", s.Number, err)
	}
	path := make(tlog.RecordProof, len(p.Hashes))
	for i, hash := range p.Hashes {
		path[i] = hash
	}
	if p.Index >= uint64(tree.N) || tlog.CheckRecord(path, tree.N, tree.Hash, int64(p.Index), tlog.RecordHash(p.ExtraData)) != nil {
		return Statement{}, fmt.Errorf("statement %d is not in the log", s.Number)
	}
	return s, nil
}
