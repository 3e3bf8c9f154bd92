package group

import (
	"cmp"
	"encoding/hex"
	"errors"
	"io"
	"time"

	"github.com/hashicorp/raft"
	"google.golang.org/protobuf/proto"

	"github.com/pawpaw-fa/pawpaw/internal/enclave/keeper"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	enclavev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/enclave/v1"
)

// state is the replicated records. It implements raft.FSM, which Raft calls from one goroutine.
type state struct {
	records    keeper.Memory
	blankSince time.Time // when a leader began to send snapshots of zero bytes
}

// newState is a variable so that a test can hold a snapshot up.
var newState = func(*Keeper) raft.FSM { return &state{records: keeper.Memory{}} }

type outcome struct {
	record *enclavev1.Record
	err    error
}

func (s *state) Apply(entry *raft.Log) any {
	var c enclavev1.Command
	if err := proto.Unmarshal(entry.Data, &c); err != nil {
		return outcome{err: err}
	}
	record, err := keeper.Apply(s.records, &c)
	return outcome{record, err}
}

func (s *state) Snapshot() (raft.FSMSnapshot, error) {
	records := make(map[string]*enclavev1.Record, len(s.records))
	for run, record := range s.records {
		records[run.String()] = record
	}
	encoded, err := proto.Marshal(&enclavev1.KeeperState{Records: records, Written: true})
	return snapshot(encoded), err
}

func (s *state) Restore(from io.ReadCloser) error {
	var stored enclavev1.KeeperState
	encoded, err := io.ReadAll(from)
	if err = errors.Join(err, proto.Unmarshal(encoded, &stored)); err != nil {
		return err
	}
	// A keeper of the first release sends zero bytes for a moment while it writes a snapshot, and for good if it has no records.
	if s.blankSince = cmp.Or(s.blankSince, time.Now()); len(encoded) == 0 && time.Since(s.blankSince) < patience {
		return errors.New("the snapshot has no bytes")
	}
	s.records, s.blankSince = keeper.Memory{}, time.Time{}
	for name, record := range stored.GetRecords() {
		var run plan.RunID
		if _, err := hex.Decode(run[:], []byte(name)); err != nil {
			return err
		}
		s.records[run] = record
	}
	return nil
}

type snapshot []byte

func (s snapshot) Persist(sink raft.SnapshotSink) error {
	_, err := sink.Write(s)
	return err // Raft closes the sink, or cancels it
}

func (snapshot) Release() {}
