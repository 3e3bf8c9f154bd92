package enclave

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"encoding/binary"
	"slices"

	"connectrpc.com/connect/v2"

	o "github.com/pawpaw-fa/pawpaw/internal/enclave/oblivious"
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

// A snapshot's body is little-endian words: each table's most rows, the number of rows of keys, those rows, and the rows of cells.
// Version 1 has the body that absorbFirst reads.
const snapshotVersion = 2

const maxSnapshot = 1900 << 20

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
	grown, err := s.settle(ctx, e.keeper)
	if err != nil {
		return nil, err
	}
	h := snapshotHeader{Version: snapshotVersion, Run: s.plan.ID, Shard: s.shard, Shards: s.shards, Reports: s.reports}
	s.trail.Sum(h.Trail[:0])
	rand.Read(h.Salt[:])
	res, size := &enclavev1.SnapshotResponse{}, s.sum.Bytes(s.sum.keys.most, s.sum.cells.most)
	if !s.plan.Declared() && (grown || size > 1<<30) {
		res.GrownTo = uint64(size)
	}
	if size < maxSnapshot {
		res.Sealed, err = seal(h.key(s.secret), h, 3*8+int(size), s.sum.appendSnapshot)
	}
	return res, err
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
func (e *Enclave) Merge(ctx context.Context, req *enclavev1.MergeRequest) (*enclavev1.MergeResponse, error) {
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
	if err = s.absorb(h, body); err == nil {
		_, err = s.settle(ctx, e.keeper)
	}
	return &enclavev1.MergeResponse{}, err
}

func (s *session) open(sealed []byte) (h snapshotHeader, body []byte, err error) {
	h, ok := headerOf[snapshotHeader](sealed)
	if !ok || h.Version == 0 || h.Version > snapshotVersion {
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

// absorb adds a snapshot to the histogram. An enclave sealed the body, so a fault
// in it is a bug; the session is then left unable to release.
func (s *session) absorb(h snapshotHeader, body []byte) error {
	if s.reports += h.Reports; h.Version == 1 && !s.sum.absorbFirst(body, int(h.Reports)) || h.Version > 1 && !s.sum.absorb(body) {
		s.restoring = true
		return damagedSnapshot("its histogram is malformed")
	}
	return nil
}

func (h *histogram) appendSnapshot(b []byte) []byte {
	b = appendWords(b, []uint64{uint64(h.keys.most), uint64(h.cells.most), uint64(h.keys.Len())})
	return appendWords(appendWords(b, h.keys.Words), h.cells.Words)
}

func (h *histogram) absorb(body []byte) (ok bool) {
	if len(body) < 3*8 || len(body)%8 != 0 {
		return false
	}
	o.Secret(body[3*8:])
	words := make([]uint64, len(body)/8)
	for i := range words {
		words[i] = binary.LittleEndian.Uint64(body[8*i:])
	}
	mostKeys, mostCells, keys, words := words[0], words[1], words[2], words[3:]
	split := int(keys) * h.keys.Width
	if max(mostKeys, mostCells) > maxSnapshot || keys > uint64(len(words)/h.keys.Width) || (len(words)-split)%h.cells.Width != 0 {
		return false
	}
	h.keys.addSorted(o.Table{Width: h.keys.Width, Words: words[:split]}, int(mostKeys))
	h.cells.addSorted(o.Table{Width: h.cells.Width, Words: words[split:]}, int(mostCells))
	return true
}
