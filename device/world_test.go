package device_test

import (
	"bytes"
	"fmt"
	"io"
	"math"
	"net/http"
	"net/http/httptest"
	"path"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/pawpaw-fa/pawpaw/device"
	"github.com/pawpaw-fa/pawpaw/internal/server/serve"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest/servertest"
	devicev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/device/v1"
)

const (
	tables = "CREATE TABLE visits (city TEXT, seconds INTEGER, email TEXT); CREATE TABLE notes (body TEXT);"
	day    = 24 * time.Hour

	sumSeconds = "SELECT sum(seconds) AS n FROM visits"
	// endless ends only on a device with no visit to Paris. The city is in hex so that the server, which tries SQL on rows made of its literals, wastes no second on it.
	endless  = "WITH RECURSIVE r(i) AS (SELECT 1 FROM visits WHERE hex(city) = '5061726973' UNION ALL SELECT i+1 FROM r) SELECT count(*) AS n FROM r"
	exact    = "noDP: {}"
	nothing  = -1
	epsilon1 = "centralDP: {epsilon: 1}"
)

// A world is a real server, with a tap that records what devices send and can change what they get back.
type world struct {
	*servertest.Server
	t     testing.TB
	clock *pawtest.Clock

	mu       sync.Mutex
	requests []request
	tamper   map[string]tampering
	// proxy returns the status with which it turns an upload away, or zero.
	proxy func(body []byte) int
}

// A tampering changes a response after the server has acted on the request.
type tampering func(*httptest.ResponseRecorder)

type request struct {
	method, remote string
	header         http.Header
	body           []byte
	at             time.Time
}

func newWorld(t testing.TB, options ...func(*serve.Options)) *world {
	w := &world{t: t, clock: pawtest.NewClock(), tamper: map[string]tampering{}}
	o := serve.Options{Now: w.clock.Now, Watch: w.tap}
	for _, set := range options {
		set(&o)
	}
	w.Server = servertest.Start(t, tables, o)
	return w
}

func (w *world) tap(next http.Handler) http.Handler {
	return http.HandlerFunc(func(out http.ResponseWriter, r *http.Request) {
		if !strings.Contains(r.URL.Path, "pawpaw.device.") {
			next.ServeHTTP(out, r)
			return
		}
		body, err := io.ReadAll(r.Body)
		if err != nil {
			return // the device has hung up
		}
		r.Body = io.NopCloser(bytes.NewReader(body))
		method, res := path.Base(r.URL.Path), httptest.NewRecorder()
		w.mu.Lock()
		w.requests = append(w.requests, request{method, r.RemoteAddr, r.Header.Clone(), body, w.clock.Now()})
		tamper, proxy := w.tamper[method], w.proxy
		w.mu.Unlock()
		if method == "Upload" && proxy != nil && proxy(body) != 0 {
			http.Error(out, "<html>no</html>", proxy(body))
			return
		}
		next.ServeHTTP(res, r)
		if tamper != nil {
			tamper(res)
		}
		out.Header().Set("Content-Type", res.Header().Get("Content-Type"))
		out.WriteHeader(res.Code)
		_, _ = out.Write(res.Body.Bytes())
	})
}

func (w *world) on(method string, tamper tampering) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.tamper[method] = tamper
}

func (w *world) behind(proxy func(body []byte) int) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.proxy = proxy
}

// moveTo sets the clock, and has the server start and close the runs that are then due.
func (w *world) moveTo(now time.Time) {
	w.t.Helper()
	w.clock.Set(now)
	pawtest.OK(w.t, w.Tick(w.t.Context()))
}

func lose(res *httptest.ResponseRecorder) {
	res.Code = http.StatusServiceUnavailable
	res.Body.Reset()
}

func (w *world) onList(change func(*devicev1.ListRunsResponse)) {
	w.on("ListRuns", func(res *httptest.ResponseRecorder) {
		if res.Code != http.StatusOK {
			return // as when the device has hung up
		}
		var list devicev1.ListRunsResponse
		if err := proto.Unmarshal(res.Body.Bytes(), &list); err != nil {
			w.t.Error(err)
		}
		change(&list)
		res.Body = bytes.NewBuffer(pawtest.Must(proto.Marshal(&list)))
	})
}

