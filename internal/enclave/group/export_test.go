package group

import (
	"sync"
	"testing"

	"github.com/hashicorp/raft"
)

// A Brake can stop a keeper after it has begun a snapshot, and before it has written a byte.
type Brake struct {
	raft.FSM
	keeper  *Keeper
	on      sync.RWMutex
	stopped chan struct{}
}

// FitBrakes gives one to each keeper that the test starts, and returns the newest at an address. The test must not be parallel.
func FitBrakes(t *testing.T) func(address string) *Brake {
	var brakes sync.Map
	plain := newState
	t.Cleanup(func() { newState = plain })
	newState = func(k *Keeper) raft.FSM {
		b := &Brake{FSM: plain(k), keeper: k, stopped: make(chan struct{}, 1)}
		brakes.Store(k.Listen, b)
		return b
	}
	return func(address string) *Brake { b, _ := brakes.Load(address); return b.(*Brake) }
}

// Compact takes a snapshot, after which a newcomer cannot catch up from the log.
func (b *Brake) Compact() bool { return b.keeper.current.Load().raft.Snapshot().Error() == nil }

// Hold returns once the keeper is stopped in a snapshot.
func (b *Brake) Hold() (release func()) {
	b.on.Lock()
	go b.keeper.current.Load().raft.Snapshot()
	<-b.stopped
	return sync.OnceFunc(b.on.Unlock)
}

func (b *Brake) Snapshot() (raft.FSMSnapshot, error) {
	s, err := b.FSM.Snapshot()
	return braked{s, b}, err
}

type braked struct {
	raft.FSMSnapshot
	brake *Brake
}

func (s braked) Persist(sink raft.SnapshotSink) error {
	if !s.brake.on.TryRLock() {
		s.brake.stopped <- struct{}{}
		s.brake.on.RLock()
	}
	s.brake.on.RUnlock()
	return s.FSMSnapshot.Persist(sink)
}
