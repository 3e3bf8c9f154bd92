package faults

import (
	"net/http"
	"strings"
	"syscall"
	"testing"

	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest/pgtest"
)

func TestANodeWaitsForItsDatabase(t *testing.T) {
	pawtest.Slow(t)
	t.Parallel()
	postgres := pgtest.Start(t)
	postgres.Signal(syscall.SIGKILL)
	waiting := func(name string) (p *process, address string) {
		address, metrics := pawtest.FreeAddress(), pawtest.FreeAddress()
		p = spawn(t, name, "pawpaw", "serve", "--roles", "coordinator", "--database", pgtest.URL(postgres.Address), "--listen", address, "--metrics-listen", metrics)
		pawtest.Eventually(t, "the log says why it waits", func() bool { return strings.Contains(p.output(), "check that PostgreSQL is running") })
		for _, at := range []string{address, metrics} {
			for path, want := range map[string]int{"/healthz": http.StatusOK, "/readyz": http.StatusServiceUnavailable} {
				res, err := http.DefaultClient.Do(pawtest.Must(http.NewRequestWithContext(t.Context(), http.MethodGet, "http://"+at+path, nil)))
				pawtest.OK(t, err)
				if pawtest.OK(t, res.Body.Close()); res.StatusCode != want {
					t.Errorf("%s answered %d", path, res.StatusCode)
				}
			}
		}
		return p, address
	}
	stopped, _ := waiting("stopped")
	stopped.signal(syscall.SIGTERM)
	<-stopped.exited
	pawtest.OK(t, stopped.err)

	_, address := waiting("patient")
	postgres.Restart()
	pawtest.Eventually(t, "the node is ready", func() bool { return isReady(t.Context(), http.DefaultClient, address) })

	// Waiting would not mend this.
	wrong := spawn(t, "wrong", "pawpaw", "serve", "--roles", "coordinator", "--listen", pawtest.FreeAddress(),
		"--database", strings.Replace(pgtest.URL(postgres.Address), "/postgres?", "/other?", 1))
	if <-wrong.exited; wrong.err == nil || !strings.Contains(wrong.output(), "CREATE DATABASE") {
		t.Errorf("got %v: %s", wrong.err, wrong.output())
	}
}
