package serve

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"time"

	"connectrpc.com/connect/v2"
	"connectrpc.com/connect/v2/connectinprocess"
	"google.golang.org/protobuf/proto"

	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
	"github.com/pawpaw-fa/pawpaw/internal/enclave"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/endpoint"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/rpc"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/result"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/aggregator"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/store"
	enclavev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/enclave/v1"
)

// AddEnclave sets Enclave, or if that is set, adds to MoreEnclaves.
func (o *Options) AddEnclave(socket string) {
	if o.Enclave == "" {
		o.Enclave = socket
	} else if socket != "" && socket != o.Enclave && !slices.Contains(o.MoreEnclaves, socket) {
		o.MoreEnclaves = append(o.MoreEnclaves, socket)
	}
}

func (s *Server) equipAggregator(ctx context.Context, o Options, config *orchestrator.Config) (err error) {
	sockets := map[store.Build]string{}
	for _, socket := range append([]string{o.Enclave}, o.MoreEnclaves...) {
		client, err := s.connectEnclave(o.Dir, socket)
		if err != nil {
			return err
		}
		platform, err := describe(ctx, client)
		if err != nil {
			advice := "start pawpaw-enclave first"
			if len(o.MoreEnclaves) > 0 {
				advice += "; or leave out that --enclave: its open runs then wait for it, and new ones go to the build that is left"
			}
			return hint.With(fmt.Errorf("the enclave at %s does not answer: %w", socket, err), advice)
		}
		if len(platform.GetSgxPolicy()) > 0 && len(o.Collateral) == 0 && config.Roles.Has(orchestrator.Forwarder) {
			return hint.With(errors.New("devices cannot verify an SGX enclave without collateral"), "add --collateral with the URL of a PCCS, or a file")
		}
		build := store.BuildOf(platform)
		if other, taken := sockets[build]; taken {
			return hint.With(fmt.Errorf("the enclaves at %s and %s are of the same build, %s", other, socket, build.Short()),
				"give one --enclave for each build; all simulated enclaves are of one")
		}
		if config.Store.Shared() {
			if err := checkFits(ctx, config.Store, client, platform, len(o.MoreEnclaves) > 0); err != nil {
				return err
			}
		}
		sockets[build], s.Platform = socket, result.WeakerPlatform(s.Platform, platform.GetPlatform())
		config.Enclaves = append(config.Enclaves, aggregator.Enclave{Client: client, Described: platform})
	}
	if !config.Store.Shared() {
		return nil
	}
	if config.Listener, err = s.listen(ctx, o.ClusterListen, "--cluster-listen"); err != nil {
		return err
	}
	config.Address = cmp.Or(o.ClusterAddress, config.Listener.Addr().String())
	return nil
}

// checkFits refuses an enclave that would be given shards, find their keys missing, and end their runs: one that could
// not have the keys of its own build, or one of a second build while some node does not know to keep builds apart.
func checkFits(ctx context.Context, db *store.Store, client enclavev1.EnclaveServiceClient, platform *enclavev1.DescribeResponse, second bool) error {
	patience, cancel := context.WithTimeout(ctx, 10*time.Second)
	defer cancel()
	probe, _ := client.Probe(patience, &enclavev1.ProbeRequest{}) // its keepers may start later
	nodes, err := db.Nodes(ctx)
	var older string
	for _, n := range nodes {
		if n.Alive && n.Older {
			older = n.ID
		}
		switch theirs := n.Enclave.GetPlatform(); {
		case !n.Alive || theirs == nil:
		case n.Build() != store.BuildOf(platform):
			second = true
		case !proto.Equal(theirs, platform) || apart(n.Enclave.GetProbe().GetKeepers(), probe.GetKeepers()):
			return hint.With(errors.New("this node's enclave cannot share keys with that of "+n.ID),
				"give each enclave of one build the same --keepers and, if it is simulated, --platform-key")
		}
	}
	if second && older != "" {
		return hint.With(fmt.Errorf("the node %s is too old to keep two builds of the enclave apart", older), "upgrade every `pawpaw serve` before you start a second build")
	}
	return err
}

// apart reports whether two groups of keepers are surely not one. A group's id changes when it loses its state, so that alone proves nothing.
func apart(a, b *enclavev1.KeeperGroup) bool {
	return a.GetId() != "" && b.GetId() != "" && a.GetId() != b.GetId() && !slices.ContainsFunc(a.GetMembers(), func(m *enclavev1.KeeperMember) bool {
		return slices.ContainsFunc(b.GetMembers(), func(n *enclavev1.KeeperMember) bool { return m.GetAddress() == n.GetAddress() })
	})
}

// connectEnclave gives the orchestrator a client and nothing more, wherever the enclave runs.
func (s *Server) connectEnclave(dir, address string) (enclavev1.EnclaveServiceClient, error) {
	if address == "" {
		e, lock, err := enclave.OpenSimulated(filepath.Join(dir, EnclaveDir))
		if err != nil {
			return nil, err
		}
		s.onClose(lock.Close)
		return enclavev1.NewEnclaveServiceClient(connect.NewClient(connectinprocess.New(e.Server()))), nil
	}
	socket, err := endpoint.ParseSocket(address)
	if err != nil {
		return nil, err
	}
	client := socket.HTTPClient()
	s.onClose(func() error { client.CloseIdleConnections(); return nil })
	return enclavev1.NewEnclaveServiceClient(rpc.NewClient(client, "http://enclave", "", endpoint.MaxResultBytes)), nil
}

// describe waits a moment for an enclave that was started at the same time.
func describe(ctx context.Context, client enclavev1.EnclaveServiceClient) (*enclavev1.DescribeResponse, error) {
	ctx, cancel := context.WithTimeout(ctx, 5*time.Second)
	defer cancel()
	for {
		res, err := client.Describe(ctx, &enclavev1.DescribeRequest{})
		if err == nil {
			return res, nil
		}
		select {
		case <-time.After(70 * time.Millisecond):
		case <-ctx.Done():
			return nil, err
		}
	}
}
