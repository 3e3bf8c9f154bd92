package faults

import (
	"fmt"
	"net/http"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest/pgtest"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
)

const (
	forwarder   = "forwarder"
	aggregator  = "aggregator"
	enclave     = "enclave"
	coordinator = "coordinator"
	keeper      = "keeper"
	mainDB      = "main database"
	journalDB   = "journal database"
)

var kinds = []string{forwarder, aggregator, enclave, coordinator, keeper, mainDB, journalDB}

// A part is one of Pawpaw's processes, or a PostgreSQL.
type part struct {
	process
	postgres   *pgtest.Instance
	kind, name string
	// health is where it answers /readyz, if it does.
	health string
	// known is a part of what the system's status calls it, or its node.
	known string
}

type cluster struct {
	*census
	*network
	t     *testing.T
	parts map[string][]*part
}

func startCluster(t *testing.T) *cluster {
	c := &cluster{t: t, network: &network{t: t}, parts: map[string][]*part{}}
	for kind, n := range map[string]int{forwarder: 2, aggregator: 3, enclave: 3, coordinator: 2, keeper: 3, mainDB: 1, journalDB: 2} {
		for i := range n {
			c.parts[kind] = append(c.parts[kind], &part{kind: kind, name: fmt.Sprint(kind, " ", i+1)})
		}
	}
	databases := slices.Concat(c.parts[mainDB], c.parts[journalDB])
	for _, p := range databases {
		p.postgres = pgtest.Start(t)
	}
	node := func(p *part, args ...string) {
		p.health = pawtest.FreeAddress()
		p.known = "-" + strings.Split(p.health, ":")[1] + "-"
		p.args = append([]string{"pawpaw", "serve", "--roles", p.kind, "--listen", p.health, "--lease", lease.String()}, args...)
		for _, db := range databases {
			flag := map[string]string{mainDB: "--database", journalDB: "--journal-database"}[db.kind]
			p.args = append(p.args, flag, pgtest.URL(c.wire(db, db.postgres.Address, p)))
		}
	}

	var keepers []string
	for _, p := range c.parts[keeper] {
		listen := pawtest.FreeAddress()
		p.known, p.health = c.wire(p, listen, slices.Concat(c.parts[keeper], c.parts[enclave])...), pawtest.FreeAddress()
		p.args, keepers = []string{"pawpaw-enclave", "--role", "keeper", "--listen", listen, "--health", p.health}, append(keepers, p.known)
	}
	for i, p := range c.parts[aggregator] {
		own, socket, listen := c.parts[enclave][i], pawtest.FreeAddress(), pawtest.FreeAddress()
		node(p, "--enclave", c.wire(own, socket, p), "--cluster-listen", listen, "--cluster-address", c.wire(p, listen, c.parts[forwarder]...), "--snapshot-after", "8KiB")
		own.args, own.known = []string{"pawpaw-enclave", "--listen", socket}, p.known
	}
	dir, key := t.TempDir(), filepath.Join(t.TempDir(), "platform.key")
	for _, p := range slices.Concat(c.parts[keeper], c.parts[enclave]) {
		p.args = append(p.args, "--platform-key", key, "--keepers", strings.Join(keepers, ","))
	}
	for _, p := range slices.Concat(c.parts[forwarder], c.parts[coordinator]) {
		node(p)
	}
	first, second, outside := c.parts[forwarder][0], c.parts[forwarder][1], &part{name: "the balancer"}
	b := newBalancer(t, 4, c.wire(first, first.health, outside), c.wire(second, second.health, outside))
	first.args = append(first.args, "--dir", dir, "--public-url", b.url)

	for _, p := range c.processes() {
		p.launch(t, p.name)
	}
	c.awaitWhole()
	c.census = startCensus(t, b, dir, *devices)
	return c
}

func (c *cluster) processes() []*part {
	return slices.Concat(c.parts[keeper], c.parts[enclave], c.parts[aggregator], c.parts[forwarder], c.parts[coordinator])
}

// supervise starts an aggregator again that gave up on its enclave. Nothing else may end by itself.
func (c *cluster) supervise(but *part) {
	for _, p := range c.processes() {
		if p == but || p.running() {
			continue
		}
		if !strings.HasSuffix(p.output(), "start pawpaw-enclave first\n") {
			c.t.Fatalf("%s has ended: %v", p.name, p.err)
		}
		p.start()
	}
}

func (c *cluster) awaitWhole() {
	for _, p := range c.processes() {
		pawtest.Eventually(c.t, p.name+" is ready", func() bool {
			c.supervise(nil)
			return p.health == "" || isReady(c.t.Context(), http.DefaultClient, p.health)
		})
	}
}

// busy returns the parts whose loss hurts most: the leaders, and the holders of shards.
func (c *cluster) busy() (parts []*part) {
	system, _ := c.client.System(c.t.Context()) // empty on a failure
	for _, p := range c.processes() {
		leads := slices.ContainsFunc(system.GetKeepers(), func(k *analystv1.Keeper) bool { return k.GetAddress() == p.known && k.GetState() == "leader" })
		if leads || slices.ContainsFunc(system.GetNodes(), func(n *analystv1.Node) bool {
			return strings.Contains(n.GetName(), p.known) && (n.GetLeading() || n.GetShards() > 0)
		}) {
			parts = append(parts, p)
		}
	}
	return parts
}
