// Package orchestrator is one node of the untrusted server. It moves plans,
// ciphertext and published results, and reaches the enclave only through its protocol.
package orchestrator

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/endpoint"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/ohttp"
	"github.com/pawpaw-fa/pawpaw/internal/server/collateral"
	"github.com/pawpaw-fa/pawpaw/internal/server/limit"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/aggregator"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/api"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/coordinator"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/forwarder"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/health"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/identity"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/issuer"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/metrics"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/published"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/store"
	clusterv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/cluster/v1"
)

// DefaultLease is how long a node may be silent before its work moves.
const DefaultLease = 4 * time.Second

// Tuning has a default for each field that is zero.
type Tuning struct {
	aggregator.Limits
	InFlightBytes int64
	Lease         time.Duration
	// RequestRate is for each address, in a second. GatewayRate is the same for calls to the gateway.
	RequestRate, GatewayRate uint32
}

// Config describes a node.
type Config struct {
	// Node is an id that no other process has had.
	Node   string
	Roles  Roles
	Store  *store.Store
	Issuer issuer.Config
	Tuning Tuning
	Keep   api.Keep
	Now    func() time.Time
	Log    *slog.Logger
	// BehindProxy says that X-Forwarded-For names the sender.
	BehindProxy bool
	// Disks are those that the node keeps state on, and Checks look for any other problem that the caller knows of.
	Disks  []health.Disk
	Checks []health.Check
	// Metrics are served with the node's own.
	Metrics []prometheus.Collector

	// A forwarder needs Collateral, which may have no sources.
	Collateral *collateral.Cache
	// An aggregator needs Enclaves, one for each build, whose Node is set here. In a cluster it also needs a Listener, which forwarders reach at Address.
	Enclaves []aggregator.Enclave
	Listener net.Listener
	Address  string
}

// Orchestrator is a running node. A part is nil if the node lacks its role.
type Orchestrator struct {
	config      Config
	metrics     *metrics.Metrics
	health      *health.Monitor
	analysts    *api.Service
	issuer      *issuer.Issuer
	gatewayKey  *ohttp.PrivateKey
	link        *link
	forwarder   *forwarder.Forwarder
	aggregator  *aggregator.Aggregator
	coordinator *coordinator.Coordinator
	linkServer  *http.Server

	// members are the nodes that the store knows this one as: itself, and one for each enclave after the first.
	members  []*member
	draining atomic.Bool
	// tickFailure is that of the last tick of the loop. Only shareProblems uses hadProblems.
	tickFailure atomic.Pointer[error]
	hadProblems bool
	// ticking holds a value while a tick runs, and for good after Close.
	ticking chan struct{}
	ctx     context.Context // ends at Close
	stop    context.CancelFunc
	loops   sync.WaitGroup
}

// Start takes up the node's share of the open runs, and keeps them on schedule until Close.
func Start(ctx context.Context, config Config) (*Orchestrator, error) {
	o := &Orchestrator{config: config, metrics: metrics.New(), ticking: make(chan struct{}, 1)}
	if err := o.assemble(ctx); err != nil {
		return nil, err
	}
	o.ctx, o.stop = context.WithCancel(context.Background())
	if o.aggregator != nil && config.Listener != nil {
		server, listener := o.link.server(o.aggregator, config.Listener, config.Log)
		o.linkServer = server
		go func() {
			if err := server.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
				config.Log.Error("forwarders can no longer reach this aggregator", "error", err)
			}
		}()
	}
	if err := o.join(ctx); err != nil {
		return nil, errors.Join(err, o.Close())
	}
	_ = o.Tick(ctx) // the loop tries again, and logs what keeps failing
	o.repeat(tickEvery, o.tick, "the schedule is held up, and will be tried again")
	for _, m := range o.members {
		o.keepUp(m)
	}
	o.guardIdentity(ctx)
	if config.Store.Shared() {
		o.repeat(time.Second, o.shareProblems, "the node cannot tell the others of its problems")
	}
	if o.coordinator != nil && config.Store.Shared() {
		o.repeat(2*tickEvery, o.coordinator.Tend, "the upkeep of a journal database is held up, and will be tried again")
	}
	return o, nil
}

