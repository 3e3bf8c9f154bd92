package group

import (
	"io"
	"sync"

	"github.com/hashicorp/raft"
)

// snapshots keeps the newest whole snapshot. Raft's own store in memory offers one as soon
// as it is begun, and a keeper that joined just then would be sent no keys.
type snapshots struct {
	mu     sync.Mutex
	newest *sink
}

// A sink is a snapshot with a store to itself.
type sink struct {
	raft.SnapshotSink
	store *raft.InmemSnapshotStore
	index uint64
	owner *snapshots
}

func (s *snapshots) Create(v raft.SnapshotVersion, index, term uint64, c raft.Configuration, at uint64, t raft.Transport) (raft.SnapshotSink, error) {
	store := raft.NewInmemSnapshotStore()
	inner, err := store.Create(v, index, term, c, at, t)
	return &sink{inner, store, index, s}, err
}

func (k *sink) Close() error {
	k.owner.mu.Lock()
	defer k.owner.mu.Unlock()
	if k.owner.newest == nil || k.index >= k.owner.newest.index {
		k.owner.newest = k
	}
	return nil
}

func (s *snapshots) store() raft.SnapshotStore {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.newest == nil {
		return raft.NewInmemSnapshotStore()
	}
	return s.newest.store
}

func (s *snapshots) List() ([]*raft.SnapshotMeta, error) { return s.store().List() }

func (s *snapshots) Open(id string) (*raft.SnapshotMeta, io.ReadCloser, error) {
	return s.store().Open(id)
}