// sent returns the requests to one method, or to all if it is empty.
func (w *world) sent(method string) []request {
	w.mu.Lock()
	defer w.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(w.requests), func(r request) bool { return method != "" && r.method != method })
}

func (w *world) uploads() (uploads []*devicev1.UploadRequest) {
	for _, r := range w.sent("Upload") {
		var u devicev1.UploadRequest
		pawtest.OK(w.t, proto.Unmarshal(r.body, &u))
		uploads = append(uploads, &u)
	}
	return uploads
}

func (w *world) wantOnlyLists() {
	w.t.Helper()
	if n := len(w.sent("")) - len(w.sent("ListRuns")); n > 0 {
		w.t.Errorf("the device made %d requests besides listing", n)
	}
}

// ask submits a query that sums the SQL's column n.
func (w *world) ask(name, sql, privacy string, more ...string) {
	w.t.Helper()
	w.Submit(fmt.Sprintf("name: %s\nquery:\n  onDeviceQuery: %q\n  metricCols: {sum: [n]}\n  bounds: {n: [0, 1000]}\nprivacy: {%s}\n%s\n",
		name, sql, privacy, strings.Join(more, "\n")))
}

// wantSum closes a query from ask, and checks its exact result. As in SQL, the sum of nothing is NULL.
func (w *world) wantSum(name string, reports uint64, sum float64) {
	w.t.Helper()
	result := w.Finish(name)
	if got := w.Status(name).GetRuns()[0].GetReports(); got != reports {
		w.t.Errorf("%s has %d reports, want %d", name, got, reports)
	}
	if got := result.GetRows()[0].GetEstimates()[slices.Index(result.GetEstimates(), "sum_n")].GetValue(); got != sum && (sum != nothing || !math.IsNaN(got)) {
		w.t.Errorf("%s has the sum %g, want %g", name, got, sum)
	}
}

// config has time limits that a loaded machine does not reach, and accepts noDP so that results are exact.
func (w *world) config() device.Config {
	return device.Config{
		Dir: w.t.TempDir(), Key: bytes.Repeat([]byte{7}, device.KeySize), Schema: tables, Server: w.Device, Now: w.clock.Now,
		Guardrails: device.Guardrails{SQLTime: time.Minute, Models: []device.Model{device.CentralDP, device.NoDP}},
		Schedule:   device.Schedule{RunLimit: 3 * time.Minute},
	}
}

// A phone is a device whose calls end the test if they fail.
type phone struct {
	*device.Device
	t testing.TB
}

func open(t testing.TB, config device.Config) phone {
	t.Helper()
	d, err := device.Open(t.Context(), config)
	pawtest.OK(t, err)
	t.Cleanup(func() { pawtest.OK(t, d.Close()) })
	return phone{d, t}
}

func (p phone) visit(seconds int64) phone {
	p.t.Helper()
	pawtest.OK(p.t, p.Append(p.t.Context(), "visits", device.Row{"city": device.Text("Paris"), "seconds": device.Int(seconds), "email": device.Text(marker)}))
	return p
}

const marker = "marker-5f3a9c@example.com"

// checkIn checks in, and wants an entry for each of want.
func (p phone) checkIn(want ...string) []device.Entry {
	p.t.Helper()
	entries, err := p.CheckIn(p.t.Context())
	pawtest.OK(p.t, err)
	wantEntries(p.t, entries, want...)
	return entries
}

// wantEntries matches entries, in any order, against "QUERY STATUS" or "QUERY STATUS: part of the reason".
func wantEntries(t testing.TB, entries []device.Entry, want ...string) {
	t.Helper()
	ok := len(entries) == len(want)
	for _, w := range want {
		head, reason, _ := strings.Cut(w, ": ")
		ok = ok && slices.ContainsFunc(entries, func(e device.Entry) bool {
			return e.Query+" "+string(e.Status) == head && strings.Contains(e.Reason, reason) && (reason == "") == (e.Reason == "")
		})
	}
	if !ok {
		t.Fatalf("got the entries %+v, want %q", entries, want)
	}
}

func (p phone) wantEpsilonLeft(want float64) {
	p.t.Helper()
	if got := pawtest.Must(p.BudgetLeft(p.t.Context())).Epsilon; got != want {
		p.t.Errorf("the budget has epsilon %g left, want %g", got, want)
	}
}
