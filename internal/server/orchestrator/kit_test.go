package orchestrator_test

import (
	"context"
	"crypto/rand"
	"database/sql"
	"fmt"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"connectrpc.com/connect/v2"
	"connectrpc.com/connect/v2/connecthttp"

	"github.com/pawpaw-fa/pawpaw/internal/client/respond"
	"github.com/pawpaw-fa/pawpaw/internal/client/sandbox"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/attest/verifier"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/rpc"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/runlist"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/token"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/metric"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/schema"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
	"github.com/pawpaw-fa/pawpaw/internal/server/serve"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest/servertest"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
	devicev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/device/v1"
	enclavev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/enclave/v1"
)

const (
	tables = "CREATE TABLE t (k TEXT);"
	// counts is a query named "query", to which a test may add a schedule.
	counts = "query: {onDeviceQuery: SELECT k FROM t, dimensionCols: k, maxKeyBytes: 32}\nprivacy: {noDP: {}}\n"

	accepted, duplicate = devicev1.Receipt_RECEIPT_ACCEPTED, devicev1.Receipt_RECEIPT_DUPLICATE
	closed, tryAgain    = devicev1.Receipt_RECEIPT_CLOSED, devicev1.Receipt_RECEIPT_RETRY
)

// A world is a server, and devices that speak its protocol by hand.
type world struct {
	*servertest.Server
	t      testing.TB
	clock  *pawtest.Clock
	box    *sandbox.Sandbox
	tokens []*devicev1.Token
}

func start(t testing.TB, o serve.Options) *world { return startAt(t, pawtest.NewClock(), o) }

func startAt(t testing.TB, clock *pawtest.Clock, o serve.Options) *world {
	o.Now = clock.Now
	w := &world{Server: servertest.Start(t, tables, o), t: t, clock: clock, box: sandbox.New(pawtest.Must(schema.Parse("t", tables)), sandbox.Limits{Time: time.Minute})}
	t.Cleanup(w.box.Close)
	return w
}

func (w *world) client(bearer string) *connect.Client {
	return rpc.NewClient(rpc.NewHTTPClient(-1), w.Device.Address, bearer, rpc.MaxRunListBytes)
}

func (w *world) devices() devicev1.DeviceServiceClient {
	return devicev1.NewDeviceServiceClient(w.client(""))
}

// offered returns the runs on offer, oldest first.
func (w *world) offered() (tasks []*respond.Task) {
	list := pawtest.Must(w.devices().ListRuns(w.t.Context(), &devicev1.ListRunsRequest{}))
	pawtest.OK(w.t, runlist.Unpack(list))
	for _, run := range list.GetRuns() {
		tasks = append(tasks, pawtest.Must(respond.Verify(verifier.New(w.Device.Trust, w.clock.Now), pawtest.Must(metric.Open(run.GetPlan())), run.GetKeys())))
	}
	return tasks
}

// open submits a query, and returns its run.
func (w *world) open(file string) *respond.Task {
	// Keepers may be electing a leader for longer than the call waits.
	if _, err := w.Client.Submit(w.t.Context(), "query.yaml", []byte(file)); servertest.HeldUp(err) {
		w.AwaitWindows()
	} else {
		pawtest.OK(w.t, err)
	}
	tasks := w.offered()
	return tasks[len(tasks)-1]
}

// report is a new device's, with one row.
func (w *world) report(task *respond.Task, key string) *devicev1.Report {
	w.box.Use(func(_ context.Context, _ schema.Table, add func([]value.Value) error) error {
		return add([]value.Value{value.Text(key)})
	})
	return &devicev1.Report{RunId: task.Plan.ID[:], Sealed: pawtest.Must(task.Answer(w.t.Context(), w.box, respond.NewRand())).Sealed}
}

func (w *world) batch(reports ...*devicev1.Report) *devicev1.UploadRequest {
	if len(w.tokens) == 0 {
		issuer := devicev1.NewIssuerServiceClient(w.client(w.Device.Credential))
		w.tokens = pawtest.Must(pawtest.Must(token.NewClient(w.Device.IssuerKey)).Fetch(token.Day(w.clock.Now()), 16,
			func(req *devicev1.IssueTokensRequest) (*devicev1.IssueTokensResponse, error) {
				req.Installation = []byte(rand.Text())
				return issuer.IssueTokens(w.t.Context(), req)
			}))
	}
	req := &devicev1.UploadRequest{Reports: reports, Token: w.tokens[0]}
	w.tokens = w.tokens[1:]
	return req
}

func (w *world) upload(reports ...*devicev1.Report) []devicev1.Receipt {
	w.t.Helper()
	res, err := w.devices().Upload(w.t.Context(), w.batch(reports...))
	pawtest.OK(w.t, err)
	return res.GetReceipts()
}

// want uploads a report until its receipt is final.
func (w *world) want(want devicev1.Receipt, report *devicev1.Report) {
	w.t.Helper()
	var got []devicev1.Receipt
	pawtest.Eventually(w.t, "the receipt is final", func() bool { got = w.upload(report); return got[0] != tryAgain })
	if got[0] != want {
		w.t.Fatalf("got %v, want %v", got, want)
	}
}

// answer has one new device report each key.
func (w *world) answer(task *respond.Task, keys ...string) {
	w.t.Helper()
	for _, key := range keys {
		w.want(accepted, w.report(task, key))
	}
}

func (w *world) run() *analystv1.Run { return w.Status("query").GetRuns()[0] }

func (w *world) await(what string, holds func(*analystv1.Run) bool) {
	w.t.Helper()
	pawtest.Eventually(w.t, what, func() bool { return holds(w.run()) })
}

func (w *world) awaitState(state analystv1.State) {
	w.t.Helper()
	w.await("the run is "+state.String(), func(r *analystv1.Run) bool { return r.GetState() == state })
}

// wantCounts takes each row as its key's last part and its devices, such as "a=2".
func (w *world) wantCounts(r *analystv1.Result, want ...string) {
	w.t.Helper()
	var got []string
	for _, row := range r.GetRows() {
		got = append(got, fmt.Sprintf("%s=%v", row.GetKey()[len(row.GetKey())-1].GetText(), row.GetEstimates()[0].GetValue()))
	}
	if !slices.Equal(got, want) {
		w.t.Errorf("got %v, want %v", got, want)
	}
}

// database is another program's connection to the server's SQLite.
func (w *world) database() *sql.DB {
	db := pawtest.Must(sql.Open("sqlite3", filepath.Join(w.Options.Dir, serve.DatabaseFile)))
	w.t.Cleanup(func() { pawtest.OK(w.t, db.Close()) })
	return db
}

func (w *world) count(from string) (n int) {
	pawtest.OK(w.t, w.database().QueryRowContext(w.t.Context(), "SELECT count(*) FROM "+from).Scan(&n))
	return n
}

// A socket serves whichever enclave was last put behind it.
type socket struct {
	address string
	handler atomic.Pointer[http.ServeMux]
}

func newSocket(t *testing.T, e enclavev1.EnclaveServiceHandler) *socket {
	s := &socket{}
	s.replace(e)
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { s.handler.Load().ServeHTTP(w, r) }))
	t.Cleanup(server.Close)
	s.address = server.Listener.Addr().String()
	return s
}

func (s *socket) replace(e enclavev1.EnclaveServiceHandler) {
	service, mux := connect.NewServer(), http.NewServeMux()
	enclavev1.RegisterEnclaveServiceHandler(service, e)
	connecthttp.Mount(mux, service)
	s.handler.Store(mux)
}

const hour, day = time.Hour, 24 * time.Hour
