package group

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"connectrpc.com/connect/v2"
	"connectrpc.com/connect/v2/connecthttp"
	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"
	"google.golang.org/protobuf/proto"

	"github.com/pawpaw-fa/pawpaw/internal/enclave/keeper"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/attest"
	enclavev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/enclave/v1"
)

// A Keeper is one of a group's processes. Set its exported fields, then call Serve.
type Keeper struct {
	Platform attest.Platform
	Listen   string
	// Addresses are those of all the keepers, this one included. Each must be given the same.
	Addresses []string
	// Heartbeat is the silence after which a leader is replaced. The default is a second.
	Heartbeat time.Duration
	Log       *slog.Logger

	current atomic.Pointer[member]
}

// Serve runs until ctx ends. Whenever its group is beyond saving, it starts again with no state.
func (k *Keeper) Serve(ctx context.Context) (err error) {
	k.Heartbeat = cmp.Or(k.Heartbeat, time.Second)
	for err == nil && ctx.Err() == nil {
		err = k.live(ctx)
	}
	return err
}

// Ready reports whether the keeper holds a working group's state, so that another may be restarted.
func (k *Keeper) Ready() bool {
	m := k.current.Load()
	if m == nil {
		return false
	}
	_, leader := m.raft.LeaderWithID()
	return leader != "" && m.seated.Load()
}

// A member is one life of a keeper: one identity, one Raft log, and at most one group.
type member struct {
	*Keeper
	self   *identity
	peers  peers
	raft   *raft.Raft
	seated atomic.Bool // as of the last round

	mu    sync.Mutex
	group string
	// seen is what each address last said, or nil.
	seen []*enclavev1.IntroduceResponse
}

func (k *Keeper) live(ctx context.Context) (err error) {
	m := &member{Keeper: k}
	if m.self, err = newIdentity(k.Platform); err != nil {
		return err
	}
	if m.peers, err = newPeers(m.self, k.Addresses); err != nil {
		return err
	}
	defer m.peers.http.CloseIdleConnections()
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", k.Listen)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	layer := &stream{self: m.self, ctx: ctx, addr: listener.Addr(), accepted: make(chan net.Conn)}
	if err := m.startRaft(layer); err != nil {
		return errors.Join(err, listener.Close())
	}

	service, mux := connect.NewServer(), http.NewServeMux()
	enclavev1.RegisterKeeperServiceHandler(service, m)
	connecthttp.Mount(mux, service, connecthttp.WithReadMaxBytes(maxMessageBytes), connecthttp.WithCompressors())
	server := &http.Server{
		Handler: mux, ReadHeaderTimeout: patience, IdleTimeout: 2 * time.Minute, ErrorLog: slog.NewLogLogger(slog.DiscardHandler, slog.LevelError),
		TLSNextProto: map[string]func(*http.Server, *tls.Conn, http.Handler){raftProtocol: layer.serve},
	}
	stopped := make(chan error, 1)
	go func() {
		stopped <- server.Serve(tls.NewListener(listener, m.self.tlsConfig("", raftProtocol, httpProtocol)))
		cancel()
	}()
	k.current.Store(m)
	m.tend(ctx)

	k.current.Store(nil)
	cancel()
	_ = server.Close() // Serve reports any failure of the listener
	if err = <-stopped; errors.Is(err, http.ErrServerClosed) {
		err = nil
	}
	return errors.Join(err, m.raft.Shutdown().Error())
}

func (m *member) startRaft(layer *stream) (err error) {
	config := raft.DefaultConfig()
	config.LocalID, config.Logger = raft.ServerID(m.self.id), hclog.NewNullLogger()
	config.HeartbeatTimeout, config.ElectionTimeout, config.LeaderLeaseTimeout = m.Heartbeat, m.Heartbeat, m.Heartbeat
	// The log holds secrets that have since been destroyed, so it is dropped often and whole.
	config.SnapshotInterval, config.SnapshotThreshold, config.TrailingLogs = 10*m.Heartbeat, 1, 0
	transport := raft.NewNetworkTransportWithConfig(&raft.NetworkTransportConfig{Stream: layer, MaxPool: 3, Timeout: 2 * m.Heartbeat, Logger: config.Logger})
	store := raft.NewInmemStore()
	m.raft, err = raft.NewRaft(config, newState(m.Keeper), store, store, &snapshots{}, transport)
	return err
}

func notLeader(err error) error { return connect.NewError(connect.CodeUnavailable, err.Error()) }

// Do implements the protocol. Reads go through the log too, so that a keeper
// that has been cut off cannot give an old answer.
func (m *member) Do(_ context.Context, req *enclavev1.DoRequest) (*enclavev1.DoResponse, error) {
	encoded, err := proto.Marshal(keeper.Receive(req.GetCommand()))
	if err != nil {
		return nil, err
	}
	future := m.raft.Apply(encoded, attemptTimeout)
	if err := future.Error(); err != nil {
		return nil, notLeader(err)
	}
	applied := future.Response().(outcome)
	if refusal, ok := errors.AsType[keeper.Refusal](applied.err); ok {
		return nil, connect.NewError(connect.CodeFailedPrecondition, refusal.Error())
	}
	return &enclavev1.DoResponse{Record: applied.record}, applied.err
}

// Survey implements the protocol.
func (m *member) Survey(context.Context, *enclavev1.SurveyRequest) (*enclavev1.SurveyResponse, error) {
	if err := m.raft.VerifyLeader().Error(); err != nil {
		return nil, notLeader(err)
	}
	me := m.introduce("")
	group := &enclavev1.KeeperGroup{Id: me.GetGroup()}
	m.mu.Lock()
	defer m.mu.Unlock()
	for i, peer := range m.seen {
		state := "joining"
		switch {
		case peer == nil:
			state = "away"
		case peer.GetId() == me.GetId():
			state = "leader"
		case slices.Contains(me.GetMembers(), peer.GetId()) && slices.Contains(peer.GetMembers(), peer.GetId()):
			state = "member"
		}
		group.Members = append(group.Members, &enclavev1.KeeperMember{Address: m.peers.addresses[i], State: state})
	}
	return &enclavev1.SurveyResponse{Group: group}, nil
}

// Introduce implements the protocol.
func (m *member) Introduce(_ context.Context, req *enclavev1.IntroduceRequest) (*enclavev1.IntroduceResponse, error) {
	return m.introduce(req.GetInvitation()), nil
}

// introduce takes up one invitation in a member's life. Raft is only told of a
// member that has, so no member ever hears from two groups, whose logs would
// overwrite each other.
func (m *member) introduce(invitation string) *enclavev1.IntroduceResponse {
	res := &enclavev1.IntroduceResponse{Id: m.self.id, Leader: m.raft.State() == raft.Leader, LastIndex: m.raft.LastIndex()}
	for _, server := range m.servers() {
		res.Members = append(res.Members, string(server.ID))
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.group = cmp.Or(m.group, invitation)
	res.Group = m.group
	return res
}

func (m *member) servers() []raft.Server { return m.raft.GetConfiguration().Configuration().Servers }
