package faults

import (
	"context"
	"fmt"
	"maps"
	"math/rand/v2"
	"net/http"
	"path/filepath"
	"regexp"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest/pgtest"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
)

var (
	kinds   = []string{"forwarder", "aggregator", "enclave", "coordinator", "keeper", "postgres"}
	actions = []string{"killed", "paused", "cut off"}
)

// A part is a process, and the wires that cut it off.
type part struct {
	*process
	wires []*wire
	// health is where it answers /readyz, if it does.
	health string
}

type cluster struct {
	*census
	rng      *rand.Rand
	postgres *pgtest.Instance
	parts    map[string][]*part
	// databaseWires are every node's.
	databaseWires []*wire
}

func startCluster(t *testing.T) *cluster {
	const replicas = 3
	c := &cluster{rng: rand.New(rand.NewPCG(*seed, 3)), postgres: pgtest.Start(t), parts: map[string][]*part{}}
	dir, key := t.TempDir(), filepath.Join(t.TempDir(), "platform.key")
	add := func(kind, health string, wires []*wire, args ...string) {
		c.parts[kind] = append(c.parts[kind], &part{spawn(t, fmt.Sprint(kind, len(c.parts[kind])), args...), wires, health})
	}
	node := func(role, listen string, wires []*wire, args ...string) {
		database := newWire(t, c.postgres.Address)
		c.databaseWires = append(c.databaseWires, database)
		add(role, listen, append(wires, database), append([]string{
			"pawpaw", "serve", "--roles", role, "--listen", listen, "--database", pgtest.URL(database.address), "--lease", lease.String(),
		}, args...)...)
	}
	wires := func(n int) (all []*wire) {
		for range n {
			all = append(all, newWire(t, pawtest.FreeAddress()))
		}
		return all
	}

	keepers := wires(replicas)
	addresses := keepers[0].address + "," + keepers[1].address + "," + keepers[2].address
	for _, w := range keepers {
		health := pawtest.FreeAddress()
		add("keeper", health, []*wire{w}, "pawpaw-enclave", "--role", "keeper", "--platform-key", key, "--keepers", addresses, "--listen", w.target, "--health", health)
	}
	for range replicas {
		w := wires(2)
		add("enclave", "", w[:1], "pawpaw-enclave", "--platform-key", key, "--keepers", addresses, "--listen", w[0].target)
		node("aggregator", pawtest.FreeAddress(), w[1:], "--enclave", w[0].address, "--cluster-listen", w[1].target, "--cluster-address", w[1].address,
			"--snapshot-after", fmt.Sprint(max(8<<10, *devices*2)))
	}
	fronts := wires(2)
	b := newBalancer(t, replicas, fronts[0].address, fronts[1].address)
	node("forwarder", fronts[0].target, fronts[:1:1], "--dir", dir, "--public-url", b.url)
	node("forwarder", fronts[1].target, fronts[1:])
	node("coordinator", pawtest.FreeAddress(), nil)
	node("coordinator", pawtest.FreeAddress(), nil)
	c.census = &census{t: t}
	c.awaitWhole()
	c.census = startCensus(t, b, dir, *devices)
	return c
}

func (c *cluster) awaitWhole() {
	for kind, parts := range c.parts {
		for _, p := range parts {
			pawtest.Eventually(c.t, "each "+kind+" is ready", func() bool { return p.health == "" || isReady(c.t.Context(), http.DefaultClient, p.health) })
		}
	}
}

var nodeID = regexp.MustCompile(`node=(\S+)`)

