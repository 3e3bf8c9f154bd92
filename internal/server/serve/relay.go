package serve

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"path/filepath"
	"time"

	"golang.org/x/net/netutil"

	"github.com/pawpaw-fa/pawpaw/device"
	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/rpc"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/store"
	"github.com/pawpaw-fa/pawpaw/internal/server/relay"
	"github.com/pawpaw-fa/pawpaw/internal/server/reload"
)

func (o Options) checkRelay() error {
	if o.Relay != "" && o.Relay != store.NoRelay && rpc.CheckAddress(o.Relay) != nil {
		return hint.With(fmt.Errorf("--relay %q is not an https URL, or an http one on loopback", o.Relay), "give the address of a `pawpaw relay`, or "+store.NoRelay)
	}
	return nil
}

// chooseRelay returns what device.json is to name, or nil. If a new database knows of no relay, the
// file keeps its own: only the operator's word may send apps back to showing their addresses.
func chooseRelay(ctx context.Context, o Options, core *orchestrator.Orchestrator) (*device.Relay, error) {
	address, err := core.Analysts().SetRelay(ctx, o.Relay)
	if err == nil && address == "" && o.Dir != "" {
		if shipped, _ := device.LoadServer(filepath.Join(o.Dir, DeviceFile)); shipped.Relay != nil { // writeConfigs reports a bad file
			address, err = core.Analysts().SetRelay(ctx, shipped.Relay.Address)
		}
	}
	if err != nil || address == "" || address == store.NoRelay {
		return nil, err
	}
	return &device.Relay{Address: address, GatewayKey: core.GatewayKey()}, nil
}

// gatewayKey returns the one that a file pins, or "".
func gatewayKey(s device.Server) string {
	if s.Relay == nil {
		return ""
	}
	return s.Relay.GatewayKey
}

// RelayOptions need only Gateway. The others mean what they do in Options.
type RelayOptions struct {
	relay.Config
	Listen            string
	CertFile, KeyFile string
	Log               *slog.Logger
}

// StartRelay listens as a node does, but is only a relay. Of the server's fields, it sets Addr and Failed.
func StartRelay(ctx context.Context, r RelayOptions) (*Server, error) {
	o := Options{
		Listen: cmp.Or(r.Listen, anyLoopbackPort), CertFile: r.CertFile, KeyFile: r.KeyFile, BehindProxy: r.BehindProxy,
		Log: cmp.Or(r.Log, slog.New(slog.DiscardHandler)), Now: time.Now,
	}
	handler, err := relay.New(r.Config, o.Log)
	if err != nil {
		return nil, err
	}
	if err := o.readRenewable(); err != nil {
		return nil, err
	}
	tlsConfig, err := o.checkListen()
	if err != nil {
		return nil, err
	}
	s := &Server{Failed: make(chan error, 1), log: o.Log, watcher: reload.New(o.Log)}
	listener, err := s.listen(ctx, o.Listen, "--listen")
	if err != nil {
		return nil, err
	}
	s.Addr = listener.Addr()
	if c := o.renewable.certificate; c != nil {
		s.watcher.Add("--tls-cert", c.Source)
	}
	s.watcher.Start()
	s.onClose(s.watcher.Close)
	s.onClose(handler.Close)
	s.serve(netutil.LimitListener(listener, maxConnections), handler, tlsConfig)
	return s, nil
}
