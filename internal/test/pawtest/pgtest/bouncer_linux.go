package pgtest

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
)

// Bouncer is a PgBouncer that lasts as long as the test.
type Bouncer struct {
	Address string

	t         testing.TB
	dir, mode string
	cmd       *exec.Cmd
}

// StartBouncer puts a pooler with a pool_mode before the server at an address.
func StartBouncer(t testing.TB, server, mode string) *Bouncer {
	dir, user := unprivileged(t)
	b := &Bouncer{Address: pawtest.FreeAddress(), t: t, dir: dir, mode: mode}
	pawtest.OK(t, os.WriteFile(filepath.Join(dir, "users"), []byte(`"pawpaw" ""`+"\n"), 0o644)) //nolint:gosec // another user reads it
	b.cmd = exec.CommandContext(t.Context(), pawtest.Daemon(t, "pgbouncer"), b.configure(server))
	b.cmd.Dir, b.cmd.SysProcAttr = dir, &syscall.SysProcAttr{Credential: user, Pdeathsig: syscall.SIGKILL}
	pawtest.OK(t, b.cmd.Start())
	t.Cleanup(func() { _ = b.cmd.Wait() }) // it is killed
	pawtest.Eventually(t, "PgBouncer answers", func() bool {
		conn, err := pgx.Connect(t.Context(), URL(b.Address))
		return err == nil && conn.Close(t.Context()) == nil
	})
	return b
}

// Point sends new work to another server, while the pooler's clients stay connected.
func (b *Bouncer) Point(server string) {
	b.configure(server)
	pawtest.OK(b.t, b.cmd.Process.Signal(syscall.SIGHUP))
}

// configure takes sessions in turn, so that a client which counts on keeping its own fails at once.
func (b *Bouncer) configure(server string) (file string) {
	host, port, _ := net.SplitHostPort(server)
	_, listen, _ := net.SplitHostPort(b.Address)
	file = filepath.Join(b.dir, "pgbouncer.ini")
	pawtest.OK(b.t, os.WriteFile(file, fmt.Appendf(nil, `[databases]
postgres = host=%s port=%s
[pgbouncer]
listen_addr = 127.0.0.1
listen_port = %s
unix_socket_dir =
auth_type = trust
auth_file = users
pool_mode = %s
default_pool_size = 50
server_round_robin = 1
server_login_retry = 1
`, host, port, listen, b.mode), 0o644)) //nolint:gosec // another user reads it
	return file
}
