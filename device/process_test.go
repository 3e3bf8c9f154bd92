//go:build linux

package device_test

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pawpaw-fa/pawpaw/device"
	"github.com/pawpaw-fa/pawpaw/internal/server/serve"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
)

// An order tells a second process which device to open, and what to do with it.
type order struct {
	Job, Dir string
	Key      []byte
	Server   device.Server
	Now      time.Time
	// Defaults leaves the guardrails and the schedule unset.
	Defaults bool
}

const orderVariable = "PAWPAW_TEST_DEVICE"

var jobs = map[string]func(context.Context, *device.Device) error{
	"append":    appendPairs,
	"answer":    answerInTurn,
	"full disk": fillTheDisk,
	"launch":    launch,
}

func TestMain(m *testing.M) {
	var o order
	if json.Unmarshal([]byte(os.Getenv(orderVariable)), &o) != nil {
		keepFilesInMemory()
		os.Exit(m.Run())
	}
	ctx, cancel := context.WithTimeout(context.Background(), 2*time.Minute)
	defer cancel()
	// Each query gets all of SQLTime, so that on a loaded machine too SQL that hogs memory
	// is killed before its time is up. A round of one is still sent within two minutes.
	config := device.Config{
		Dir: o.Dir, Key: o.Key, Schema: tables, Server: o.Server, Now: func() time.Time { return o.Now },
		Guardrails: device.Guardrails{SQLTime: 55 * time.Second, SQLMemory: 1 << 30, Models: []device.Model{device.CentralDP, device.NoDP}},
		Schedule:   device.Schedule{RunLimit: 4 * time.Minute, CPUPerDay: time.Hour, BatchSize: map[string]int{"answer": 1}[o.Job]},
	}
	if o.Defaults {
		config.Guardrails, config.Schedule = device.Guardrails{Models: config.Guardrails.Models}, device.Schedule{}
	}
	d, err := device.Open(ctx, config)
	if err == nil {
		err = errors.Join(jobs[o.Job](ctx, d), d.Close())
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

// keepFilesInMemory spares the tests from waiting for the disk, which is most of their time. None of them cuts the power.
func keepFilesInMemory() {
	const dir, room = "/dev/shm", 1 << 30
	var fs unix.Statfs_t
	if flag.Parse(); flag.Lookup("test.bench").Value.String() == "" && unix.Access(dir, unix.W_OK) == nil && unix.Statfs(dir, &fs) == nil && fs.Bavail*uint64(fs.Bsize) > room {
		_ = os.Setenv("TMPDIR", dir) // otherwise they are only slower
	}
}

type process struct {
	*exec.Cmd
	out    *bufio.Reader
	stderr strings.Builder
}

func start(t testing.TB, job string, c device.Config) *process {
	p := &process{Cmd: exec.CommandContext(t.Context(), pawtest.Must(os.Executable()))}
	p.Env = append(os.Environ(), "GORACE=atexit_sleep_ms=0", orderVariable+"="+string(pawtest.Must(json.Marshal(order{job, c.Dir, c.Key, c.Server, c.Now(), c.Guardrails.SQLTime == 0}))))
	p.out, p.Stderr = bufio.NewReader(pawtest.Must(p.StdoutPipe())), &p.stderr
	pawtest.OK(t, p.Start())
	return p
}

// finish returns the rest of the output. The SDK must have written nothing to standard error.
func (p *process) finish(t testing.TB) string {
	t.Helper()
	out, _ := io.ReadAll(p.out)
	if err := p.Wait(); p.stderr.Len() > 0 || err != nil && p.ProcessState.Exited() {
		t.Fatalf("the process ended with %v: %s", err, &p.stderr)
	}
	return string(out)
}

// appendPairs adds pairs of rows that sum to zero, and prints a line after each. It stops
// after 2 MB, so that six of them stay under the store's size cap however late they are killed.
func appendPairs(ctx context.Context, d *device.Device) error {
	for range 400 {
		if err := d.Append(ctx, "visits", device.Row{"seconds": device.Int(1), "city": device.Text(strings.Repeat("x", 5000))}, device.Row{"seconds": device.Int(-1)}); err != nil {
			return err
		}
		fmt.Println()
		time.Sleep(50 * time.Microsecond)
	}
	<-ctx.Done()
	return nil
}

func TestTwoProcessesAppendAndAreKilled(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	config, stored := w.config(), 0
	for round := range 3 {
		// The first two also race to create the store.
		for _, p := range []*process{start(t, "append", config), start(t, "append", config)} {
			for range 10 + 7*round {
				if _, err := p.out.ReadByte(); err == nil {
					stored++
				}
			}
			pawtest.OK(t, p.Process.Kill())
			stored += len(p.finish(t))
		}
	}
	// Each of the six may have been killed between storing a pair and saying so.
	w.Ask("q", fmt.Sprintf("SELECT sum(seconds) = 0 AND count(*)/2 - %d BETWEEN 0 AND 6 AS n FROM visits", stored), exact)
	open(t, config).checkIn("q answered")
	w.WantSum("q", 1, 1)
}

func answerInTurn(ctx context.Context, d *device.Device) error {
	fmt.Println()
	_, err := d.CheckIn(ctx)
	return err
}

func TestKillsDuringACheckInLoseNothingAndRepeatNothing(t *testing.T) {
	t.Parallel()
	// A kill between issuing tokens and storing them wastes some of the quota.
	w := newWorld(t, func(o *serve.Options) { o.Issuer.Quota = 1000 })
	const queries = 12
	for i := range queries {
		w.Ask(fmt.Sprint("q", i), sumSeconds, "centralDP: {epsilon: 0.5}")
	}
	config := w.config()
	for i := range 12 {
		p := start(t, "answer", config)
		_, _ = p.out.ReadByte() // finish reports a process that has failed
		time.Sleep(time.Duration(i*i) * 500 * time.Microsecond)
		pawtest.OK(t, p.Process.Kill())
		p.finish(t)
	}
	start(t, "answer", config).finish(t)
	open(t, config).wantEpsilonLeft(10 - queries*0.5)
	for i := range queries {
		if n := w.Status(fmt.Sprint("q", i)).GetRuns()[0].GetReports(); n != 1 {
			t.Errorf("query %d has %d reports", i, n)
		}
	}
}

// fillTheDisk works under a limit on the size of files, lifts it, and prints how many rows it stored.
func fillTheDisk(ctx context.Context, d *device.Device) error {
	var usual syscall.Rlimit
	if err := syscall.Getrlimit(syscall.RLIMIT_FSIZE, &usual); err != nil {
		return err
	}
	limit := func(n uint64) error {
		return syscall.Setrlimit(syscall.RLIMIT_FSIZE, &syscall.Rlimit{Cur: n, Max: usual.Max})
	}
	row := device.Row{"seconds": device.Int(1), "city": device.Text(strings.Repeat("x", 5000))}
	stored, err := -1, limit(100<<10)
	for ; err == nil; stored++ {
		err = d.Append(ctx, "visits", row)
	}
	if !errors.Is(err, device.ErrNoSpace) {
		return fmt.Errorf("appending: %w", err)
	}
	if err := limit(1000); err != nil {
		return err
	}
	if _, err := d.CheckIn(ctx); !errors.Is(err, device.ErrNoSpace) {
		return fmt.Errorf("checking in: %w", err)
	}
	if o, err := d.RunIfDue(ctx); !errors.Is(err, device.ErrNoSpace) || !o.Next.After(pawtest.NewClock().Now()) {
		return fmt.Errorf("a run that is due is to be tried again at %s, after: %w", o.Next, err)
	}
	fmt.Print(stored + 1)
	return errors.Join(limit(usual.Cur), d.Append(ctx, "visits", row))
}

func TestAFullDisk(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	w.Ask("q", sumSeconds, exact)
	config := w.config()
	// The schedule starts a day before, so that a run is due.
	w.clock.Advance(-day)
	p := open(t, config)
	pawtest.Must(p.RunIfDue(t.Context()))
	pawtest.OK(t, p.Close())
	w.clock.Advance(day)
	var stored float64
	pawtest.Must(fmt.Sscan(start(t, "full disk", config).finish(t), &stored))
	w.WantOnlyLists()
	open(t, config).checkIn("q answered")
	w.WantSum("q", 1, stored)
}
