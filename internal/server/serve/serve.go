// Package serve puts a node together: an orchestrator, its database, its listeners and its enclave.
package serve

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"runtime"
	"slices"

	"github.com/gofrs/flock"
	"golang.org/x/net/netutil"

	"github.com/pawpaw-fa/pawpaw/analyst"
	"github.com/pawpaw-fa/pawpaw/device"
	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/endpoint"
	"github.com/pawpaw-fa/pawpaw/internal/server/collateral"
	"github.com/pawpaw-fa/pawpaw/internal/server/console"
	"github.com/pawpaw-fa/pawpaw/internal/server/cors"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/api"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/gateway"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/store"
	"github.com/pawpaw-fa/pawpaw/internal/server/reload"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
)

// The files in a server's directory.
const (
	AnalystFile  = "analyst.json"
	DeviceFile   = "device.json"
	DatabaseFile = "pawpaw.db"
	EnclaveDir   = "enclave"
)

// maxConnections bounds the memory of idle connections. More wait in the kernel's queue.
const maxConnections = 16_384

// Server is a running node.
type Server struct {
	// Analyst and Device are the contents of the config files. Device is empty
	// if the node has no directory, or no aggregator had started before it.
	Analyst analyst.Config
	Device  device.Server
	Node    string
	Addr    net.Addr
	// MetricsAddr is nil unless MetricsListen is set.
	MetricsAddr net.Addr
	// Platform is the weakest of its enclaves'. It is empty unless the node is an aggregator.
	Platform string
	// App is what the server took the app's settings to be when it started.
	App *analystv1.AppSettings
	// OldApps says that the server, when it started, kept thresholds as high as old apps assume.
	OldApps bool
	// Failed receives the error if a listener breaks.
	Failed chan error
	// Tick does at once all that has come due, for a caller that has moved Options.Now.
	Tick func(context.Context) error

	log     *slog.Logger
	watcher *reload.Watcher
	closers []func() error
}

// Start returns once the server is listening and its config files are written.
func Start(ctx context.Context, o Options) (_ *Server, err error) {
	_, port, _ := net.SplitHostPort(o.Listen) // checkListen reports a bad one
	s := &Server{Node: store.NewNodeID(port), Failed: make(chan error, 2)}
	defer func() {
		if err != nil {
			_ = s.Close() // the first error is the one to report
		}
	}()
	config := orchestrator.Config{Node: s.Node, Issuer: o.Issuer, Tuning: o.Tuning, Keep: o.Keep, BehindProxy: o.BehindProxy}
	if config.Roles, err = o.check(); err != nil {
		return nil, err
	}
	config.Now, config.Log, s.log = o.Now, o.Log, o.Log
	if config.Collateral, err = collateral.NewCache(o.Collateral, o.Now, o.Log); err != nil {
		return nil, err
	}
	pages, err := cors.New(o.AllowOrigins, o.Log)
	if err != nil {
		return nil, err
	}
	tlsConfig, err := o.checkListen()
	if err != nil {
		return nil, err
	}
	if o.Dir != "" {
		lock, err := lockDir(o.Dir)
		if err != nil {
			return nil, err
		}
		s.onClose(lock.Close)
	}
	listener, err := s.listen(ctx, o.Listen, "--listen")
	if err != nil {
		return nil, err
	}
	s.Addr = listener.Addr()
	if config.Store, err = s.openStore(ctx, o); err != nil {
		return nil, err
	}
	if config.Roles.Has(orchestrator.Aggregator) {
		if err := s.equipAggregator(ctx, o, &config); err != nil {
			return nil, err
		}
	}
	config.Disks = o.disks(config.Roles)
	if err := notePins(ctx, o, config.Store); err != nil {
		return nil, err
	}
	var core *orchestrator.Orchestrator
	s.watch(o, &config, func() *api.Service { return core.Analysts() })
	if core, err = orchestrator.Start(ctx, config); err != nil {
		return nil, err
	}
	s.onClose(core.Close)
	s.watcher.Start()
	s.onClose(s.watcher.Close)
	if err := core.Analysts().Describe(ctx, o.App, o.BodyLimit, o.OldApps); err != nil {
		return nil, err
	}
	if err := s.notePages(ctx, pages, core.Analysts()); err != nil {
		return nil, err
	}
	if s.OldApps, err = config.Store.HasOldApps(ctx); err != nil {
		return nil, err
	}
	if s.App, err = core.Analysts().App(ctx); err != nil {
		return nil, err
	}
	s.Tick = core.Tick
	relay, err := chooseRelay(ctx, o, core)
	if err != nil {
		return nil, err
	}
	if o.Dir != "" {
		if err := s.writeConfigs(ctx, o, config.Store, core.Analysts().Published, relay); err != nil {
			return nil, err
		}
		s.followIssuerKey(o, core.Analysts().Published)
	}

	if o.MetricsListen != "" {
		metrics, err := s.listen(ctx, o.MetricsListen, "--metrics-listen")
		if err != nil {
			return nil, err
		}
		s.MetricsAddr = metrics.Addr()
		s.serve(metrics, core.MetricsHandler(), nil)
	}
	handler := console.Mount(core.Handler(), core.Analysts(), console.Options{HTTPS: o.usesHTTPS()})
	if o.Watch != nil {
		handler = o.Watch(handler)
	}
	handler = pages.Handler(core.LimitRate(handler, relay != nil), gateway.IsCall)
	s.serve(netutil.LimitListener(listener, maxConnections), handler, tlsConfig)
	s.onClose(func() error { core.Drain(); return nil })
	return s, nil
}

