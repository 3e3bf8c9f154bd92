package serve

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"time"

	"connectrpc.com/connect/v2"
	"connectrpc.com/connect/v2/connectinprocess"
	"google.golang.org/protobuf/proto"

	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
	"github.com/pawpaw-fa/pawpaw/internal/enclave"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/endpoint"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/rpc"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/store"
	enclavev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/enclave/v1"
)

func (s *Server) equipAggregator(ctx context.Context, o Options, config *orchestrator.Config) (err error) {
	if config.Enclave, err = s.connectEnclave(o); err != nil {
		return err
	}
	platform, err := describe(ctx, config.Enclave)
	if err != nil {
		return hint.With(fmt.Errorf("the enclave at %s does not answer: %w", o.Enclave, err), "start pawpaw-enclave first")
	}
	if len(platform.GetSgxPolicy()) > 0 && len(o.Collateral) == 0 && config.Roles.Has(orchestrator.Forwarder) {
		return hint.With(errors.New("devices cannot verify an SGX enclave without collateral"), "add --collateral with the URL of a PCCS, or a file")
	}
	if s.Platform = platform.GetPlatform(); !config.Store.Shared() {
		return nil
	}
	if err := checkFits(ctx, config.Store, platform); err != nil {
		return err
	}
	if config.Listener, err = s.listen(ctx, o.ClusterListen, "--cluster-listen"); err != nil {
		return err
	}
	config.Address = cmp.Or(o.ClusterAddress, config.Listener.Addr().String())
	return nil
}

// checkFits refuses an enclave that could not have the cluster's keys. It would be
// given shards, find their keys missing, and end their runs.
func checkFits(ctx context.Context, db *store.Store, platform *enclavev1.DescribeResponse) error {
	nodes, err := db.Nodes(ctx)
	for _, n := range nodes {
		if theirs := n.Enclave.GetPlatform(); n.Alive && theirs != nil && !proto.Equal(theirs, platform) {
			return hint.With(errors.New("this node's enclave cannot share keys with that of "+n.ID),
				"give each aggregator the same build of pawpaw-enclave, with the same --keepers and, if it is simulated, --platform-key")
		}
	}
	return err
}

// connectEnclave gives the orchestrator a client and nothing more, wherever the enclave runs.
func (s *Server) connectEnclave(o Options) (enclavev1.EnclaveServiceClient, error) {
	if o.Enclave == "" {
		e, lock, err := enclave.OpenSimulated(filepath.Join(o.Dir, EnclaveDir))
		if err != nil {
			return nil, err
		}
		s.onClose(lock.Close)
		return enclavev1.NewEnclaveServiceClient(connect.NewClient(connectinprocess.New(e.Server()))), nil
	}
	socket, err := endpoint.ParseSocket(o.Enclave)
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
