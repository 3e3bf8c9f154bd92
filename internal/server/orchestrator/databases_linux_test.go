package orchestrator_test

import (
	"net/http"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/pawpaw-fa/pawpaw/internal/enclave"
	"github.com/pawpaw-fa/pawpaw/internal/enclave/keeper"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/attest/simulated"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/report"
	"github.com/pawpaw-fa/pawpaw/internal/server/serve"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest/pgtest"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
	devicev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/device/v1"
)

func TestAJournalDatabaseThatIsDownHoldsUpOnlyItsOwnShards(t *testing.T) {
	pawtest.Slow(t)
	t.Parallel()
	server, second := pgtest.Server(t), pgtest.Start(t)
	socket := newSocket(t, enclave.New(pawtest.Must(simulated.New()), keeper.NewLocal(keeper.Memory{})))
	w := start(t, serve.Options{Database: pgtest.Empty(t, server), JournalDatabases: []string{pgtest.Empty(t, server)}, Enclave: socket.address, Tuning: often})
	// The day's tokens are placed before the second database is added.
	single := w.open("name: alone\n" + counts)
	w.answer(single, "early")
	w.Options.JournalDatabases = append(w.Options.JournalDatabases, pgtest.URL(second.Address))
	w.Restart()
	task := w.open(counts + "schedule: {shards: 2}")
	reportTo := func(shard uint32) *devicev1.Report {
		for {
			if r := w.report(task, "a"); report.IDOf(r.GetSealed()).Shard(2) == shard {
				return r
			}
		}
	}
	w.want(accepted, reportTo(0))
	w.want(accepted, reportTo(1))

	second.Signal(syscall.SIGKILL)
	w.Restart()
	pawtest.Eventually(t, "the node is ready, with a remark", func() bool {
		status, body := get(t, w.Analyst.Address+"/readyz", "")
		return status == http.StatusOK && strings.Contains(body, "only 1 of 2 journal databases")
	})
	pawtest.Eventually(t, "the status names the database", func() bool { return strings.Contains(w.run().GetTrouble(), "journal database 2") })
	if !slices.ContainsFunc(pawtest.Must(w.Client.System(t.Context())).GetProblems(), func(p *analystv1.Problem) bool { return p.GetKind() == "journalDatabase" }) {
		t.Error("the server's status has no problem with a journal database")
	}
	reports, taken := []*devicev1.Report{reportTo(0), reportTo(1)}, 0
	pawtest.Eventually(t, "the other database's shard takes a report", func() bool {
		taken = 0
		for _, r := range reports {
			if w.upload(r)[0] != tryAgain { // to send one again changes nothing
				taken++
			}
		}
		return taken > 0
	})
	if taken != 1 {
		t.Error("a report was acknowledged with its journal away")
	}
	w.answer(single, "late")
	w.wantCounts(w.Finish("alone"), "early=1", "late=1")

	second.Restart()
	for _, r := range reports {
		pawtest.Eventually(t, "the report is taken", func() bool { return w.upload(r)[0] != tryAgain })
	}
	w.wantCounts(w.Finish("query"), "a=4")
	if n, m := w.run().GetReports(), w.Status("alone").GetRuns()[0].GetReports(); n != 4 || m != 2 {
		t.Errorf("the runs show %d and %d reports", n, m)
	}
}