func (s *Server) onClose(f func() error) { s.closers = append(s.closers, f) }

// Close lets the calls under way finish, and stops. It may be called more than once.
func (s *Server) Close() (err error) {
	for _, f := range slices.Backward(s.closers) {
		err = errors.Join(err, f())
	}
	s.closers = nil
	return err
}

// Wait serves until ctx ends or the server fails, and then closes it.
func (s *Server) Wait(ctx context.Context) error {
	// A server's live heap is a few megabytes, so it would otherwise be collected many
	// times a second. The ballast is never touched, and takes no memory itself.
	ballast := make([]byte, 64<<20)
	defer runtime.KeepAlive(ballast)
	select {
	case <-ctx.Done():
		return s.Close()
	case err := <-s.Failed:
		return errors.Join(err, s.Close())
	}
}

func (s *Server) listen(ctx context.Context, address, flag string) (net.Listener, error) {
	// The server's own deadlines end a silent connection sooner than keep-alive probes would.
	listener, err := (&net.ListenConfig{KeepAlive: -1}).Listen(ctx, "tcp", address)
	if err != nil {
		return nil, hint.With(err, "choose another address with "+flag)
	}
	s.onClose(func() error { _ = listener.Close(); return nil }) // its server may have closed it
	return listener, nil
}

func (s *Server) serve(listener net.Listener, handler http.Handler, tlsConfig *tls.Config) {
	server := endpoint.NewServer(handler, s.log)
	server.TLSConfig = tlsConfig
	s.onClose(func() error { return endpoint.Shutdown(server) })
	go func() {
		if tlsConfig != nil {
			s.Failed <- server.ServeTLS(listener, "", "")
		} else {
			s.Failed <- server.Serve(listener)
		}
	}()
}

func (s *Server) openStore(ctx context.Context, o Options) (db *store.Store, err error) {
	if n := o.LostJournalDatabase; n > 0 {
		if err := store.ReplaceLostDatabase(ctx, o.Database, n, o.JournalDatabases[n-1]); err != nil {
			return nil, err
		}
	}
	if o.Database != "" {
		db, err = store.OpenCluster(ctx, o.Database, o.JournalDatabases, s.Node)
	} else {
		db, err = store.OpenSQLite(ctx, filepath.Join(o.Dir, DatabaseFile))
	}
	if err == nil {
		s.onClose(db.Close)
	}
	return db, err
}

func lockDir(dir string) (*flock.Flock, error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	lock := flock.New(filepath.Join(dir, "lock"))
	if locked, err := lock.TryLock(); err != nil {
		return nil, err
	} else if !locked {
		return nil, hint.With(fmt.Errorf("another server is using %s", dir), "stop it, or choose another --dir")
	}
	return lock, nil
}
