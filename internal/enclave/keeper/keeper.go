// Package keeper holds each run's secret and its record of releases. It is what
// stops a restored or cloned enclave from releasing more than the plan allows.
package keeper

import (
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"slices"
	"sync"

	"github.com/pawpaw-fa/pawpaw/internal/plan"
)

// SecretSize is the length of a run's secret.
const SecretSize = 32

// Reasons for which the keeper refuses. None of them passes with time.
var (
	ErrUnknown   = errors.New("the keeper has no keys for this run")
	ErrDestroyed = errors.New("the run's keys have been destroyed")
	ErrConflict  = errors.New("the keeper has recorded another release in this one's place")
)

// Record is all that the keeper knows of a run.
type Record struct {
	// Secret yields the run's keys. It is nil once they are destroyed.
	Secret   []byte
	Limit    uint32
	Releases []Release
}

// Release is a release that has been spent.
type Release struct {
	Digest [sha256.Size]byte
	// Key opens this one sealed release. It outlives the secret, so that a crash
	// just after the last release does not lose the result.
	Key [SecretSize]byte
}

// Storage keeps records. A Keeper calls it from one goroutine at a time.
type Storage interface {
	// Load returns ErrUnknown for a run that was never saved.
	Load(plan.RunID) (Record, error)
	// Save returns once the record is durable.
	Save(plan.RunID, Record) error
}

// Keeper is safe for concurrent use.
type Keeper struct {
	mu      sync.Mutex
	storage Storage
}

// New returns a keeper over storage.
func New(storage Storage) *Keeper { return &Keeper{storage: storage} }

// Get returns a run's record.
func (k *Keeper) Get(run plan.RunID) (Record, error) {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.storage.Load(run)
}

// Create gives a run a secret and a limit on releases, unless it ever had them.
func (k *Keeper) Create(run plan.RunID, limit uint32) error {
	k.mu.Lock()
	defer k.mu.Unlock()
	if _, err := k.storage.Load(run); !errors.Is(err, ErrUnknown) {
		return err
	}
	secret := make([]byte, SecretSize)
	rand.Read(secret)
	return k.storage.Save(run, Record{Secret: secret, Limit: limit})
}

// Commit records a release under its number, by compare-and-swap. Recording the
// same release again succeeds. The last one destroys the secret.
func (k *Keeper) Commit(run plan.RunID, number uint32, release Release, last bool) error {
	k.mu.Lock()
	defer k.mu.Unlock()
	r, err := k.storage.Load(run)
	made := uint32(len(r.Releases))
	switch {
	case err != nil:
		return err
	case number >= 1 && number <= made && r.Releases[number-1].Digest == release.Digest:
		return nil
	case number != made+1:
		return ErrConflict
	case r.Secret == nil:
		return ErrDestroyed
	}
	r.Releases = append(slices.Clip(r.Releases), release)
	if last || number >= r.Limit {
		r.Secret = nil
	}
	return k.storage.Save(run, r)
}

// Destroy erases a run's secret. The record stays, so the run cannot start again.
func (k *Keeper) Destroy(run plan.RunID) error {
	k.mu.Lock()
	defer k.mu.Unlock()
	r, err := k.storage.Load(run)
	if errors.Is(err, ErrUnknown) {
		return nil
	} else if err != nil {
		return err
	}
	r.Secret = nil
	return k.storage.Save(run, r)
}

// Memory is Storage that lasts as long as the process.
type Memory map[plan.RunID]Record

// Load implements Storage.
func (m Memory) Load(run plan.RunID) (Record, error) {
	r, ok := m[run]
	if !ok {
		return r, ErrUnknown
	}
	return r, nil
}

// Save implements Storage.
func (m Memory) Save(run plan.RunID, r Record) error {
	m[run] = r
	return nil
}
