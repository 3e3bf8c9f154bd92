// Package endpoint is the HTTP that the enclave needs: its socket, and the settings of every server and transport.
package endpoint

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"os"
	"path"
	"runtime"
	"strings"
	"time"

	"connectrpc.com/connect/v2"
	"connectrpc.com/connect/v2/connecthttp"
)

// MaxResultBytes bounds a snapshot, a release or a result.
const MaxResultBytes = 2000 << 20

// NewTransport returns the way to the server at address.
func NewTransport(client *http.Client, address string, readLimit int, options ...connecthttp.Option) connect.Transport {
	return connecthttp.NewTransport(client, strings.TrimRight(address, "/"), append(options, connecthttp.WithReadMaxBytes(readLimit), connecthttp.WithCompressors())...)
}

// IsLoopback reports whether a host name or address is this machine's loopback.
func IsLoopback(host string) bool {
	ip, err := netip.ParseAddr(host)
	return host == "localhost" || err == nil && ip.IsLoopback()
}

// A Socket is where an enclave listens: "unix:PATH", or HOST:PORT on loopback.
// The enclave trusts nobody, but a stranger could end its runs, so it stays local.
type Socket struct{ network, address string }

// ParseSocket reads a socket's address.
func ParseSocket(text string) (Socket, error) {
	if file, ok := strings.CutPrefix(text, "unix:"); ok && file != "" {
		return Socket{"unix", strings.TrimPrefix(file, "//")}, nil
	}
	if host, _, err := net.SplitHostPort(text); err != nil || !IsLoopback(host) {
		return Socket{}, fmt.Errorf("the enclave's socket %q is neither unix:PATH nor HOST:PORT on loopback", text)
	}
	return Socket{"tcp", text}, nil
}

// Listen opens the socket, in place of a file that a dead process left behind.
func (s Socket) Listen(ctx context.Context) (net.Listener, error) {
	if info, err := os.Lstat(s.address); s.network == "unix" && err == nil && info.Mode()&fs.ModeSocket != 0 {
		if conn, err := s.dial(ctx, "", ""); err == nil {
			return nil, errors.Join(fmt.Errorf("another process is listening on %s", s.address), conn.Close())
		}
		if err := os.Remove(s.address); err != nil {
			return nil, err
		}
	}
	listener, err := new(net.ListenConfig).Listen(ctx, s.network, s.address)
	if err != nil || s.network != "unix" {
		return listener, err
	}
	if err := os.Chmod(s.address, 0o600); err != nil {
		return nil, errors.Join(err, listener.Close())
	}
	return listener, nil
}

func (s Socket) dial(ctx context.Context, _, _ string) (net.Conn, error) {
	return (&net.Dialer{Timeout: 10 * time.Second}).DialContext(ctx, s.network, s.address)
}

// HTTPClient returns a client that sends every request to the socket, whatever its URL.
func (s Socket) HTTPClient() *http.Client {
	return &http.Client{Transport: &http.Transport{DialContext: s.dial, MaxIdleConnsPerHost: 256, IdleConnTimeout: 30 * time.Second}}
}

// NewServer returns a server with deadlines. It speaks HTTP/2 without TLS too, for gRPC clients.
func NewServer(handler http.Handler, log *slog.Logger) *http.Server {
	var protocols http.Protocols
	protocols.SetHTTP1(true)
	protocols.SetHTTP2(true)
	protocols.SetUnencryptedHTTP2(true)
	return &http.Server{
		Handler: logPanics(handler, log), Protocols: &protocols, MaxHeaderBytes: 32 << 10,
		ReadHeaderTimeout: 10 * time.Second, ReadTimeout: 2 * time.Minute, IdleTimeout: 2 * time.Minute,
		// Its messages would put devices' addresses in the log.
		ErrorLog: slog.NewLogLogger(slog.DiscardHandler, slog.LevelError),
	}
}

// logPanics logs where a handler panicked. It leaves out the value, which could come from a report.
func logPanics(next http.Handler, log *slog.Logger) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		defer func() {
			cause := recover()
			if cause == nil {
				return
			}
			if err, _ := cause.(error); !errors.Is(err, http.ErrAbortHandler) {
				var places []string
				for skip := 2; skip < 10; skip++ {
					if _, file, line, ok := runtime.Caller(skip); ok {
						places = append(places, fmt.Sprintf("%s:%d", path.Base(file), line))
					}
				}
				log.Error("a handler panicked", "at", places)
			}
			panic(http.ErrAbortHandler)
		}()
		next.ServeHTTP(w, r)
	})
}

// Serve serves until the listener breaks, or ctx ends and the server has shut down.
func Serve(ctx context.Context, listener net.Listener, handler http.Handler, log *slog.Logger) error {
	server, failed := NewServer(handler, log), make(chan error, 1)
	go func() { failed <- server.Serve(listener) }()
	select {
	case err := <-failed:
		return err
	case <-ctx.Done():
		return Shutdown(server)
	}
}

// Shutdown gives the calls under way a few seconds to finish, then cuts them off.
func Shutdown(server *http.Server) error {
	ctx, cancel := context.WithTimeout(context.Background(), 10*time.Second)
	defer cancel()
	if server.Shutdown(ctx) != nil {
		return server.Close()
	}
	return nil
}
