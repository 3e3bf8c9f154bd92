// Package keeper holds each run's secret and its record of releases. It is what
// stops a restored or cloned enclave from releasing more than the plan allows.
package keeper

import (
	"bytes"
	"context"
	"crypto/rand"
	"crypto/subtle"
	"errors"
	"sync"

	"google.golang.org/protobuf/proto"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	enclavev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/enclave/v1"
	planv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/plan/v1"
)

const secretSize = 32

// A Refusal is an answer that will not change with time.
type Refusal string

func (r Refusal) Error() string { return string(r) }

// The refusals.
const (
	ErrUnknown   Refusal = "the keeper has no keys for this run"
	ErrDestroyed Refusal = "the run's keys have been destroyed"
	ErrConflict  Refusal = "the keeper has recorded another release in this one's place"
)

// Keeper is one keeper, or a group of them. It is safe for concurrent use.
type Keeper interface {
	// Do applies a command, and returns the record after it. Any command can be repeated.
	Do(context.Context, *enclavev1.Command) (*enclavev1.Record, error)
	// Survey describes the group.
	Survey(context.Context) (*enclavev1.KeeperGroup, error)
}

// Storage keeps records, which are never changed once they are saved.
type Storage interface {
	// Load returns ErrUnknown for a run that has no record.
	Load(plan.RunID) (*enclavev1.Record, error)
	// Save returns once the record is durable.
	Save(plan.RunID, *enclavev1.Record) error
	Delete(plan.RunID) error
}

// Receive is what the keeper that gets a command does before Apply: it draws the
// secret of a create. Were that the caller's, the host could lose the answer and
// lead the retry to a second group, and each group would allow the run's releases.
func Receive(c *enclavev1.Command) *enclavev1.Command {
	if c.GetCreate() == nil {
		return c
	}
	secret := make([]byte, secretSize)
	rand.Read(secret)
	return &enclavev1.Command{RunId: c.GetRunId(), Secret: secret, Change: c.GetChange()}
}

// Apply is the keeper's whole rule book. It is deterministic, so that replicas agree.
func Apply(storage Storage, c *enclavev1.Command) (*enclavev1.Record, error) {
	run, ok := plan.ParseRunID(c.GetRunId())
	if !ok {
		return nil, ErrUnknown
	}
	old, err := storage.Load(run)
	switch {
	case errors.Is(err, ErrUnknown) && c.GetCreate() != nil:
		r := &enclavev1.Record{Secret: c.GetSecret(), Limit: c.GetCreate().GetLimit(), Mechanism: c.GetCreate().GetMechanism()}
		return r, storage.Save(run, r)
	case err != nil:
		return nil, err
	}
	r := proto.CloneOf(old)
	switch change := c.GetChange().(type) {
	case *enclavev1.Command_Erase_:
		if r.Secret = nil; change.Erase.GetForget() {
			return r, storage.Delete(run) // created again, it gets a new secret, which opens nothing of this one's
		}
	case *enclavev1.Command_Commit_:
		err = commit(r, c.GetSecret(), change.Commit)
	case *enclavev1.Command_Grow_:
		err = grow(r, c.GetSecret(), change.Grow, &r.Doublings)
	case *enclavev1.Command_Widen:
		err = grow(r, c.GetSecret(), change.Widen, &r.Steps)
	case *enclavev1.Command_WidenCells:
		err = grow(r, c.GetSecret(), change.WidenCells, &r.CellSteps)
	}
	if err != nil || proto.Equal(r, old) {
		return old, err
	}
	return r, storage.Save(run, r)
}

// grow reads what is wanted only if it will then be public.
func grow(r *enclavev1.Record, secret []byte, c *enclavev1.Command_Grow, count *uint32) error {
	err := Holds(r, secret)
	if err == nil && c.GetDoublings() == *count && c.GetWanted() {
		*count++
	}
	return err
}

func commit(r *enclavev1.Record, secret []byte, c *enclavev1.Command_Commit) error {
	number, made := c.GetNumber(), uint32(len(r.GetReleases()))
	switch {
	case number >= 1 && number <= made && bytes.Equal(r.GetReleases()[number-1].GetDigest(), c.GetRelease().GetDigest()):
		return nil
	// Shares of ε and shares of μ² do not add up to one budget, so an enclave of another version must not mix them.
	case number != made+1, made > 0 && c.GetRelease().GetMechanism() != Mechanism(r):
		return ErrConflict
	}
	if err := Holds(r, secret); err != nil {
		return err
	}
	r.Releases = append(r.Releases, c.GetRelease())
	if c.GetLast() || number >= r.GetLimit() {
		r.Secret = nil
	}
	return nil
}

// Mechanism returns the one that a run's next release must use.
func Mechanism(r *enclavev1.Record) planv1.Mechanism {
	if spent := r.GetReleases(); len(spent) > 0 {
		return spent[0].GetMechanism()
	}
	return r.GetMechanism()
}

// Holds checks that a record has a secret. The host can start a second group and
// create the same run there, so a run's id alone does not name its record.
func Holds(r *enclavev1.Record, secret []byte) error {
	switch {
	case len(r.GetSecret()) == 0:
		return ErrDestroyed
	case subtle.ConstantTimeCompare(r.GetSecret(), secret) != 1:
		return ErrUnknown
	}
	return nil
}

// Local is a keeper inside the enclave that uses it.
type Local struct {
	mu      sync.Mutex
	storage Storage
}

// NewLocal returns a keeper over storage.
func NewLocal(storage Storage) *Local { return &Local{storage: storage} }

// Do implements Keeper.
func (k *Local) Do(_ context.Context, c *enclavev1.Command) (*enclavev1.Record, error) {
	k.mu.Lock()
	defer k.mu.Unlock()
	return Apply(k.storage, Receive(c))
}

// Survey implements Keeper.
func (*Local) Survey(context.Context) (*enclavev1.KeeperGroup, error) {
	return &enclavev1.KeeperGroup{}, nil
}

// Memory is Storage that lasts as long as the process.
type Memory map[plan.RunID]*enclavev1.Record

// Load implements Storage.
func (m Memory) Load(run plan.RunID) (*enclavev1.Record, error) {
	if r, ok := m[run]; ok {
		return r, nil
	}
	return nil, ErrUnknown
}

// Save implements Storage.
func (m Memory) Save(run plan.RunID, r *enclavev1.Record) error {
	m[run] = r
	return nil
}

// Delete implements Storage.
func (m Memory) Delete(run plan.RunID) error {
	delete(m, run)
	return nil
}
