package orchestrator_test

import (
	"crypto/tls"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/enclave"
	"github.com/pawpaw-fa/pawpaw/internal/enclave/keeper"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/attest/simulated"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator"
	"github.com/pawpaw-fa/pawpaw/internal/server/serve"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest/pgtest"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest/servertest"
	devicev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/device/v1"
)

func TestAClusterSpreadsShardsAndRestartsOneNodeAtATime(t *testing.T) {
	t.Parallel()
	database, platform, k := pgtest.Empty(t, pgtest.Server(t)), pawtest.Must(simulated.New()), keeper.NewLocal(keeper.Memory{})
	w := start(t, serve.Options{Database: database, Roles: []string{orchestrator.Forwarder}, Tuning: often})
	node := func(role, socket, clusterListen string) *servertest.Server {
		tuning := often
		if role == orchestrator.Coordinator {
			tuning.Lease = time.Second // it sets the pace of moves and of a take-over
		}
		return servertest.Start(t, "", serve.Options{Database: database, Roles: []string{role}, Enclave: socket, ClusterListen: clusterListen, Tuning: tuning, Now: w.clock.Now})
	}
	linkAddress := pawtest.FreeAddress()
	nodes := []*servertest.Server{
		node(orchestrator.Aggregator, newSocket(t, enclave.New(platform, k)).address, linkAddress),
		node(orchestrator.Coordinator, "", ""), node(orchestrator.Coordinator, "", ""),
	}
	pawtest.Eventually(t, "the forwarder has a trust policy to write", func() bool {
		_, err := os.Stat(filepath.Join(w.Options.Dir, serve.DeviceFile))
		return err == nil
	})
	w.Restart()
	task := w.open(counts + "schedule: {shards: 4}")
	first := w.report(task, "a")
	w.want(accepted, first)

	nodes = append(nodes, node(orchestrator.Aggregator, newSocket(t, enclave.New(platform, k)).address, ""))
	for _, n := range append(nodes, w.Server) {
		pawtest.Eventually(t, "each aggregator has two shards, and one coordinator leads", func() bool {
			var loads []uint32
			leaders := 0
			for _, n := range pawtest.Must(w.Client.System(t.Context())).GetNodes() {
				if loads = append(loads, n.GetShards()); n.GetLeading() {
					leaders++
				}
			}
			return slices.Max(loads) == 2 && leaders == 1
		})
		w.answer(task, "b", "b", "b", "b")
		n.Restart()
		w.want(duplicate, first)
	}
	w.wantCounts(w.Finish("query"), "a=1", "b=20")

	if status, _ := get(t, nodes[0].Analyst.Address+devicev1.DeviceServiceListRunsProcedure, ""); status != http.StatusNotFound {
		t.Errorf("an aggregator answered a device with %d", status)
	}
	stranger := &http.Client{Transport: &http.Transport{TLSClientConfig: &tls.Config{InsecureSkipVerify: true}}}
	if res, err := stranger.Do(pawtest.Must(http.NewRequestWithContext(t.Context(), http.MethodGet, "https://"+linkAddress, nil))); err == nil {
		t.Errorf("an aggregator answered a stranger: %v", res.Body.Close())
	}
	_, err := servertest.Try(t, serve.Options{Database: database, Dir: t.TempDir()})
	pawtest.WantError(t, err, "cannot share keys", "--keepers")
}

func TestOptionsThatCannotWorkAreRefused(t *testing.T) {
	const database = "postgres://127.0.0.1:1/none"
	for want, o := range map[string]serve.Options{
		"needs --dir":              {},
		"postgres:// URL":          {Database: "mysql://x"},
		"need a main database":     {Dir: t.TempDir(), JournalDatabases: []string{database}},
		"repeat the flag":          {Database: database, JournalDatabases: []string{"db1,db2"}},
		"count from 1":             {Database: database, JournalDatabases: []string{database}, LostJournalDatabase: 2},
		"need a database to share": {Dir: t.TempDir(), Roles: []string{"forwarder"}},
		`"forwarder"?`:             {Database: database, Roles: []string{"forwader"}},
		"needs an enclave":         {Database: database, Roles: []string{"aggregator"}},
		"only an aggregator":       {Database: database, Roles: []string{"coordinator"}, Enclave: "unix:x"},
		"--cluster-address":        {Database: database, Enclave: "unix:x", ClusterListen: ":7421"},
	} {
		_, err := servertest.Try(t, o)
		pawtest.WantError(t, err, want)
	}
}
