// Package group replicates the keeper over 3 or 5 enclaves, with Raft over
// mutually attested TLS.
//
// State is in memory only, because a host could roll a file back. A keeper that
// restarts has forgotten its votes, so it comes back as a new member with a new
// id. If a majority is lost, the keys are gone and the keepers form a new group.
//
// The host chooses every address and carries every byte. It can stall a group or
// destroy it, and cannot make it forget a release.
package group

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"slices"
	"sync/atomic"
	"time"

	"connectrpc.com/connect/v2"

	"github.com/pawpaw-fa/pawpaw/internal/enclave/keeper"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/attest"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/endpoint"
	enclavev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/enclave/v1"
)

const (
	maxMessageBytes = 1 << 20
	// attemptTimeout is how long one keeper may take. A paused one never answers.
	attemptTimeout = 1500 * time.Millisecond
	// patience outlasts an election.
	patience = 5 * time.Second
)

// peers are clients of each keeper, in the order of their addresses.
type peers struct {
	addresses []string
	clients   []enclavev1.KeeperServiceClient
	http      *http.Client
}

func newPeers(self *identity, addresses []string) (peers, error) {
	p := peers{addresses: slices.Compact(slices.Sorted(slices.Values(addresses)))}
	if n := len(p.addresses); n != len(addresses) || n != 3 && n != 5 {
		return p, fmt.Errorf("a group has 3 or 5 keepers, each with its own address, and not %q", addresses)
	}
	p.http = &http.Client{Transport: &http.Transport{
		TLSClientConfig: self.tlsConfig("", httpProtocol), DialContext: (&net.Dialer{Timeout: patience}).DialContext,
		TLSHandshakeTimeout: patience, MaxIdleConnsPerHost: 16, IdleConnTimeout: time.Minute,
	}, CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }}
	for _, address := range p.addresses {
		if _, _, err := net.SplitHostPort(address); err != nil {
			return p, fmt.Errorf("the keeper's address %q is not HOST:PORT", address)
		}
		p.clients = append(p.clients, enclavev1.NewKeeperServiceClient(connect.NewClient(endpoint.NewTransport(p.http, "https://"+address, maxMessageBytes))))
	}
	return p, nil
}

// Client is an aggregating enclave's way to a group. It implements keeper.Keeper.
type Client struct {
	peers
	leader atomic.Int32
}

// NewClient does not contact the keepers.
func NewClient(platform attest.Platform, addresses []string) (*Client, error) {
	self, err := newIdentity(platform)
	if err != nil {
		return nil, err
	}
	p, err := newPeers(self, addresses)
	return &Client{peers: p}, err
}

// Do implements keeper.Keeper.
func (c *Client) Do(ctx context.Context, command *enclavev1.Command) (record *enclavev1.Record, err error) {
	err = c.askLeader(ctx, patience, func(ctx context.Context, k enclavev1.KeeperServiceClient) error {
		res, err := k.Do(ctx, &enclavev1.DoRequest{Command: command})
		record = res.GetRecord()
		return err
	})
	return record, err
}

// Survey implements keeper.Keeper. It asks each keeper at most once.
func (c *Client) Survey(ctx context.Context) (group *enclavev1.KeeperGroup, err error) {
	err = c.askLeader(ctx, 0, func(ctx context.Context, k enclavev1.KeeperServiceClient) error {
		res, err := k.Survey(ctx, &enclavev1.SurveyRequest{})
		group = res.GetGroup()
		return err
	})
	return group, err
}

// askLeader tries the keepers in turn, and goes round again for as long as wait.
func (c *Client) askLeader(ctx context.Context, wait time.Duration, ask func(context.Context, enclavev1.KeeperServiceClient) error) error {
	for started := time.Now(); ; time.Sleep(50 * time.Millisecond) {
		var failures string
		for range c.clients {
			at := c.leader.Load()
			attempt, cancel := context.WithTimeout(ctx, attemptTimeout)
			err := ask(attempt, c.clients[at])
			cancel()
			if e, ok := errors.AsType[*connect.Error](err); ok && e.IsRemote() && e.Code() == connect.CodeFailedPrecondition {
				return keeper.Refusal(e.Message())
			} else if err == nil {
				return nil
			}
			c.leader.CompareAndSwap(at, (at+1)%int32(len(c.clients)))
			failures += fmt.Sprintf("; %s: %v", c.addresses[at], err)
		}
		if ctx.Err() != nil || time.Since(started) >= wait {
			return errors.New("no keeper leads a majority" + failures)
		}
	}
}
