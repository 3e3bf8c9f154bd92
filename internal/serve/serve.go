// Package serve puts an orchestrator, its database and an enclave together on one machine.
package serve

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"time"

	"connectrpc.com/connect/v2"
	"connectrpc.com/connect/v2/connectinprocess"
	"github.com/gofrs/flock"

	"github.com/pawpaw-fa/pawpaw/analyst"
	"github.com/pawpaw-fa/pawpaw/device"
	"github.com/pawpaw-fa/pawpaw/internal/enclave"
	"github.com/pawpaw-fa/pawpaw/internal/hint"
	"github.com/pawpaw-fa/pawpaw/internal/orchestrator"
	"github.com/pawpaw-fa/pawpaw/internal/orchestrator/issuer"
	"github.com/pawpaw-fa/pawpaw/internal/orchestrator/store"
	"github.com/pawpaw-fa/pawpaw/internal/rpc"
	enclavev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/enclave/v1"
)

// The files in a server's directory.
const (
	AnalystFile  = "analyst.json"
	DeviceFile   = "device.json"
	DatabaseFile = "pawpaw.db"
	EnclaveDir   = "enclave"
)

// Options need only Dir.
type Options struct {
	Dir string
	// Listen defaults to a free port on loopback.
	Listen            string
	CertFile, KeyFile string
	// BehindProxy says that a proxy provides TLS.
	BehindProxy bool
	// PublicURL is the address that goes in the config files, if it is not Listen.
	PublicURL string
	// Enclave is the socket of a pawpaw-enclave. By default the enclave runs in this process.
	Enclave string
	Issuer  issuer.Config
	Log     *slog.Logger
	Now     func() time.Time
	// Watch wraps the handler, to see what the server sees.
	Watch func(http.Handler) http.Handler
}

// Server is a running server.
type Server struct {
	// Analyst and Device are the contents of the config files.
	Analyst  analyst.Config
	Device   device.Server
	Addr     net.Addr
	Platform string
	// Failed receives the error if the listener breaks.
	Failed <-chan error

	closers []func() error
}

// Start returns once the server is listening and its config files are written.
func Start(ctx context.Context, o Options) (_ *Server, err error) {
	s := &Server{}
	defer func() {
		if err != nil {
			_ = s.Close() // the first error is the one to report
		}
	}()
	o.Listen, o.Log = cmp.Or(o.Listen, "127.0.0.1:0"), cmp.Or(o.Log, slog.New(slog.DiscardHandler))
	if o.Now == nil {
		o.Now = time.Now
	}
	tlsConfig, err := o.checkListen()
	if err != nil {
		return nil, err
	}
	if err := s.lock(o.Dir); err != nil {
		return nil, err
	}
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", o.Listen)
	if err != nil {
		return nil, hint.With(err, "choose another address with --listen")
	}
	s.Addr = listener.Addr()
	s.onClose(func() error { _ = listener.Close(); return nil }) // the HTTP server may have closed it

	client, err := s.connectEnclave(o)
	if err != nil {
		return nil, err
	}
	platform, err := describe(ctx, client)
	if err != nil {
		return nil, hint.With(fmt.Errorf("the enclave at %s does not answer: %w", o.Enclave, err), "start pawpaw-enclave first")
	}
	s.Platform = platform.GetPlatform()
	db, err := store.Open(ctx, filepath.Join(o.Dir, DatabaseFile))
	if err != nil {
		return nil, err
	}
	s.onClose(db.Close)
	core, err := orchestrator.Start(ctx, orchestrator.Config{Store: db, Enclave: client, Issuer: o.Issuer, Now: o.Now, Log: o.Log})
	if err != nil {
		return nil, err
	}
	s.onClose(core.Close)
	if err := s.writeConfigs(ctx, o, db, core.IssuerKey(), platform); err != nil {
		return nil, err
	}

	handler := core.Handler()
	if o.Watch != nil {
		handler = o.Watch(handler)
	}
	server, failed := rpc.NewServer(handler), make(chan error, 1)
	server.TLSConfig, s.Failed = tlsConfig, failed
	s.onClose(func() error { return rpc.Shutdown(server) })
	go func() {
		if tlsConfig != nil {
			failed <- server.ServeTLS(listener, "", "")
		} else {
			failed <- server.Serve(listener)
		}
	}()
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

// checkListen returns the TLS settings, or nil if the server is to speak plain HTTP.
func (o Options) checkListen() (*tls.Config, error) {
	host, _, err := net.SplitHostPort(o.Listen)
	if err != nil {
		return nil, hint.With(fmt.Errorf("cannot listen on %q", o.Listen), "write it as HOST:PORT, such as 127.0.0.1:7420")
	}
	if o.PublicURL != "" {
		if err := rpc.CheckAddress(o.PublicURL); err != nil {
			return nil, err
		}
	}
	switch {
	case o.CertFile != "" || o.KeyFile != "":
		certificate, err := tls.LoadX509KeyPair(o.CertFile, o.KeyFile)
		if err != nil {
			return nil, hint.With(fmt.Errorf("reading the TLS certificate: %w", err), "give both --tls-cert and --tls-key, in PEM")
		}
		return &tls.Config{Certificates: []tls.Certificate{certificate}, MinVersion: tls.VersionTLS12}, nil
	case !rpc.IsLoopback(host) && !o.BehindProxy:
		return nil, hint.With(fmt.Errorf("%s is not on loopback, so it needs TLS", o.Listen),
			"add --tls-cert and --tls-key, or --behind-proxy if a proxy provides TLS")
	}
	return nil, nil
}

func (s *Server) lock(dir string) error {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	lock := flock.New(filepath.Join(dir, "lock"))
	if locked, err := lock.TryLock(); err != nil {
		return err
	} else if !locked {
		return hint.With(fmt.Errorf("another server is using %s", dir), "stop it, or choose another --dir")
	}
	s.onClose(lock.Close)
	return nil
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
	socket, err := rpc.ParseSocket(o.Enclave)
	if err != nil {
		return nil, err
	}
	client := socket.HTTPClient()
	s.onClose(func() error { client.CloseIdleConnections(); return nil })
	return enclavev1.NewEnclaveServiceClient(rpc.NewClient(client, "http://enclave", "", rpc.MaxResultBytes)), nil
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
