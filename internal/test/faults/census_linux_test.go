package faults

import (
	"context"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/pawpaw-fa/pawpaw/analyst"
	"github.com/pawpaw-fa/pawpaw/internal/server/serve"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
)

// keyPrefix starts each device's key. No log may hold it.
const keyPrefix = "device-key-"

// A census is a query that every device answers with its own key, and the fleet that does so.
type census struct {
	t        *testing.T
	balancer *balancer
	client   *analyst.Client
	fleet    *process
	devices  int
	// meanwhile, if set, runs again and again during a wait.
	meanwhile func()
}

func startCensus(t *testing.T, b *balancer, dir string, devices int) *census {
	for _, name := range []string{serve.AnalystFile, serve.DeviceFile} {
		pawtest.Eventually(t, name+" is written", func() bool { _, err := os.Stat(filepath.Join(dir, name)); return err == nil })
	}
	c := &census{t: t, balancer: b, devices: devices, client: pawtest.Must(analyst.New(pawtest.Must(analyst.LoadConfig(filepath.Join(dir, serve.AnalystFile)))))}
	pawtest.Eventually(t, "the schema is applied", func() bool {
		_, err := c.client.ApplySchema(t.Context(), "schema.sql", []byte("CREATE TABLE t (id TEXT);"))
		return err == nil
	})
	// Releases fall among the faults too.
	c.offer("census", fmt.Sprintf("schedule: {shards: %d, releases: 40, releaseEvery: %ds}", b.shards, 2+*faults/40))

	data := []byte("id\n")
	for d := range devices {
		data = fmt.Appendf(data, "%s%d\n", keyPrefix, d)
	}
	file := filepath.Join(t.TempDir(), "t.csv")
	pawtest.OK(t, os.WriteFile(file, data, 0o600))
	c.fleet = spawn(t, "fleet", "pawpaw", "fleet", "--config", filepath.Join(dir, serve.DeviceFile), "--data", "t="+file, "--device-col", "id", "--wait", "10m")
	return c
}

// await ends the test unless a condition comes about. The fleet must not fail meanwhile.
func (c *census) await(holds func() bool, what func() string) {
	c.t.Helper()
	if !pawtest.Soon(func() bool {
		if c.fleet != nil && !c.fleet.running() && c.fleet.err != nil {
			c.t.Fatalf("the fleet failed: %v", c.fleet.err)
		}
		if c.meanwhile != nil {
			c.meanwhile()
		}
		return holds()
	}) {
		c.t.Fatalf("gave up waiting until %s", what())
	}
}

// insist repeats a call until the query that it returns is as wanted.
func (c *census) insist(what string, call func(context.Context) (*analystv1.Query, error), wanted func(*analystv1.Query) bool) {
	c.t.Helper()
	var q *analystv1.Query
	var err error
	c.await(func() bool {
		ctx, cancel := context.WithTimeout(c.t.Context(), 10*time.Second)
		defer cancel()
		if q, err = call(ctx); err != nil {
			time.Sleep(50 * time.Millisecond)
		}
		return err == nil && wanted(q)
	}, func() string { return fmt.Sprintf("%s: %v, %v", what, q, err) })
}

func (c *census) submit(ctx context.Context, name, more string) (*analystv1.Query, error) {
	return c.client.Submit(ctx, name+".yaml", []byte("query: {onDeviceQuery: SELECT id FROM t, dimensionCols: id, maxKeyBytes: 24}\nprivacy: {noDP: {}}\n"+more))
}

// offer returns once a query has keys, which takes a coordinator, an aggregator, its enclave and the keepers.
func (c *census) offer(name, more string) {
	c.t.Helper()
	c.insist(name+" is offered", func(ctx context.Context) (*analystv1.Query, error) {
		if q, err := c.client.Status(ctx, name); err == nil {
			return q, nil
		}
		return c.submit(ctx, name, more)
	}, func(q *analystv1.Query) bool { return q.GetPlatform() != "" })
}

// approach lets the fleet on toward fault i of n, and returns in the midst of its uploads.
func (c *census) approach(i, n int) {
	share := c.devices / (n + 2)
	done, _ := c.balancer.progress()
	midst := max(done+10, i*share+share/2)
	c.balancer.allow(max(midst+20, (i+1)*share))
	pawtest.Eventually(c.t, "uploads flow", func() bool { done, _ := c.balancer.progress(); return done >= min(midst, c.devices) })
}

// awaitUploads returns once every shard has taken an upload since a time.
func (c *census) awaitUploads(since time.Time) {
	c.t.Helper()
	c.await(func() bool {
		done, held := c.balancer.progress()
		if held {
			c.balancer.allow(done + 16)
		}
		return c.balancer.recovered(since) || done == c.devices
	}, func() string { return "every shard takes uploads again" })
}

func (c *census) finishFleet() {
	c.balancer.allow(math.MaxInt)
	if <-c.fleet.exited; c.fleet.err != nil {
		c.t.Fatalf("the fleet failed: %v", c.fleet.err)
	}
}

// check closes the query, and reads every release. It returns how many rows they have in all.
func (c *census) check(logs ...*process) (rows int) {
	c.insist("the census is closed", func(ctx context.Context) (*analystv1.Query, error) { return c.client.Close(ctx, "census") },
		func(q *analystv1.Query) bool { return q.GetState() == analystv1.State_STATE_CLOSED })
	run := patiently(c, func(ctx context.Context) (*analystv1.Query, error) { return c.client.Status(ctx, "census") }).GetRuns()[0]
	var keys int
	for number := uint32(1); number <= run.GetReleasesMade(); number++ {
		r := patiently(c, func(ctx context.Context) (*analystv1.Result, error) {
			return c.client.Result(ctx, "census", analyst.ResultOptions{Release: number})
		})
		if rows += len(r.GetRows()); len(r.GetRows()) < keys {
			c.t.Errorf("release %d has %d keys, and the one before had %d", number, len(r.GetRows()), keys)
		}
		if keys = len(r.GetRows()); uint64(keys) != r.GetReleases()[0].GetReports() {
			c.t.Errorf("release %d has %d keys from %d reports", number, keys, r.GetReleases()[0].GetReports())
		}
		if i := slices.IndexFunc(r.GetRows(), func(row *analystv1.Row) bool { return row.GetEstimates()[0].GetValue() != 1 }); i >= 0 {
			c.t.Errorf("release %d has %v", number, r.GetRows()[i])
		}
	}
	if keys != c.devices || run.GetReports() != uint64(c.devices) {
		c.t.Errorf("%d devices gave %d keys and %d reports", c.devices, keys, run.GetReports())
	}
	for _, p := range logs {
		if text := p.output(); strings.Contains(text, keyPrefix) || strings.Contains(text, "panic") {
			c.t.Errorf("%s holds a key or a panic", p.log)
		}
	}
	c.balancer.locked(func() {
		c.t.Logf("%d keys, each counted once, in the last of %d releases; %d acknowledgements dropped", keys, run.GetReleasesMade(), c.balancer.dropped)
	})
	return rows
}

// patiently repeats a read, since on a loaded machine a forwarder can fail its check with no fault.
func patiently[T any](c *census, read func(context.Context) (T, error)) (v T) {
	c.t.Helper()
	var err error
	c.await(func() bool { v, err = read(c.t.Context()); return err == nil }, func() string { return fmt.Sprint("the server answers: ", err) })
	return v
}
