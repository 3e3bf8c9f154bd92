package enclave

import (
	"bytes"
	"context"
	"crypto/rand"
	"crypto/sha256"

	"connectrpc.com/connect/v2"
	"google.golang.org/protobuf/proto"

	"github.com/pawpaw-fa/pawpaw/internal/enclave/keeper"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	enclavev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/enclave/v1"
	planv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/plan/v1"
)

// releaseHeader starts a sealed release, whose body has a form.
type releaseHeader struct {
	// Version is two more than the number of the release's mechanism. The body of version 1 is a pawpaw.plan.v1.Histogram.
	Version uint8
	Run     plan.RunID
	Number  uint32
	Last    bool
	// Salt gives each draw its own key, so that the key of the recorded release opens no other.
	Salt [32]byte
}

func (h releaseHeader) mechanism() planv1.Mechanism { return planv1.Mechanism(max(h.Version, 2)) - 2 }

var errDamaged = connect.NewError(connect.CodeFailedPrecondition, "the sealed release is damaged")

// SealRelease implements the protocol.
func (e *Enclave) SealRelease(ctx context.Context, req *enclavev1.SealReleaseRequest) (*enclavev1.SealReleaseResponse, error) {
	s, err := e.session(req.GetSession())
	if err != nil {
		return nil, err
	}
	record, err := e.keeper.Do(ctx, &enclavev1.Command{RunId: s.plan.ID[:]})
	if err == nil {
		err = keeper.Holds(record, s.secret)
	}
	if err != nil {
		return nil, keeperError(err)
	}
	if _, known := planv1.Mechanism_name[int32(keeper.Mechanism(record))]; !known {
		return nil, connect.NewError(connect.CodeFailedPrecondition, "a newer enclave began the run, with noise that this one cannot add")
	}
	header := releaseHeader{Version: uint8(keeper.Mechanism(record)) + 2, Run: s.plan.ID, Number: uint32(len(record.GetReleases())) + 1}
	header.Last = req.GetLast() || header.Number >= s.plan.Privacy.GetReleases()
	rand.Read(header.Salt[:])

	sealed, err := s.draw(ctx, e.keeper, header)
	return &enclavev1.SealReleaseResponse{Sealed: sealed}, err
}

func (h releaseHeader) key(secret []byte) []byte { return derive(secret, h.Salt[:], "release key") }

// draw returns a sealed release.
func (s *session) draw(ctx context.Context, k keeper.Keeper, header releaseHeader) ([]byte, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	// The noise is for the whole run, so it is added once, to all the shards together.
	if s.restoring || (s.shards > 1 || s.merging()) && len(s.merged) != int(s.shards) {
		return nil, errOutOfTurn
	}
	// Empty reports count, so the refusal tells the host only what it knows.
	if needed := uint64(s.plan.Privacy.GetMinReports()); s.reports < needed {
		return nil, connect.Errorf(connect.CodeFailedPrecondition, "too few reports: %d of %d", s.reports, needed)
	}
	if _, err := s.settle(ctx, k); err != nil {
		return nil, err
	}
	noise := s.plan.NoiseOf(header.mechanism(), header.Number, header.Last)
	form := s.sum.form(s.reports, noise)
	return seal(header.key(s.secret), header, form.size, func(b []byte) []byte {
		return s.sum.appendRelease(b, s.sum.candidates(), form, newSource(noise))
	})
}

// OpenRelease implements the protocol. It needs no session, so it works after a restart.
func (e *Enclave) OpenRelease(ctx context.Context, req *enclavev1.OpenReleaseRequest) (*enclavev1.OpenReleaseResponse, error) {
	sealed := req.GetSealed()
	header, ok := headerOf[releaseHeader](sealed)
	if !ok || header.Version == 0 || header.Number == 0 {
		return nil, errDamaged
	}
	record, err := e.keeper.Do(ctx, &enclavev1.Command{RunId: header.Run[:]})
	if err != nil {
		return nil, keeperError(err)
	}
	release, err := spending(record, header, sha256.Sum256(sealed))
	if err != nil {
		return nil, keeperError(err)
	}
	// Decrypting comes first so that damaged bytes do not spend a release. The
	// plaintext stays here until the keeper has agreed.
	body, ok := unseal(release.GetKey(), header, sealed)
	if !ok {
		return nil, errDamaged
	}
	_, err = e.keeper.Do(ctx, &enclavev1.Command{RunId: header.Run[:], Secret: record.GetSecret(), Change: &enclavev1.Command_Commit_{
		Commit: &enclavev1.Command_Commit{Number: header.Number, Release: release, Last: header.Last},
	}})
	if err != nil {
		return nil, keeperError(err)
	}
	if header.Last {
		e.endRun(header.Run)
	}
	if header.Version > 1 {
		h := &planv1.Histogram{RunId: header.Run[:], Number: header.Number, Last: header.Last, Mechanism: header.mechanism(), Platform: e.platform.Describe().GetPlatform()}
		readRelease(body, h)
		body, err = proto.Marshal(h)
	}
	return &enclavev1.OpenReleaseResponse{Histogram: body}, err
}

// spending returns what the keeper has recorded of a release, or is to record.
func spending(record *enclavev1.Record, header releaseHeader, digest [sha256.Size]byte) (*enclavev1.SpentRelease, error) {
	switch {
	case header.Number <= uint32(len(record.GetReleases())):
		if recorded := record.GetReleases()[header.Number-1]; bytes.Equal(recorded.GetDigest(), digest[:]) {
			return recorded, nil
		}
		return nil, keeper.ErrConflict
	case len(record.GetSecret()) == 0:
		return nil, keeper.ErrDestroyed
	}
	return &enclavev1.SpentRelease{Digest: digest[:], Key: header.key(record.GetSecret()), Mechanism: header.mechanism()}, nil
}
