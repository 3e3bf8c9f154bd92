package faults

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
)

var (
	devices  = flag.Int("devices", 3000, "how many devices report")
	faults   = flag.Int("faults", 6, "how many faults to inject; about 56 give the cluster each action on each kind of part")
	waveSize = flag.Int("wave", 12, "how many of the cluster's faults come in one wave")
	seed     = flag.Uint64("seed", 1, "chooses the faults")
	lease    = flag.Duration("lease", time.Second, "the cluster's --lease")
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
	pid  atomic.Int64
	// exited is closed once err is set.
	exited chan struct{}
	err    error
}

func spawn(t *testing.T, name string, args ...string) *process {
	p := &process{args: args}
	p.launch(t, name)
	return p
}

func (p *process) launch(t *testing.T, name string) {
	p.t, p.log = t, filepath.Join(t.TempDir(), name)
	p.start()
	t.Cleanup(func() {
		if p.kill(); t.Failed() {
			text := p.output()
			t.Logf("the log of %s ends:\n%s", name, text[max(0, len(text)-3000):])
		}
	})
}

func (p *process) start() {
	log := pawtest.Must(os.OpenFile(p.log, os.O_CREATE|os.O_APPEND|os.O_WRONLY, 0o600))
	p.cmd, p.exited = exec.CommandContext(context.Background(), filepath.Join(bin, p.args[0]), p.args[1:]...), make(chan struct{})
	// Through a pipe, so that a limit on the process's files does not stop its log.
	p.cmd.Stderr = struct{ io.Writer }{log}
	p.cmd.Stdout, p.cmd.SysProcAttr = p.cmd.Stderr, &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	pawtest.OK(p.t, p.cmd.Start())
	p.pid.Store(int64(p.cmd.Process.Pid))
	go func() {
		p.err = errors.Join(p.cmd.Wait(), log.Close())
		close(p.exited)
	}()
}

func (p *process) signal(s syscall.Signal) { _ = p.cmd.Process.Signal(s) } // it may have exited

func (p *process) running() bool {
	select {
	case <-p.exited:
		return false
	default:
		return true
	}
}

func (p *process) kill() {
	p.signal(syscall.SIGKILL)
	<-p.exited
}

func (p *process) output() string { return string(pawtest.Must(os.ReadFile(p.log))) }
