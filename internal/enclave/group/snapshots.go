package group

import (
	"io"
	"sync/atomic"

	"github.com/hashicorp/raft"
)

// snapshots keeps the newest whole snapshot. Raft's own store in memory offers one as soon
// as it is begun, and a keeper that joined just then would be sent no keys.
type snapshots struct{ newest atomic.Pointer[sink] }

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
	if old := k.owner.newest.Load(); (old == nil || k.index >= old.index) && !k.owner.newest.CompareAndSwap(old, k) {
		return k.Close()
	}
	return nil
}

func (s *snapshots) store() raft.SnapshotStore {
	if newest := s.newest.Load(); newest != nil {
		return newest.store
	}
	return raft.NewInmemSnapshotStore()
}

func (s *snapshots) List() ([]*raft.SnapshotMeta, error) { return s.store().List() }

func (s *snapshots) Open(id string) (*raft.SnapshotMeta, io.ReadCloser, error) {
	return s.store().Open(id)
}
