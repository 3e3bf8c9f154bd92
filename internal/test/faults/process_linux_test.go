package faults

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
)

var (
	devices = flag.Int("devices", 3000, "how many devices report")
	faults  = flag.Int("faults", 6, "how many faults to inject; 18 gives the cluster each kind once")
	seed    = flag.Uint64("seed", 1, "chooses the faults")
	lease   = flag.Duration("lease", time.Second, "the cluster's --lease")
)

// bin has the commands.
var bin string

func TestMain(m *testing.M) {
	if flag.Parse(); testing.Short() {
		fmt.Println("the fault tests take many seconds, so -short skips them")
		return
	}
	bin = pawtest.Must(os.MkdirTemp("", "pawpaw-faults-"))
	err := pawtest.Build(bin, "pawpaw", "pawpaw-enclave")
	if err == nil {
		m.Run()
	}
	if err = errors.Join(err, os.RemoveAll(bin)); err != nil {
		panic(err)
	}
}

// A process can be killed and started again. It dies with the test.
type process struct {
	t    *testing.T
	log  string
	args []string
	cmd  *exec.Cmd
	// exited is closed once err is set.
	exited chan struct{}
	err    error
}

func spawn(t *testing.T, name string, args ...string) *process {
	p := &process{t: t, log: filepath.Join(t.TempDir(), name), args: args}
	p.start()
	t.Cleanup(func() {
		if p.kill(); t.Failed() {
			text := p.output()
			t.Logf("the log of %s ends:\n%s", name, text[max(0, len(text)-3000):])
		}
	})
	return p
}

func (p *process) start() {
	log := pawtest.Must(os.OpenFile(p.log, os.O_CREATE|os.O_APPEND|os.O_WRONLY, 0o600))
	p.cmd, p.exited = exec.CommandContext(context.Background(), filepath.Join(bin, p.args[0]), p.args[1:]...), make(chan struct{})
	// Through a pipe, so that a limit on the process's files does not stop its log.
	p.cmd.Stderr = struct{ io.Writer }{log}
	p.cmd.Stdout, p.cmd.SysProcAttr = p.cmd.Stderr, &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	pawtest.OK(p.t, p.cmd.Start())
	go func() {
		p.err = errors.Join(p.cmd.Wait(), log.Close())
		close(p.exited)
	}()
}

func (p *process) signal(s syscall.Signal) { _ = p.cmd.Process.Signal(s) } // it may have exited

func (p *process) kill() {
	p.signal(syscall.SIGKILL)
	<-p.exited
}

func (p *process) output() string { return string(pawtest.Must(os.ReadFile(p.log))) }

// A wire carries TCP from its address to a target, until it is cut.
type wire struct {
	address, target string
	// whole is locked while the wire is cut, which stalls every byte as a dead link does.
	whole sync.RWMutex
	conns sync.Map
}

func newWire(t *testing.T, target string) *wire {
	listener := pawtest.Must(new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0"))
	t.Cleanup(func() { pawtest.OK(t, listener.Close()) })
	w := &wire{address: listener.Addr().String(), target: target}
	go func() {
		for {
			near, err := listener.Accept()
			if err != nil {
				return
			}
			go w.carry(near)
		}
	}()
	return w
}

func (w *wire) carry(near net.Conn) {
	far, err := new(net.Dialer).DialContext(context.Background(), "tcp", w.target)
	if err != nil {
		_ = near.Close()
		return
	}
	w.conns.Store(near, true)
	defer w.conns.Delete(near)
	go w.pump(far, near)
	w.pump(near, far)
}

func (w *wire) pump(from, to net.Conn) {
	for buffer := make([]byte, 32<<10); ; {
		n, err := from.Read(buffer)
		w.whole.RLock()
		w.whole.RUnlock() //nolint:staticcheck // only to wait
		if _, writeErr := to.Write(buffer[:n]); err != nil || writeErr != nil {
			_, _ = from.Close(), to.Close()
			return
		}
	}
}

func (w *wire) cut() { w.whole.Lock() }

// mend either delivers what was held up, however late, or resets the connections.
func (w *wire) mend(reset bool) {
	for conn := range w.conns.Range {
		if reset {
			_ = conn.(net.Conn).Close()
		}
	}
	w.whole.Unlock()
}
