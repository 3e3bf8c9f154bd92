package pgtest

import (
	"context"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
)

// Instance is a server of a test's own, which the test may kill.
type Instance struct {
	Address string

	t        testing.TB
	bin, dir string
	user     *syscall.Credential
	cmd      *exec.Cmd
	exited   chan struct{}
}

func startOwn(t testing.TB) string { return URL(Start(t).Address) }

// URL returns the URL of an instance that is reached at an address.
func URL(address string) string { return "postgres://pawpaw@" + address + "/postgres?sslmode=disable" }

// Programs returns the directory of the server's programs.
func Programs(t testing.TB) string {
	found, _ := filepath.Glob("/usr/lib/postgresql/*/bin/initdb") // the pattern is well formed
	if onPath, err := exec.LookPath("initdb"); err == nil {
		found = append(found, pawtest.Must(filepath.EvalSymlinks(onPath))) // the others are beside it
	}
	if len(found) == 0 {
		pawtest.Missing(t, "PostgreSQL's server programs")
	}
	return filepath.Dir(found[len(found)-1])
}

// Start makes and starts a server.
func Start(t testing.TB) *Instance {
	return start(t, "initdb", "--no-sync", "--auth=trust", "--username=pawpaw", "--encoding=UTF8", "--locale=C")
}

// Standby makes and starts a hot standby that follows the server.
func (p *Instance) Standby() *Instance {
	return start(p.t, "pg_basebackup", "--no-sync", "--checkpoint=fast", "--write-recovery-conf", "--dbname="+URL(p.Address))
}

// start starts a server on the files that a program makes.
func start(t testing.TB, program string, args ...string) *Instance {
	p := &Instance{Address: pawtest.FreeAddress(), t: t, bin: Programs(t)}
	p.dir, p.user = unprivileged(t)
	if out, err := p.command(program, args...).CombinedOutput(); err != nil {
		t.Fatalf("%s: %v\n%s", program, err, out)
	}
	p.Restart()
	t.Cleanup(func() {
		p.Signal(syscall.SIGCONT)
		_ = p.cmd.Process.Signal(syscall.SIGQUIT) // it may be dead already
		<-p.exited
	})
	return p
}

// unprivileged returns a directory and its owner, for a program that refuses to run as root.
func unprivileged(t testing.TB) (string, *syscall.Credential) {
	// Not t.TempDir, whose parent only this user may enter.
	dir := pawtest.Must(os.MkdirTemp("", "pawpaw-pg-")) //nolint:usetesting // see above
	t.Cleanup(func() { pawtest.OK(t, os.RemoveAll(dir)) })
	if os.Geteuid() != 0 {
		return dir, nil
	}
	const nobody = 65534
	pawtest.OK(t, os.Chown(dir, nobody, nobody))
	return dir, &syscall.Credential{Uid: nobody, Gid: nobody}
}

func (p *Instance) command(name string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(context.Background(), filepath.Join(p.bin, name), append([]string{"-D", p.dir}, args...)...)
	cmd.Dir, cmd.SysProcAttr = p.dir, &syscall.SysProcAttr{Credential: p.user, Pdeathsig: syscall.SIGQUIT}
	return cmd
}

// Restart starts the server if it is not running, and returns once it answers.
// It never waits for the disk (-F): only processes die in a test, so nothing that was written is lost.
func (p *Instance) Restart() {
	host, port, _ := net.SplitHostPort(p.Address)
	pawtest.Eventually(p.t, "PostgreSQL answers", func() bool {
		// After a kill, it refuses to start until the last of the old processes has gone.
		if !p.running() {
			cmd, exited := p.command("postgres", "-h", host, "-p", port, "-k", "", "-N", "200", "-F", "-c", "dynamic_shared_memory_type=mmap"), make(chan struct{})
			pawtest.OK(p.t, cmd.Start())
			go func() { _ = cmd.Wait(); close(exited) }() // it ends by a signal
			p.cmd, p.exited = cmd, exited
		}
		time.Sleep(50 * time.Millisecond)
		conn, err := pgx.Connect(p.t.Context(), URL(p.Address))
		return err == nil && conn.Close(p.t.Context()) == nil
	})
}

func (p *Instance) running() bool {
	select {
	case <-p.exited:
		return false
	default:
		return p.cmd != nil
	}
}

// Signal signals the server and each of its children.
func (p *Instance) Signal(signal syscall.Signal) {
	if !p.running() {
		return
	}
	// While it is stopped it neither starts nor reaps a child, so the ids stay its own.
	pid := p.cmd.Process.Pid
	_ = p.cmd.Process.Signal(syscall.SIGSTOP)
	stats, _ := filepath.Glob("/proc/[0-9]*/stat")
	for _, file := range stats {
		stat, _ := os.ReadFile(file) // a process may have gone
		after := strings.Fields(string(stat[strings.LastIndexByte(string(stat), ')')+1:]))
		if child, err := strconv.Atoi(filepath.Base(filepath.Dir(file))); err == nil && len(after) > 1 && after[1] == fmt.Sprint(pid) {
			_ = syscall.Kill(child, signal)
		}
	}
	if _ = p.cmd.Process.Signal(signal); signal == syscall.SIGKILL {
		<-p.exited
	}
}
