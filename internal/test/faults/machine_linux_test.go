package faults

import (
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pawpaw-fa/pawpaw/internal/server/serve"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
)

func startMachine(t *testing.T, devices int) (c *census, server *process, dir string) {
	dir, address := t.TempDir(), pawtest.FreeAddress()
	b := newBalancer(t, 1, address)
	server = spawn(t, "serve", "pawpaw", "serve", "--dir", dir, "--listen", address, "--public-url", b.url, "--snapshot-after", "16KiB")
	return startCensus(t, b, dir, devices), server, dir
}

func TestOneMachineKilledAgainAndAgain(t *testing.T) {
	t.Parallel()
	c, server, _ := startMachine(t, *devices)
	rng, kills := rand.New(rand.NewPCG(*seed, 2)), max(*faults, 10)
	var times []time.Duration
	for i := range kills {
		c.approach(i, kills)
		server.kill()
		if rng.IntN(3) == 0 {
			// Once more, somewhere in its recovery.
			server.start()
			time.Sleep(time.Duration(rng.IntN(150)) * time.Millisecond)
			server.kill()
		}
		killed := time.Now()
		server.start()
		c.awaitUploads(killed)
		times = append(times, time.Since(killed))
	}
	c.finishFleet()
	// And during the last release.
	for range 5 {
		pawtest.Eventually(t, "the server answers", func() bool { _, err := c.client.Tables(t.Context()); return err == nil })
		go func() { _, _ = c.client.Close(t.Context(), "census") }() // the kill may cut it short
		time.Sleep(time.Duration(rng.IntN(10+*devices/100)) * time.Millisecond)
		server.kill()
		server.start()
	}
	c.check(server)
	slices.Sort(times)
	t.Logf("%d kills under load; time to recover: median %.1fs, longest %.1fs", kills, times[kills/2].Seconds(), times[kills-1].Seconds())

	server.signal(syscall.SIGTERM)
	<-server.exited
	pawtest.OK(t, server.err)
}

// A limit on the size of the server's files makes its writes fail as a full disk does.
func TestAFullDiskGivesNoFalseAcknowledgement(t *testing.T) {
	t.Parallel()
	c, server, dir := startMachine(t, 1000)
	limit := func(bytes uint64) {
		pawtest.OK(t, unix.Prlimit(server.cmd.Process.Pid, unix.RLIMIT_FSIZE, &unix.Rlimit{Cur: bytes, Max: unix.RLIM_INFINITY}, nil))
	}
	for i := range 2 {
		c.approach(i, 2)
		log, before := pawtest.Must(os.Stat(filepath.Join(dir, serve.DatabaseFile+"-wal"))), len(server.output())
		limit(uint64(min(log.Size(), 64<<10)))
		c.balancer.allow(c.devices * (i + 1) / 3)
		pawtest.Eventually(t, "the log names the cause", func() bool { return strings.Contains(server.output()[before:], "disk") })
		if _, err := c.client.Status(t.Context(), "census"); err != nil {
			t.Errorf("the status cannot be read: %v", err)
		}
		// First room is made under the running server. Then it dies with the disk still full.
		if i == 0 {
			limit(unix.RLIM_INFINITY)
		} else {
			server.kill()
			server.start()
		}
		c.awaitUploads(time.Now())
	}
	c.finishFleet()
	c.check(server)
}
