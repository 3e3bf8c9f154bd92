package group

import (
	"context"
	"crypto/tls"
	"net"
	"net/http"
	"strings"
	"sync"
	"time"

	"github.com/hashicorp/raft"
)

// A keeper has one port, on which TLS tells the two protocols apart.
const httpProtocol, raftProtocol = "http/1.1", "pawpaw-raft/1"

// raftAddress names a member and where it is. Dial checks the first part, so a
// keeper that restarts at the same address cannot vote as its predecessor.
func raftAddress(id, address string) raft.ServerAddress {
	return raft.ServerAddress(id + "@" + address)
}

func splitAddress(a raft.ServerAddress) (id, address string) {
	id, address, _ = strings.Cut(string(a), "@")
	return id, address
}

// stream carries Raft over attested TLS. It implements raft.StreamLayer.
type stream struct {
	self     *identity
	ctx      context.Context // ends with the member
	addr     net.Addr
	accepted chan net.Conn
}

// serve hands a connection to Raft, and returns when Raft is done with it.
func (s *stream) serve(_ *http.Server, conn *tls.Conn, _ http.Handler) {
	done := make(chan struct{})
	select {
	case s.accepted <- closeNotifier{conn, sync.OnceFunc(func() { close(done) })}:
	case <-s.ctx.Done():
	}
	select {
	case <-done:
	case <-s.ctx.Done():
	}
}

type closeNotifier struct {
	net.Conn
	closed func()
}

// Close leaves the closing to the HTTP server, which owns the connection.
func (c closeNotifier) Close() error { c.closed(); return nil }

func (s *stream) Accept() (net.Conn, error) {
	select {
	case conn := <-s.accepted:
		return conn, nil
	case <-s.ctx.Done():
		return nil, net.ErrClosed
	}
}

func (s *stream) Dial(target raft.ServerAddress, timeout time.Duration) (net.Conn, error) {
	id, address := splitAddress(target)
	ctx, cancel := context.WithTimeout(s.ctx, timeout)
	defer cancel()
	return (&tls.Dialer{Config: s.self.tlsConfig(id, raftProtocol)}).DialContext(ctx, "tcp", address)
}

func (s *stream) Addr() net.Addr { return s.addr }
func (s *stream) Close() error   { return nil }
