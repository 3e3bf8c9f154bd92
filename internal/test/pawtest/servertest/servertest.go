// Package servertest runs a real server on loopback for a test.
package servertest

import (
	"cmp"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/pawpaw-fa/pawpaw/analyst"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/rpc"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/store"
	"github.com/pawpaw-fa/pawpaw/internal/server/serve"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
	devicev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/device/v1"
)

// Server is a running server and an analyst's client of it. It stops with the test.
type Server struct {
	*serve.Server
	Client  *analyst.Client
	Options serve.Options

	t testing.TB
}

// Start starts a server with some tables registered. Its directory defaults to a temporary one.
func Start(t testing.TB, createTables string, o serve.Options) *Server {
	t.Helper()
	if o.Dir == "" {
		o.Dir = t.TempDir()
	}
	if o.Listen == "" {
		o.Listen = pawtest.FreeAddress() // one that the system chose could be another's after a restart
	}
	// A server that stops gives up its lease, so only a stall of the machine would make one lapse.
	o.Tuning.Lease = cmp.Or(o.Tuning.Lease, time.Minute)
	s := &Server{Options: o, t: t}
	s.start()
	t.Cleanup(func() { pawtest.OK(t, s.Close()) })
	if createTables != "" {
		_, err := s.Client.ApplySchema(t.Context(), "schema.sql", []byte(createTables))
		pawtest.OK(t, err)
	}
	return s
}

// Try is serve.Start. But on a loaded machine PostgreSQL can be silent for long enough to count as away, so it waits for that, as `pawpaw serve` does.
func Try(t testing.TB, o serve.Options) (started *serve.Server, err error) {
	pawtest.Soon(func() bool {
		started, err = serve.Start(t.Context(), o)
		return !errors.Is(err, store.ErrAway)
	})
	return started, err
}

func (s *Server) start() {
	s.t.Helper()
	started, err := Try(s.t, s.Options)
	pawtest.OK(s.t, err)
	s.Server, s.Options.Listen = started, started.Addr.String()
	s.Client = pawtest.Must(analyst.New(s.Analyst))
}

// Login returns the options for JWTs that some keys sign, from the issuer "app" to the audience "pawpaw".
func Login(t testing.TB, keys []byte) serve.JWT {
	path := filepath.Join(t.TempDir(), "keys")
	pawtest.OK(t, os.WriteFile(path, keys, 0o600))
	return serve.JWT{Keys: path, Issuer: "app", Audience: "pawpaw"}
}

// Restart stops the server if it is running, and starts it again at the same address.
func (s *Server) Restart() {
	s.t.Helper()
	pawtest.OK(s.t, s.Close())
	s.start()
}

// HeldUp reports whether a call gave up waiting for a run, as it may on a loaded machine. Its request is stored all the same.
func HeldUp(err error) bool { return err != nil && strings.Contains(err.Error(), "is held up") }

// Submit submits a query file.
func (s *Server) Submit(file string) *analystv1.Query {
	s.t.Helper()
	q, err := s.Client.Submit(s.t.Context(), "query.yaml", []byte(file))
	pawtest.OK(s.t, err)
	return q
}

// Status returns a query's status.
func (s *Server) Status(name string) *analystv1.Query {
	s.t.Helper()
	q, err := s.Client.Status(s.t.Context(), name)
	pawtest.OK(s.t, err)
	return q
}

// Offered returns the list of runs that devices get. A run is collecting a moment before it is there, while its enclave makes its keys.
func (s *Server) Offered() *devicev1.ListRunsResponse {
	s.t.Helper()
	client := devicev1.NewDeviceServiceClient(rpc.NewClient(rpc.NewHTTPClient(-1), s.Device.Address, "", rpc.MaxRunListBytes))
	list, err := client.ListRuns(s.t.Context(), &devicev1.ListRunsRequest{})
	pawtest.OK(s.t, err)
	return list
}

// AwaitRuns waits until devices are offered n runs.
func (s *Server) AwaitRuns(n int) {
	s.t.Helper()
	pawtest.Eventually(s.t, "the runs are offered", func() bool { return len(s.Offered().GetRuns()) == n })
}

// AwaitWindows waits until each query that is collecting has its current run on offer. Virtual devices are
// new at each check-in, so a test that checked in again for a run that it missed would answer the others twice.
func (s *Server) AwaitWindows() {
	s.t.Helper()
	pawtest.Eventually(s.t, "every query's run is offered", func() bool {
		offered, open := s.Offered(), 0
		for _, q := range pawtest.Must(s.Client.List(s.t.Context())) {
			before := open
			for _, run := range q.GetRuns() {
				if run.GetState() == analystv1.State_STATE_COLLECTING && (run.GetCloses() == nil || run.GetCloses().AsTime().UnixMilli() > offered.GetNow()) {
					open++
				}
			}
			if open == before && q.GetState() == analystv1.State_STATE_COLLECTING {
				return false
			}
		}
		return len(offered.GetRuns()) >= open
	})
}

// Finish closes a query and returns its result.
func (s *Server) Finish(name string) *analystv1.Result {
	s.t.Helper()
	var err error
	pawtest.Eventually(s.t, "the query is closed", func() bool { // closing twice is closing once
		_, err = s.Client.Close(s.t.Context(), name)
		return !HeldUp(err)
	})
	pawtest.OK(s.t, err)
	r, err := s.Client.Result(s.t.Context(), name, analyst.ResultOptions{})
	pawtest.OK(s.t, err)
	return r
}
