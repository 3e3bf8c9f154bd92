package faults

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
)

// A link is all the connections that one part opens to another.
type link struct{ dialer, listener *part }

// A cut stalls the bytes that some parts send on some links, as a dead cable does.
type cut struct {
	links []link
	// stalls says whether a sender's bytes are held up.
	stalls func(sender *part) bool
	mended chan struct{}
	// reset says that what was held up is lost with its connection. Otherwise it arrives, however late.
	reset bool
}

// A network carries every connection between parts.
type network struct {
	t           *testing.T
	links       []link
	switchboard switchboard

	mu   sync.Mutex
	cuts []*cut
	// stalled counts the times that bytes were held up.
	stalled int
}

// wire returns the address at which some parts reach another, which listens at target.
func (n *network) wire(to *part, target string, from ...*part) string {
	listener := pawtest.Must(new(net.ListenConfig).Listen(n.t.Context(), "tcp", "127.0.0.1:0"))
	n.t.Cleanup(func() { pawtest.OK(n.t, listener.Close()) })
	for _, dialer := range from {
		n.links = append(n.links, link{dialer, to})
	}
	go func() {
		for {
			near, err := listener.Accept()
			if err != nil {
				return
			}
			go n.carry(near, to, target, from)
		}
	}()
	return listener.Addr().String()
}

func (n *network) carry(near net.Conn, to *part, target string, from []*part) {
	l := link{from[0], to}
	if len(from) > 1 {
		l.dialer = n.switchboard.dialerOf(near, from)
	}
	far, err := new(net.Dialer).DialContext(context.Background(), "tcp", target)
	if err != nil {
		n.pass(l, to) // a refusal is held up too
		_ = near.Close()
		return
	}
	pump := func(sender *part, from, to net.Conn) {
		for buffer := make([]byte, 16<<10); ; {
			size, err := from.Read(buffer)
			if !n.pass(l, sender) {
				size, err = 0, io.EOF
			}
			if _, writeErr := to.Write(buffer[:size]); err != nil || writeErr != nil {
				_, _ = from.Close(), to.Close()
				return
			}
		}
	}
	go pump(l.listener, far, near)
	pump(l.dialer, near, far)
}

// pass waits until no cut holds up a sender's bytes, and reports whether they are to arrive.
func (n *network) pass(l link, sender *part) bool {
	for {
		n.mu.Lock()
		i := slices.IndexFunc(n.cuts, func(c *cut) bool { return slices.Contains(c.links, l) && c.stalls(sender) })
		if i < 0 {
			n.mu.Unlock()
			return true
		}
		c := n.cuts[i]
		n.stalled++
		n.mu.Unlock()
		select {
		case <-c.mended:
			if c.reset {
				return false
			}
		case <-n.t.Context().Done():
			return false
		}
	}
}

func (n *network) cut(c cut) (mend func()) {
	n.mu.Lock()
	defer n.mu.Unlock()
	c.mended, n.cuts = make(chan struct{}), append(n.cuts, &c)
	return func() {
		n.mu.Lock()
		defer n.mu.Unlock()
		n.cuts = slices.DeleteFunc(n.cuts, func(other *cut) bool { return other == &c })
		close(c.mended)
	}
}

func (n *network) stalls() int {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.stalled
}

// A switchboard asks the kernel who has the other end of a connection, since all keepers and enclaves must be given
// the same addresses. Reading is slow and a slow wire brings more dials, so all who wait share one reading.
type switchboard struct {
	mu   sync.Mutex
	read time.Time
	// sockets are by their two addresses, and owners has each part's open files.
	sockets map[[2]string]string
	owners  map[*part][]string
}

// dialerOf returns nil if the other end has closed.
func (s *switchboard) dialerOf(conn net.Conn, among []*part) *part {
	asked := time.Now()
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.read.After(asked) {
		s.read, s.sockets, s.owners = time.Now(), map[[2]string]string{}, map[*part][]string{}
		table, _ := os.ReadFile("/proc/net/tcp") // TestACutHoldsUpOneSenderOnOneLink fails without it
		for line := range strings.Lines(string(table)) {
			if fields := strings.Fields(line); len(fields) > 9 && fields[9] != "0" {
				s.sockets[[2]string{fields[1], fields[2]}] = "socket:[" + fields[9] + "]"
			}
		}
	}
	address := func(a net.Addr) string { return fmt.Sprintf("0100007F:%04X", a.(*net.TCPAddr).Port) }
	socket, open := s.sockets[[2]string{address(conn.RemoteAddr()), address(conn.LocalAddr())}]
	for _, p := range among {
		if _, known := s.owners[p]; open && !known {
			files, _ := filepath.Glob(fmt.Sprintf("/proc/%d/fd/*", p.pid.Load())) // the pattern is well formed
			for i, file := range files {
				files[i], _ = os.Readlink(file) // it may have been closed
			}
			s.owners[p] = files
		}
		if open && slices.Contains(s.owners[p], socket) {
			return p
		}
	}
	return nil
}

func TestACutHoldsUpOneSenderOnOneLink(t *testing.T) {
	n, self, other, server := &network{t: t}, &part{}, &part{}, &part{}
	self.pid.Store(int64(os.Getpid()))
	listener := pawtest.Must(new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0"))
	near := pawtest.Must(new(net.Dialer).DialContext(t.Context(), "tcp", n.wire(server, listener.Addr().String(), other, self)))
	far := pawtest.Must(listener.Accept())
	defer func() { pawtest.OK(t, errors.Join(listener.Close(), near.Close(), far.Close())) }()
	send := func(conn net.Conn) { pawtest.Must(conn.Write([]byte{1})) }
	receive := func(conn net.Conn) error { _, err := conn.Read(make([]byte, 1)); return err }

	n.cut(cut{links: []link{{other, server}}, stalls: func(*part) bool { return true }})
	for i, reset := range []bool{false, true} {
		mend := n.cut(cut{links: []link{{self, server}}, stalls: func(sender *part) bool { return sender == self }, reset: reset})
		send(near)
		pawtest.Eventually(t, "the byte is held up", func() bool { return n.stalls() == i+1 })
		send(far)
		pawtest.OK(t, receive(near))
		mend()
		if err := receive(far); (err != nil) != reset {
			t.Errorf("after a reset of %v, got %v", reset, err)
		}
	}
}
