// Package enclave is the trusted code: it opens reports, drops duplicates,
// enforces bounds, sums, adds noise and thresholds. It knows plans, and nothing
// of SQL or metrics.
//
// Every caller is assumed hostile. Nothing that leaves the enclave, other than
// an opened release, may depend on what a report holds.
package enclave

import (
	"context"
	"crypto/hkdf"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"maps"
	"sync"

	"connectrpc.com/connect/v2"

	"github.com/pawpaw-fa/pawpaw/internal/attest"
	"github.com/pawpaw-fa/pawpaw/internal/enclave/keeper"
	"github.com/pawpaw-fa/pawpaw/internal/plan"
	"github.com/pawpaw-fa/pawpaw/internal/report"
	attestv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/attest/v1"
	enclavev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/enclave/v1"
)

// Platform is the hardware, or its stand-in, that vouches for this program.
type Platform interface {
	Describe() *enclavev1.DescribeResponse
	Quote(data [sha256.Size]byte) (*attestv1.Evidence, error)
}

// Enclave serves pawpaw.enclave.v1.EnclaveService for any number of runs at once.
type Enclave struct {
	platform Platform
	keeper   *keeper.Keeper

	mu       sync.Mutex
	sessions map[string]*session
}

// New returns an enclave with no sessions.
func New(platform Platform, k *keeper.Keeper) *Enclave {
	return &Enclave{platform: platform, keeper: k, sessions: map[string]*session{}}
}

// Server returns the enclave's protocol, for a socket or an in-process transport.
func (e *Enclave) Server() *connect.Server {
	server := connect.NewServer()
	enclavev1.RegisterEnclaveServiceHandler(server, e)
	return server
}

// Describe implements the protocol.
func (e *Enclave) Describe(context.Context, *enclavev1.DescribeRequest) (*enclavev1.DescribeResponse, error) {
	return e.platform.Describe(), nil
}

// Load implements the protocol.
func (e *Enclave) Load(_ context.Context, req *enclavev1.LoadRequest) (*enclavev1.LoadResponse, error) {
	p, err := plan.Parse(req.GetPlan())
	if err != nil {
		return nil, connect.NewError(connect.CodeInvalidArgument, err.Error())
	}
	if req.GetCreate() {
		if err := e.keeper.Create(p.ID, p.Privacy.GetReleases()); err != nil {
			return nil, keeperError(err)
		}
	}
	record, err := e.liveRecord(p.ID)
	if err != nil {
		return nil, err
	}
	seed, err := hkdf.Key(sha256.New, record.Secret, nil, "pawpaw/v1 report key", keeper.SecretSize)
	if err != nil {
		return nil, err
	}
	opener, err := report.NewOpener(p, seed)
	if err != nil {
		return nil, err
	}
	key := &attestv1.AttestedKey{Suite: uint32(report.SuiteX25519), PublicKey: opener.PublicKey()}
	if key.Evidence, err = e.platform.Quote(attest.Binding(p.ID, key.Suite, key.PublicKey)); err != nil {
		return nil, err
	}

	// A fresh name, so that a request still in flight cannot reach the new histogram.
	name := rand.Text()
	e.endSessions(p.ID)
	e.mu.Lock()
	defer e.mu.Unlock()
	e.sessions[name] = newSession(p, opener)
	return &enclavev1.LoadResponse{Session: []byte(name), Keys: []*attestv1.AttestedKey{key}}, nil
}

// Ingest implements the protocol.
func (e *Enclave) Ingest(_ context.Context, req *enclavev1.IngestRequest) (*enclavev1.IngestResponse, error) {
	s, err := e.session(req.GetSession())
	if err != nil {
		return nil, err
	}
	return &enclavev1.IngestResponse{Verdicts: s.ingest(req.GetReports())}, nil
}

// Destroy implements the protocol.
func (e *Enclave) Destroy(_ context.Context, req *enclavev1.DestroyRequest) (*enclavev1.DestroyResponse, error) {
	run, ok := plan.ParseRunID(req.GetRunId())
	if !ok {
		return nil, connect.NewError(connect.CodeInvalidArgument, "a run id has 32 bytes")
	}
	if err := e.keeper.Destroy(run); err != nil {
		return nil, keeperError(err)
	}
	e.endSessions(run)
	return &enclavev1.DestroyResponse{}, nil
}

func (e *Enclave) session(name []byte) (*session, error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	s, ok := e.sessions[string(name)]
	if !ok {
		return nil, connect.NewError(connect.CodeNotFound, "the session has ended")
	}
	return s, nil
}

func (e *Enclave) endSessions(run plan.RunID) {
	e.mu.Lock()
	defer e.mu.Unlock()
	maps.DeleteFunc(e.sessions, func(_ string, s *session) bool { return s.plan.ID == run })
}

// liveRecord returns the record of a run that still has its secret.
func (e *Enclave) liveRecord(run plan.RunID) (keeper.Record, error) {
	record, err := e.keeper.Get(run)
	if err == nil && record.Secret == nil {
		err = keeper.ErrDestroyed
	}
	if err != nil {
		return record, keeperError(err)
	}
	return record, nil
}

// keeperError tells a refusal, which is final, from a failure, which may pass.
func keeperError(err error) error {
	if errors.Is(err, keeper.ErrUnknown) || errors.Is(err, keeper.ErrDestroyed) || errors.Is(err, keeper.ErrConflict) {
		return connect.NewError(connect.CodeFailedPrecondition, err.Error())
	}
	return connect.NewError(connect.CodeUnavailable, "keeper: "+err.Error())
}
