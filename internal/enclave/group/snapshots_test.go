package group

import (
	"bytes"
	"io"
	"testing"

	"github.com/hashicorp/raft"

	"github.com/pawpaw-fa/pawpaw/internal/enclave/keeper"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
)

func TestOnlyTheNewestWholeSnapshotIsOffered(t *testing.T) {
	var s snapshots
	begin := func(index uint64, content string) raft.SnapshotSink {
		sink := pawtest.Must(s.Create(1, index, 1, raft.Configuration{}, 1, nil))
		pawtest.Must(io.WriteString(sink, content))
		return sink
	}
	want := func(when, content string) {
		t.Helper()
		got := ""
		for _, meta := range pawtest.Must(s.List()) {
			_, r, err := s.Open(meta.ID)
			got += string(pawtest.Must(io.ReadAll(pawtest.Must(r, err))))
		}
		if got != content {
			t.Errorf("%s: got %q, want %q", when, got, content)
		}
	}
	first := begin(1, "first")
	want("before any is whole", "")
	pawtest.OK(t, first.Close())
	slow, cut, newest := begin(2, "slow"), begin(4, "cut sh"), begin(3, "newest")
	pawtest.OK(t, cut.Cancel())
	want("while others are written", "first")
	pawtest.OK(t, newest.Close())
	pawtest.OK(t, slow.Close())
	want("after an older one ends last", "newest")
}

func TestZeroBytesAreNoState(t *testing.T) {
	s := &state{records: keeper.Memory{{1}: {}}}
	restore := func(content []byte) error { return s.Restore(io.NopCloser(bytes.NewReader(content))) }
	if pawtest.WantError(t, restore(nil), "no bytes"); len(s.records) != 1 {
		t.Error("a refused snapshot took the records away")
	}
	if pawtest.OK(t, restore(pawtest.Must(new(state).Snapshot()).(snapshot))); len(s.records) != 0 {
		t.Errorf("a state with no records gave %v", s.records)
	}
	// An older leader that keeps sending them has no records, and must not hold an upgrade up.
	pawtest.WantError(t, restore(nil), "no bytes")
	s.blankSince = s.blankSince.Add(-patience)
	pawtest.OK(t, restore(nil))
}
