package bench

import (
	"context"
	"net/http"
	"sync/atomic"

	"github.com/pawpaw-fa/pawpaw/internal/client/wire"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/ohttp"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/rpc"
	devicev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/device/v1"
)

func (s *server) newRelayClient(idle int) *http.Client {
	client := rpc.NewHTTPClient(idle)
	client.Transport.(*http.Transport).TLSClientConfig = s.tls.Clone()
	return client
}

// relayed returns a way to the gateway that is, to the server, the same as a relay's. A relay's own work is not the server's cost.
func (s *server) relayed() *wire.Conn {
	route := wire.Route{Relays: []string{s.device.Address + ohttp.GatewayPath}, GatewayKey: s.device.Relay.GatewayKey}
	// The wrapper keeps a device from closing the connections, which all share.
	return wire.Dial(route, &http.Client{Transport: struct{ http.RoundTripper }{s.relay.Transport}}, new(atomic.Int64))
}

// meterLists returns the server's CPU time for one list, on connections that are open.
func (w *workload) meterLists(ctx context.Context, label string, connect func() *wire.Conn) (float64, error) {
	lists := min(w.devices, 5000)
	cpu, err := w.meter(ctx, label, w.Connections, lists, func(ctx context.Context, _ int) error { return w.list(ctx, connect()) })
	return micros(cpu, lists), err
}

func (w *workload) list(ctx context.Context, conn *wire.Conn) error {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	_, err := persist(func() (*devicev1.ListRunsResponse, error) { return conn.List(ctx, w.suite, rpc.MaxRunListBytes) })
	return err
}

// warmRelay makes the first connection alone. Calls that start together would each make one, before any learnt that HTTP/2 lets them share.
func (w *workload) warmRelay(ctx context.Context) error { return w.list(ctx, w.relayed()) }

func (w *workload) measureGateway(ctx context.Context, f *Figures) (err error) {
	if err := w.warmRelay(ctx); err != nil {
		return err
	}
	f.CPUPerRelayedList, err = w.meterLists(ctx, "listing through the gateway", w.relayed)
	f.GatewayCPUPerCall = f.CPUPerRelayedList - f.CPUPerList
	return err
}
