package enclave

import (
	"context"
	"crypto/rand"
	"errors"
	"maps"
	"sync"

	"connectrpc.com/connect/v2"

	"github.com/pawpaw-fa/pawpaw/internal/enclave/keeper"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/attest"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/report"
	attestv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/attest/v1"
	enclavev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/enclave/v1"
)

// Enclave serves pawpaw.enclave.v1.EnclaveService for any number of runs at once.
type Enclave struct {
	platform attest.Platform
	signer   *attest.Signer
	keeper   keeper.Keeper
	instance string
	// exposed is set in a dry run, whose reports come from a file that its user holds.
	exposed bool

	mu       sync.Mutex
	sessions map[string]*session
}

// New returns an enclave with no sessions.
func New(platform attest.Platform, k keeper.Keeper) *Enclave {
	return &Enclave{platform: platform, signer: &attest.Signer{Platform: platform}, keeper: k, instance: rand.Text(), sessions: map[string]*session{}}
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

// Probe implements the protocol.
func (e *Enclave) Probe(ctx context.Context, _ *enclavev1.ProbeRequest) (*enclavev1.ProbeResponse, error) {
	res := &enclavev1.ProbeResponse{Instance: e.instance}
	var err error
	if res.Keepers, err = e.keeper.Survey(ctx); err != nil {
		res.KeeperTrouble = err.Error()
	}
	return res, nil
}

// Load implements the protocol.
func (e *Enclave) Load(ctx context.Context, req *enclavev1.LoadRequest) (*enclavev1.LoadResponse, error) {
	p, err := plan.Parse(req.GetPlan())
	if err != nil {
		return nil, connect.NewError(connect.CodeInvalidArgument, err.Error())
	}
	shard, shards := req.GetShard(), max(1, req.GetShards())
	if shard >= shards || shards > report.MaxShards {
		return nil, connect.NewError(connect.CodeInvalidArgument, "the shard is out of range")
	}
	secret, err := e.secretOf(ctx, p, req.GetCreate())
	if err != nil {
		return nil, err
	}
	s := newSession(p, secret, e.exposed || !p.Oblivious())
	if s.shard, s.shards = shard, shards; req.GetMerging() {
		s.merged = map[uint32]bool{}
	}
	if s.opener, err = report.NewOpener(p, derive(s.secret, nil, "report key")); err != nil {
		return nil, err
	}
	var keys []*attestv1.AttestedKey
	for _, suite := range report.Suites {
		key, err := e.signer.Attest(p.ID, suite, s.opener.PublicKey(suite))
		if err != nil {
			return nil, connect.NewError(connect.CodeUnavailable, err.Error())
		}
		keys = append(keys, key)
	}

	// A fresh name, so that a request still in flight cannot reach the new histogram.
	name := rand.Text()
	e.endSessions(func(_ string, old *session) bool {
		return old.plan.ID == p.ID && old.shard == s.shard && old.merging() == s.merging()
	})
	e.mu.Lock()
	defer e.mu.Unlock()
	e.sessions[name] = s
	return &enclavev1.LoadResponse{Session: []byte(name), Keys: keys}, nil
}

func (e *Enclave) secretOf(ctx context.Context, p *plan.Plan, create bool) ([]byte, error) {
	command := &enclavev1.Command{RunId: p.ID[:]}
	if create {
		command.Change = &enclavev1.Command_Create_{Create: &enclavev1.Command_Create{Limit: p.Privacy.GetReleases(), Mechanism: p.Mechanism()}}
	}
	record, err := e.keeper.Do(ctx, command)
	if err == nil && len(record.GetSecret()) == 0 {
		err = keeper.ErrDestroyed
	}
	return record.GetSecret(), keeperError(err)
}

// Unload implements the protocol.
func (e *Enclave) Unload(_ context.Context, req *enclavev1.UnloadRequest) (*enclavev1.UnloadResponse, error) {
	e.endSessions(func(name string, _ *session) bool { return name == string(req.GetSession()) })
	return &enclavev1.UnloadResponse{}, nil
}

// Ingest implements the protocol.
func (e *Enclave) Ingest(_ context.Context, req *enclavev1.IngestRequest) (*enclavev1.IngestResponse, error) {
	s, err := e.session(req.GetSession())
	if err != nil {
		return nil, err
	}
	verdicts, err := s.ingest(req.GetReports())
	return &enclavev1.IngestResponse{Verdicts: verdicts}, err
}

// Destroy implements the protocol.
func (e *Enclave) Destroy(ctx context.Context, req *enclavev1.DestroyRequest) (*enclavev1.DestroyResponse, error) {
	run, ok := plan.ParseRunID(req.GetRunId())
	if !ok {
		return nil, connect.NewError(connect.CodeInvalidArgument, "a run id has 32 bytes")
	}
	erase := &enclavev1.Command{RunId: run[:], Change: &enclavev1.Command_Erase_{Erase: &enclavev1.Command_Erase{Forget: req.GetForget()}}}
	if _, err := e.keeper.Do(ctx, erase); err != nil && !errors.Is(err, keeper.ErrUnknown) {
		return nil, keeperError(err)
	}
	e.endRun(run)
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

func (e *Enclave) endSessions(which func(name string, s *session) bool) {
	e.mu.Lock()
	defer e.mu.Unlock()
	maps.DeleteFunc(e.sessions, which)
}

func (e *Enclave) endRun(run plan.RunID) {
	e.endSessions(func(_ string, s *session) bool { return s.plan.ID == run })
}

// keeperError tells a refusal, which is final, from a failure, which may pass.
func keeperError(err error) error {
	if refusal, ok := errors.AsType[keeper.Refusal](err); ok {
		return connect.NewError(connect.CodeFailedPrecondition, refusal.Error())
	} else if err != nil {
		return connect.NewError(connect.CodeUnavailable, "keeper: "+err.Error())
	}
	return nil
}
