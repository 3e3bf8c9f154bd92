package orchestrator

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/store"
)

// A member is one of the store's nodes, for which this process keeps a lease.
type member struct {
	id    string
	roles Roles
	// enclave is its place in Config.Enclaves, if the process is an aggregator.
	enclave int
	// registered is the node as the store last heard of it, and announced the build that it last arrived with.
	registered atomic.Pointer[store.Node]
	announced  store.Build
}

func membersOf(c *Config) []*member {
	members := []*member{{id: c.Node, roles: c.Roles}}
	for i := 1; i < len(c.Enclaves); i++ {
		members = append(members, &member{id: store.ExtraNodeID(c.Node, i+1), roles: Roles{Aggregator}, enclave: i})
	}
	return members
}

// join registers every member before it announces any, so that no build seems to have replaced one that is beside it.
func (o *Orchestrator) join(ctx context.Context) error {
	err := o.replacePredecessor(ctx)
	for _, m := range o.members {
		err = errors.Join(err, o.heartbeat(ctx, m))
	}
	for _, m := range o.members {
		if err == nil {
			err = o.announce(ctx, m)
		}
	}
	return err
}

// keepUp gives each member loops of its own, so that an enclave that hangs does not hold up another.
func (o *Orchestrator) keepUp(m *member) {
	o.repeat(min(o.config.Tuning.Lease/4, time.Second), func(ctx context.Context) error {
		if err := o.heartbeat(ctx, m); err != nil {
			return err
		}
		return o.announce(ctx, m)
	}, "the node cannot renew its lease")
	if o.aggregator != nil {
		o.repeat(tickEvery, func(ctx context.Context) error { return o.aggregator.Forget(ctx, m.enclave) }, "the keepers cannot forget old runs")
	}
}

func (o *Orchestrator) heartbeat(ctx context.Context, m *member) error {
	node := store.Node{ID: m.id, Roles: m.roles, Address: o.config.Address}
	if o.aggregator != nil {
		node.Enclave = o.aggregator.Probe(ctx, m.enclave)
		node.Serving = node.Enclave.GetTrouble() == ""
	}
	if old := m.registered.Load(); !o.config.Store.Shared() && old != nil && proto.Equal(old.Enclave, node.Enclave) {
		return nil
	}
	if err := o.config.Store.Heartbeat(ctx, node, o.config.Tuning.Lease); err != nil {
		return err
	}
	m.registered.Store(&node)
	return nil
}

// announce does so again if another build has been started at the enclave's socket.
func (o *Orchestrator) announce(ctx context.Context, m *member) error {
	build := m.registered.Load().Build()
	if build == m.announced {
		return nil
	}
	err := o.analysts.Arrive(ctx, build)
	if err == nil {
		m.announced = build
	}
	return err
}

// replacePredecessor ends the leases of a process that had this database to itself and was killed.
func (o *Orchestrator) replacePredecessor(ctx context.Context) error {
	if o.config.Store.Shared() {
		return nil
	}
	nodes, err := o.config.Store.Nodes(ctx)
	for _, n := range nodes {
		err = errors.Join(err, o.config.Store.Leave(ctx, n.ID))
	}
	return err
}
