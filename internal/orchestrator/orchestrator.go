// Package orchestrator is the untrusted server. It moves plans, ciphertext and
// published results, and reaches the enclave only through its protocol.
package orchestrator

import (
	"cmp"
	"context"
	"errors"
	"io"
	"log/slog"
	"net/http"
	"sync"
	"time"

	"connectrpc.com/connect/v2"
	"connectrpc.com/connect/v2/connecthttp"

	"github.com/pawpaw-fa/pawpaw/internal/orchestrator/aggregator"
	"github.com/pawpaw-fa/pawpaw/internal/orchestrator/api"
	"github.com/pawpaw-fa/pawpaw/internal/orchestrator/coordinator"
	"github.com/pawpaw-fa/pawpaw/internal/orchestrator/forwarder"
	"github.com/pawpaw-fa/pawpaw/internal/orchestrator/issuer"
	"github.com/pawpaw-fa/pawpaw/internal/orchestrator/store"
	"github.com/pawpaw-fa/pawpaw/internal/rpc"
	devicev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/device/v1"
	enclavev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/enclave/v1"
)

const tickEvery = 250 * time.Millisecond

// Config needs all of its fields but Issuer.
type Config struct {
	Store   *store.Store
	Enclave enclavev1.EnclaveServiceClient
	Issuer  issuer.Config
	Now     func() time.Time
	Log     *slog.Logger
}

// Orchestrator is the forwarder, issuer, coordinator, aggregator and analyst API of one machine.
type Orchestrator struct {
	config      Config
	coordinator *coordinator.Coordinator
	aggregator  *aggregator.Aggregator
	forwarder   *forwarder.Forwarder
	issuer      *issuer.Issuer

	ticking sync.Mutex
	closed  bool
	stop    context.CancelFunc
}

// Start takes up the store's open runs, and keeps them on schedule until Close.
func Start(ctx context.Context, config Config) (*Orchestrator, error) {
	config.Issuer.Quota = cmp.Or(config.Issuer.Quota, issuer.DefaultQuota)
	tokens, err := issuer.New(ctx, config.Store, config.Now, config.Issuer)
	if err != nil {
		return nil, err
	}
	o := &Orchestrator{
		config:      config,
		coordinator: coordinator.New(config.Store, config.Now),
		aggregator:  aggregator.New(config.Store, config.Enclave, config.Now, config.Log),
		issuer:      tokens,
	}
	o.forwarder = forwarder.New(config.Store, o.aggregator, tokens.Tokens, config.Now)
	background, stop := context.WithCancel(context.Background())
	o.stop = stop
	if err := o.tick(ctx); err != nil {
		return nil, errors.Join(err, o.Close())
	}
	go o.keepTime(background)
	return o, nil
}

func (o *Orchestrator) keepTime(ctx context.Context) {
	ticker := time.NewTicker(tickEvery)
	defer ticker.Stop()
	for logged := ""; ; {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		if err := o.tick(ctx); err == nil {
			logged = ""
		} else if ctx.Err() == nil && err.Error() != logged {
			o.config.Log.Error("the schedule is held up, and will be tried again", "error", err)
			logged = err.Error()
		}
	}
}

func (o *Orchestrator) tick(ctx context.Context) error {
	o.ticking.Lock()
	defer o.ticking.Unlock()
	if o.closed {
		return errors.New("the server is stopping")
	}
	return errors.Join(o.coordinator.Tick(ctx), o.aggregator.Tick(ctx), o.forwarder.Flush(ctx))
}

// Close stops all work. It leaves the store open.
func (o *Orchestrator) Close() error {
	o.stop()
	o.ticking.Lock()
	defer o.ticking.Unlock()
	o.closed = true
	o.aggregator.Close()
	return o.forwarder.Flush(context.Background())
}

// IssuerKey returns the key that devices pin.
func (o *Orchestrator) IssuerKey() string { return o.issuer.Tokens.PublicKey() }

// Handler serves the device and analyst APIs, and /healthz.
func (o *Orchestrator) Handler() http.Handler {
	mux := http.NewServeMux()

	devices := connect.NewServer()
	devicev1.RegisterDeviceServiceHandler(devices, o.forwarder)
	devicev1.RegisterIssuerServiceHandler(devices, o.issuer)
	// Ciphertext does not compress.
	connecthttp.Mount(mux, devices, connecthttp.WithReadMaxBytes(rpc.MaxUploadBytes), connecthttp.WithCompressors())

	analysts := &api.Service{Store: o.config.Store, Coordinator: o.coordinator, Tick: o.tick, Trouble: o.aggregator.Trouble, Log: o.config.Log}
	connecthttp.Mount(mux, analysts.Server())

	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, r *http.Request) {
		if err := o.config.Store.Ping(r.Context()); err != nil {
			http.Error(w, "the database does not answer", http.StatusServiceUnavailable)
			return
		}
		_, _ = io.WriteString(w, "ok\n") // the caller may have gone
	})
	return mux
}