// victim returns a part whose loss hurts: a leader, or the holder of a shard.
func (c *cluster) victim(kind string) (chosen *part) {
	pawtest.Eventually(c.t, "some "+kind+" is busy", func() bool {
		system, _ := c.client.System(c.t.Context()) // empty on a failure
		i := c.rng.IntN(len(c.parts[kind]))
		chosen = c.parts[kind][i]
		node := chosen
		switch kind {
		case "forwarder":
			return true
		case "keeper":
			return slices.ContainsFunc(system.GetKeepers(), func(k *analystv1.Keeper) bool {
				return k.GetState() == "leader" && k.GetAddress() == chosen.wires[0].address
			})
		case "enclave":
			node = c.parts["aggregator"][i]
		}
		ids := nodeID.FindAllStringSubmatch(node.output(), -1)
		return slices.ContainsFunc(system.GetNodes(), func(n *analystv1.Node) bool {
			return n.GetName() == ids[len(ids)-1][1] && (n.GetLeading() || n.GetShards() > 0)
		})
	})
	return chosen
}

// inflict returns the function that undoes the fault.
func (c *cluster) inflict(p *part, action string) (undo func()) {
	switch {
	case action == "cut off":
		reset := c.rng.IntN(2) == 0
		for _, w := range p.wires {
			w.cut()
		}
		return func() {
			for _, w := range p.wires {
				w.mend(reset)
			}
		}
	case p.process == nil && action == "killed":
		c.postgres.Signal(syscall.SIGKILL)
		return c.postgres.Restart
	case p.process == nil:
		c.postgres.Signal(syscall.SIGSTOP)
		return func() { c.postgres.Signal(syscall.SIGCONT) }
	case action == "killed":
		p.kill()
		return p.start
	}
	p.signal(syscall.SIGSTOP)
	return func() { p.signal(syscall.SIGCONT) }
}

// survive returns the time from a fault until every shard has taken an upload
// and a new query has been given keys. The part stays down until then, except
// PostgreSQL, which has no stand-in: its time runs from when it is let back.
func (c *cluster) survive(i int, kind, action string) time.Duration {
	p := &part{wires: c.databaseWires}
	if kind != "postgres" {
		p = c.victim(kind)
	}
	c.approach(i, *faults)
	undo := c.inflict(p, action)
	if kind == "postgres" {
		time.Sleep(time.Duration(c.rng.Float64() * 2 * float64(*lease)))
	}
	started := time.Now()
	if kind == "postgres" {
		undo()
		undo = func() {}
	}
	name := fmt.Sprint("probe", i)
	c.offer(name, "eligibility: {id: nobody}")
	c.awaitUploads(started)
	took := time.Since(started)

	// A paused node now wakes, with its old leases and sessions, among the uploads that follow.
	undo()
	c.insist(name+" is cancelled", func(ctx context.Context) (*analystv1.Query, error) { return c.client.Cancel(ctx, name) },
		func(q *analystv1.Query) bool { return q.GetState() == analystv1.State_STATE_CANCELLED })
	c.awaitWhole()
	return took
}

func TestAClusterUnderFaults(t *testing.T) {
	pawtest.Slow(t)
	t.Parallel()
	c := startCluster(t)
	times, all := map[string][]time.Duration{}, []time.Duration{}
	var order []int
	for i := range *faults {
		// Each round has every kind once, and three rounds have every action on every kind.
		round, place := i/len(kinds), i%len(kinds)
		if place == 0 {
			order = c.rng.Perm(len(kinds))
		}
		kind, action := kinds[order[place]], actions[(order[place]+round+int(*seed%3))%len(actions)]
		took := c.survive(i, kind, action)
		t.Logf("%s %s: %.1fs", kind, action, took.Seconds())
		times[kind], all = append(times[kind], took), append(all, took)
	}
	c.finishFleet()
	var logs []*process
	for _, p := range slices.Concat(slices.Collect(maps.Values(c.parts))...) {
		logs = append(logs, p.process)
	}
	c.check(logs...)
	times["all"] = all
	for _, kind := range append(kinds, "all") {
		if sorted := slices.Sorted(slices.Values(times[kind])); len(sorted) > 0 {
			t.Logf("%s: %d faults; time to recover: median %.1fs, longest %.1fs", kind, len(sorted), sorted[len(sorted)/2].Seconds(), sorted[len(sorted)-1].Seconds())
		}
	}
}
