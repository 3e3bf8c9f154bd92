package orchestrator

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"

	"connectrpc.com/connect/v2"
	"connectrpc.com/connect/v2/connecthttp"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/ohttp"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/rpc"
	"github.com/pawpaw-fa/pawpaw/internal/server/limit"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/api"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/gateway"
	devicev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/device/v1"
)

// Handler serves analysts, the health checks, and devices if the node is a
// forwarder. Its /metrics needs a token, and has the alerts too.
func (o *Orchestrator) Handler() http.Handler {
	mux := o.healthMux(o.analysts.Metrics(o.metrics.Registry))

	if o.forwarder != nil {
		devices, routes := connect.NewServer(), http.NewServeMux()
		devicev1.RegisterDeviceServiceHandler(devices, o.forwarder)
		devicev1.RegisterIssuerServiceHandler(devices, o.issuer)
		// Ciphertext does not compress.
		connecthttp.Mount(routes, devices, connecthttp.WithReadMaxBytes(rpc.MaxUploadBytes), connecthttp.WithCompressors())
		calls, memory := o.forwarder.Quick(routes), &limit.Memory{Bytes: o.config.Tuning.InFlightBytes, Refused: o.metrics.Overloads.Inc}
		for _, service := range []string{devicev1.DeviceServiceName, devicev1.IssuerServiceName} {
			mux.Handle("/"+service+"/", memory.Admit(calls))
		}
		mux.Handle(ohttp.GatewayPath, memory.Admit(gateway.Gateway{Key: o.gatewayKey, Devices: calls}))
	}

	connecthttp.Mount(mux, o.analysts.Server())
	return mux
}

// Analysts returns the service that the console calls.
func (o *Orchestrator) Analysts() *api.Service { return o.analysts }

// MetricsHandler serves the metrics and the health checks to anyone.
func (o *Orchestrator) MetricsHandler() http.Handler { return o.healthMux(o.metrics.Handler()) }

func (o *Orchestrator) healthMux(metrics http.Handler) *http.ServeMux {
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", metrics)
	// Restarting a node mends no database, so health asks only whether the process answers.
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprintln(w, "ok") })
	mux.HandleFunc("GET /readyz", func(w http.ResponseWriter, r *http.Request) {
		remark, err := o.ready(r.Context())
		if err != nil {
			http.Error(w, err.Error(), http.StatusServiceUnavailable)
			return
		}
		fmt.Fprintln(w, "ok"+remark)
	})
	return mux
}

// ready gives no detail, because anyone may ask.
func (o *Orchestrator) ready(ctx context.Context) (remark string, err error) {
	if o.draining.Load() {
		return "", errors.New("the node is stopping")
	}
	switch databases, err := o.config.Store.JournalDatabases(ctx); {
	case err != nil || o.config.Store.Ping(ctx) != nil:
		return "", errors.New("the database does not answer, or takes no writes")
	case o.aggregator != nil && !slices.ContainsFunc(o.members, func(m *member) bool { return m.registered.Load().Serving }):
		return "", errors.New("the enclave or its keepers do not answer")
	default:
		if err := o.health.Ready(ctx); err != nil {
			return "", err
		}
		return judgeDatabases(databases)
	}
}

func (o *Orchestrator) trouble(run plan.RunID, shard uint32) string {
	if o.aggregator == nil {
		return ""
	}
	return o.aggregator.Trouble(run, shard)
}
