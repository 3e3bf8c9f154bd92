package enclave

import (
	"context"
	"crypto/aes"
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/rand"
	"crypto/sha256"
	"encoding/binary"

	"connectrpc.com/connect/v2"
	"google.golang.org/protobuf/proto"

	"github.com/pawpaw-fa/pawpaw/internal/enclave/keeper"
	"github.com/pawpaw-fa/pawpaw/internal/plan"
	enclavev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/enclave/v1"
	planv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/plan/v1"
)

// A sealed release is this header, big-endian, then under AES-256-GCM the
// histogram's length in 8 bytes, the histogram and padding.
type releaseHeader struct {
	Version uint8
	Run     plan.RunID
	Number  uint32
	Last    bool
	// Salt gives each draw its own key, so that the key of the recorded release opens no other.
	Salt [32]byte
}

const (
	releaseVersion = 1
	lengthSize     = 8
)

var errDamaged = connect.NewError(connect.CodeFailedPrecondition, "the sealed release is damaged")

// SealRelease implements the protocol.
func (e *Enclave) SealRelease(_ context.Context, req *enclavev1.SealReleaseRequest) (*enclavev1.SealReleaseResponse, error) {
	s, err := e.session(req.GetSession())
	if err != nil {
		return nil, err
	}
	record, err := e.liveRecord(s.plan.ID)
	if err != nil {
		return nil, err
	}
	header := releaseHeader{Version: releaseVersion, Run: s.plan.ID, Number: uint32(len(record.Releases)) + 1}
	header.Last = req.GetLast() || header.Number >= s.plan.Privacy.GetReleases()
	rand.Read(header.Salt[:])

	padded, err := s.draw(header, e.platform.Describe().GetPlatform())
	if err != nil {
		return nil, err
	}
	key, err := releaseKey(record.Secret, header)
	if err != nil {
		return nil, err
	}
	aead, err := releaseCipher(key)
	if err != nil {
		return nil, err
	}
	head, err := binary.Append(nil, binary.BigEndian, header)
	if err != nil {
		return nil, err
	}
	return &enclavev1.SealReleaseResponse{Sealed: append(head, aead.Seal(nil, nil, padded, head)...)}, nil
}

// draw returns the plaintext of a release.
func (s *session) draw(header releaseHeader, platform string) ([]byte, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	// Empty reports count, so the refusal tells the host only what it knows.
	reports, needed := uint64(len(s.seen)), uint64(s.plan.Privacy.GetMinReports())
	if reports < needed {
		return nil, connect.Errorf(connect.CodeFailedPrecondition, "too few reports: %d of %d", reports, needed)
	}
	noise := s.plan.Noise(header.Last)
	noised, err := s.anonymise(noise)
	if err != nil {
		return nil, err
	}
	body, err := proto.Marshal(&planv1.Histogram{
		RunId: header.Run[:], Number: header.Number, Last: header.Last,
		Reports: reports, Platform: platform, Buckets: noised.GetBuckets(), LeftOut: noised.GetLeftOut(),
	})
	if err != nil {
		return nil, err
	}
	padded := make([]byte, lengthSize+max(len(body), s.sealedSize(noise)))
	binary.BigEndian.PutUint64(padded, uint64(len(body)))
	copy(padded[lengthSize:], body)
	return padded, nil
}

// OpenRelease implements the protocol. It needs no session, so it works after a restart.
func (e *Enclave) OpenRelease(_ context.Context, req *enclavev1.OpenReleaseRequest) (*enclavev1.OpenReleaseResponse, error) {
	sealed := req.GetSealed()
	var header releaseHeader
	headSize, err := binary.Decode(sealed, binary.BigEndian, &header)
	if err != nil || header.Version != releaseVersion || header.Number == 0 {
		return nil, errDamaged
	}
	release := keeper.Release{Digest: sha256.Sum256(sealed)}
	if release.Key, err = e.keyFor(header, release.Digest); err != nil {
		return nil, err
	}
	aead, err := releaseCipher(release.Key)
	if err != nil {
		return nil, err
	}
	// Decrypting comes first so that damaged bytes do not spend a release. The
	// plaintext stays here until the keeper has agreed.
	padded, err := aead.Open(nil, nil, sealed[headSize:], sealed[:headSize])
	if err != nil {
		return nil, errDamaged
	}
	if err := e.keeper.Commit(header.Run, header.Number, release, header.Last); err != nil {
		return nil, keeperError(err)
	}
	if header.Last {
		e.endSessions(header.Run)
	}
	return &enclavev1.OpenReleaseResponse{Histogram: padded[lengthSize:][:binary.BigEndian.Uint64(padded)]}, nil
}

// keyFor returns the recorded key of a spent release, or derives that of a new one.
func (e *Enclave) keyFor(header releaseHeader, digest [sha256.Size]byte) (key [keeper.SecretSize]byte, err error) {
	record, err := e.keeper.Get(header.Run)
	switch {
	case err != nil:
		return key, keeperError(err)
	case header.Number <= uint32(len(record.Releases)):
		if recorded := record.Releases[header.Number-1]; recorded.Digest == digest {
			return recorded.Key, nil
		}
		return key, keeperError(keeper.ErrConflict)
	case record.Secret == nil:
		return key, keeperError(keeper.ErrDestroyed)
	}
	return releaseKey(record.Secret, header)
}

func releaseKey(secret []byte, header releaseHeader) (key [keeper.SecretSize]byte, err error) {
	derived, err := hkdf.Key(sha256.New, secret, header.Salt[:], "pawpaw/v1 release key", len(key))
	copy(key[:], derived)
	return key, err
}

func releaseCipher(key [keeper.SecretSize]byte) (cipher.AEAD, error) {
	block, err := aes.NewCipher(key[:])
	if err != nil {
		return nil, err
	}
	return cipher.NewGCMWithRandomNonce(block)
}