func (o *Orchestrator) assemble(ctx context.Context) error {
	c, t, limits := &o.config, &o.config.Tuning, aggregator.DefaultLimits
	t.JournalBytes, t.HistogramBytes = cmp.Or(t.JournalBytes, limits.JournalBytes), cmp.Or(t.HistogramBytes, limits.HistogramBytes)
	t.QueueBytes, t.InFlightBytes = cmp.Or(t.QueueBytes, limits.QueueBytes), cmp.Or(t.InFlightBytes, limit.DefaultInFlightBytes)
	if t.Lease = cmp.Or(t.Lease, DefaultLease); !c.Store.Shared() {
		t.Lease = endlessLease
	}
	t.RequestRate = cmp.Or(t.RequestRate, DefaultRequestRate)
	c.Issuer.Quota = cmp.Or(c.Issuer.Quota, issuer.DefaultQuota)
	secret, err := c.Store.Secret(ctx, "link")
	if err != nil {
		return err
	}
	if o.link, err = newLink(secret); err != nil {
		return err
	}
	board, err := published.New(ctx, c.Store)
	if err != nil {
		return err
	}
	if o.issuer, err = issuer.New(ctx, c.Store, board, c.Now, c.Issuer); err != nil {
		return err
	}
	if secret, err = c.Store.Secret(ctx, "gateway"); err != nil {
		return err
	}
	if o.gatewayKey, err = ohttp.NewPrivateKey(secret); err != nil {
		return err
	}
	o.health = o.monitor()
	guard := identity.Guard{Store: c.Store, GatewayKey: o.GatewayKey(), Published: board, Now: c.Now}
	o.metrics.Registry.MustRegister(append(c.Metrics, guard)...)
	o.analysts = &api.Service{Store: c.Store, Now: c.Now, Tick: o.Tick, Trouble: o.trouble, Health: o.health, Identity: guard, Published: board, Log: c.Log}
	o.metrics.Registry.MustRegister(o.analysts.RunMetrics(), o.analysts.StatementMetrics())
	// Before the first tick, which would expire windows by the old policy.
	if err := o.analysts.SetRetention(ctx, c.Keep); err != nil {
		return err
	}
	if o.members = membersOf(c); c.Roles.Has(Aggregator) {
		enclaves := slices.Clone(c.Enclaves)
		for i := range enclaves {
			enclaves[i].Node = o.members[i].id
		}
		o.aggregator = aggregator.New(aggregator.Config{Limits: t.Limits, Enclaves: enclaves, Store: c.Store, Now: c.Now, Log: c.Log, Metrics: o.metrics})
	}
	if c.Roles.Has(Coordinator) {
		o.coordinator = coordinator.New(coordinator.Config{Node: c.Node, Store: c.Store, Lease: t.Lease, Now: c.Now, Log: c.Log, Metrics: o.metrics})
	}
	if c.Roles.Has(Forwarder) {
		o.forwarder = forwarder.New(forwarder.Config{Store: c.Store, Route: o.route, Published: board, Collateral: c.Collateral, Now: c.Now, Metrics: o.metrics})
	}
	return nil
}

func (o *Orchestrator) route(node store.Node) clusterv1.AggregatorServiceHandler {
	if o.aggregator != nil && slices.ContainsFunc(o.members, func(m *member) bool { return m.id == node.ID }) {
		return o.aggregator
	}
	return o.link.to(node.Address)
}

// Drain makes the node report that it is not ready, and changes nothing else.
func (o *Orchestrator) Drain() { o.draining.Store(true) }

// Close stops all work and hands it over. It leaves the store open.
func (o *Orchestrator) Close() (err error) {
	o.stop()
	o.loops.Wait()
	o.ticking <- struct{}{}
	if o.linkServer != nil {
		err = endpoint.Shutdown(o.linkServer)
	}
	if o.aggregator != nil {
		o.aggregator.Close()
	}
	o.link.close()
	ctx := context.Background()
	if o.forwarder != nil {
		err = errors.Join(err, o.forwarder.Flush(ctx))
	}
	for _, m := range o.members {
		err = errors.Join(err, o.config.Store.Leave(ctx, m.id))
	}
	return err
}

// GatewayKey returns the key that devices seal their calls to, if they use a relay.
func (o *Orchestrator) GatewayKey() string { return o.gatewayKey.Public.String() }
