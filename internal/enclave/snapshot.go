package enclave

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"encoding/binary"
	"slices"

	"connectrpc.com/connect/v2"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/histogram"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/report"
	enclavev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/enclave/v1"
)

// snapshotHeader starts a sealed snapshot. The reports' ids are not in it: the
// host can work them out from the ciphertext, so it keeps them, and a snapshot
// costs no more after a billion reports than after a million.
type snapshotHeader struct {
	Version       uint8
	Run           plan.RunID
	Shard, Shards uint32
	Reports       uint64
	Trail         [sha256.Size]byte
	Salt          [32]byte
}

const snapshotVersion = 1

func (h snapshotHeader) key(secret []byte) []byte { return derive(secret, h.Salt[:], "snapshot key") }

func damagedSnapshot(why string) error {
	return connect.NewError(connect.CodeDataLoss, "the snapshot is damaged: "+why)
}

// Snapshot implements the protocol.
func (e *Enclave) Snapshot(ctx context.Context, req *enclavev1.SnapshotRequest) (*enclavev1.SnapshotResponse, error) {
	s, err := e.session(req.GetSession())
	if err != nil {
		return nil, err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.restoring || s.merging() {
		return nil, errOutOfTurn
	}
	size, grownTo, err := s.snapshotSize(ctx, e.keeper)
	if err != nil {
		return nil, keeperError(err)
	}
	h := snapshotHeader{Version: snapshotVersion, Run: s.plan.ID, Shard: s.shard, Shards: s.shards, Reports: s.reports}
	s.trail.Sum(h.Trail[:0])
	rand.Read(h.Salt[:])
	sealed, err := seal(h.key(s.secret), h, s.encode(), size)
	return &enclavev1.SnapshotResponse{Sealed: sealed, GrownTo: grownTo}, err
}

// Restore implements the protocol.
func (e *Enclave) Restore(_ context.Context, req *enclavev1.RestoreRequest) (*enclavev1.RestoreResponse, error) {
	s, err := e.session(req.GetSession())
	if err != nil {
		return nil, err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.reports > 0 || s.merging() {
		return nil, errOutOfTurn
	}
	s.restoring = true
	for id := range slices.Chunk(req.GetIds(), report.IDSize) {
		if len(id) != report.IDSize || !s.see(report.ID(id)) {
			return nil, damagedSnapshot("its list of reports is malformed")
		}
	}
	if len(req.GetSnapshot()) == 0 {
		return &enclavev1.RestoreResponse{}, nil
	}
	h, body, err := s.open(req.GetSnapshot())
	switch {
	case err != nil:
		return nil, err
	case h.Shard != s.shard:
		return nil, damagedSnapshot("it is another shard's")
	case [sha256.Size]byte(s.trail.Sum(nil)) != h.Trail:
		// With an id missing, the host could have that report counted twice.
		return nil, damagedSnapshot("its list of reports does not match")
	}
	s.restoring = false
	return &enclavev1.RestoreResponse{}, s.absorb(h, body)
}

// Merge implements the protocol. A report can be in one shard only, and each
// shard is merged once, so no report is counted twice.
func (e *Enclave) Merge(_ context.Context, req *enclavev1.MergeRequest) (*enclavev1.MergeResponse, error) {
	s, err := e.session(req.GetSession())
	if err != nil {
		return nil, err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	h, body, err := s.open(req.GetSnapshot())
	if err != nil {
		return nil, err
	}
	if !s.merging() || s.merged[h.Shard] {
		return nil, errOutOfTurn
	}
	s.merged[h.Shard] = true
	return &enclavev1.MergeResponse{}, s.absorb(h, body)
}

func (s *session) open(sealed []byte) (h snapshotHeader, body []byte, err error) {
	h, ok := headerOf[snapshotHeader](sealed)
	if !ok || h.Version != snapshotVersion {
		return h, nil, damagedSnapshot("it is cut short, or a newer version wrote it")
	}
	if body, ok = unseal(h.key(s.secret), h, sealed); !ok || h.Run != s.plan.ID {
		return h, nil, damagedSnapshot("it does not decrypt under the run's key")
	}
	if h.Shards != s.shards {
		return h, nil, damagedSnapshot("it divides the run into another number of shards")
	}
	return h, body, nil
}

// encode returns a snapshot's body, in varints:
//
//	the number of keys, and for each: its number, devices, length, bytes
//	until the end: a key's number, block, slot, sum
func (s *session) encode() []byte {
	b := binary.AppendUvarint(nil, uint64(len(s.buckets)))
	for key, bucket := range s.buckets {
		b = binary.AppendUvarint(binary.AppendUvarint(b, bucket.id), uint64(bucket.devices))
		b = append(binary.AppendUvarint(b, uint64(len(key))), key...)
	}
	for at, sum := range s.sums {
		b = binary.AppendUvarint(binary.AppendUvarint(b, at.bucket), uint64(at.block))
		b = sum.Append(binary.AppendUvarint(b, uint64(at.slot)))
	}
	return b
}

// absorb adds a snapshot to the histogram. An enclave sealed the body, so a fault
// in it is a bug; the session is then left unable to release.
func (s *session) absorb(h snapshotHeader, b []byte) (err error) {
	// next reads a number that is at most limit.
	next := func(limit int) uint64 {
		x, n := binary.Uvarint(b)
		if n <= 0 || x > uint64(limit) {
			b, s.restoring, err = nil, true, damagedSnapshot("its histogram is malformed")
			return 0
		}
		b = b[n:]
		return x
	}
	s.reports += h.Reports
	keys := int(next(len(b)))
	ids := make([]uint64, keys+1)
	for i := 0; i < keys && err == nil; i++ {
		number, devices := next(keys), next(int(h.Reports))
		length := min(int(next(s.plan.KeyBytes())), len(b))
		ids[number], b = s.addDevices(string(b[:length]), int64(devices)).id, b[length:]
	}
	for len(b) > 0 && err == nil {
		at := address{bucket: ids[next(keys)], block: uint32(next(plan.MaxBlocks)), slot: uint32(next(8 * plan.MaxCells))}
		sum, rest, malformed := histogram.ParseSum(b)
		if b = rest; malformed != nil {
			next(0)
		}
		s.sums[at] = s.sums[at].Plus(sum)
	}
	return err
}
