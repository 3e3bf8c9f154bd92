package servertest

import (
	"bytes"
	"fmt"
	"io"
	"maps"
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
	devicev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/device/v1"
)

// Tapped is a real server, with a tap that records what devices send and can change what they get back.
type Tapped struct {
	*Server

	now      func() time.Time
	mu       sync.Mutex
	requests []Request
	tamper   map[string]Tampering
	proxy    func(body []byte) int
}

// A Tampering changes a response after the server has acted on the request.
type Tampering func(*httptest.ResponseRecorder)

// Lose makes a response say that the server is away.
func Lose(res *httptest.ResponseRecorder) {
	res.Code = http.StatusServiceUnavailable
	res.Body.Reset()
}

// A Request is one of a device's calls.
type Request struct {
	Method, Remote string
	Header         http.Header
	Body           []byte
	At             time.Time
}

// StartTapped is Start, with a tap.
func StartTapped(t testing.TB, createTables string, o serve.Options) *Tapped {
	t.Helper()
	s := &Tapped{now: o.Now, tamper: map[string]Tampering{}}
	if o.Watch = s.tap; s.now == nil {
		s.now = time.Now
	}
	s.Server = Start(t, createTables, o)
	return s
}

func (s *Tapped) tap(next http.Handler) http.Handler {
	return http.HandlerFunc(func(out http.ResponseWriter, r *http.Request) {
		if !strings.Contains(r.URL.Path, "pawpaw.device.") || r.Method == http.MethodOptions {
			next.ServeHTTP(out, r)
			return
		}
		body, err := io.ReadAll(r.Body)
		if err != nil {
			return // the device has hung up
		}
		r.Body = io.NopCloser(bytes.NewReader(body))
		method, res := path.Base(r.URL.Path), httptest.NewRecorder()
		s.mu.Lock()
		s.requests = append(s.requests, Request{method, r.RemoteAddr, r.Header.Clone(), body, s.now()})
		tamper, proxy := s.tamper[method], s.proxy
		s.mu.Unlock()
		if method == "Upload" && proxy != nil && proxy(body) != 0 {
			http.Error(out, "<html>no</html>", proxy(body))
			return
		}
		next.ServeHTTP(res, r)
		if tamper != nil {
			tamper(res)
		}
		maps.Copy(out.Header(), res.Header())
		out.Header().Del("Content-Length")
		out.WriteHeader(res.Code)
		_, _ = out.Write(res.Body.Bytes())
	})
}

// On tampers with the responses of one method, such as "Upload". Nil ends that.
func (s *Tapped) On(method string, tamper Tampering) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.tamper[method] = tamper
}

// Behind puts a proxy before the uploads. It returns the status with which it turns one away, or zero.
func (s *Tapped) Behind(proxy func(body []byte) int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.proxy = proxy
}

// OnList changes each list of runs.
func (s *Tapped) OnList(change func(*devicev1.ListRunsResponse)) {
	s.On("ListRuns", func(res *httptest.ResponseRecorder) {
		if res.Code != http.StatusOK {
			return // as when the device has hung up
		}
		var list devicev1.ListRunsResponse
		if err := proto.Unmarshal(res.Body.Bytes(), &list); err != nil {
			s.t.Error(err)
		}
		change(&list)
		res.Body = bytes.NewBuffer(pawtest.Must(proto.Marshal(&list)))
	})
}

// Sent returns the requests to one method, or to all if it is empty.
func (s *Tapped) Sent(method string) []Request {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(s.requests), func(r Request) bool { return method != "" && r.Method != method })
}

// Uploads returns those that were sent.
func (s *Tapped) Uploads() (uploads []*devicev1.UploadRequest) {
	for _, r := range s.Sent("Upload") {
		var u devicev1.UploadRequest
		pawtest.OK(s.t, proto.Unmarshal(r.Body, &u))
		uploads = append(uploads, &u)
	}
	return uploads
}

// WantOnlyLists fails the test if a device has asked for tokens or uploaded.
func (s *Tapped) WantOnlyLists() {
	s.t.Helper()
	if n := len(s.Sent("")) - len(s.Sent("ListRuns")); n > 0 {
		s.t.Errorf("the device made %d requests besides listing", n)
	}
}

// Ask submits a query that sums the SQL's column n. Each of more is a line for the end of its file.
func (s *Server) Ask(name, sql, privacy string, more ...string) {
	s.t.Helper()
	s.Submit(fmt.Sprintf("name: %s\nquery:\n  onDeviceQuery: %q\n  metricCols: {sum: [n]}\n  bounds: {n: [0, 1000]}\nprivacy: {%s}\n%s\n",
		name, sql, privacy, strings.Join(more, "\n")))
}

// Nothing is the sum of no values, which in SQL is NULL.
const Nothing = -1

// WantSum closes a query from Ask, and checks its exact result.
func (s *Server) WantSum(name string, reports uint64, sum float64) {
	s.t.Helper()
	result := s.Finish(name)
	if got := s.Status(name).GetRuns()[0].GetReports(); got != reports {
		s.t.Errorf("%s has %d reports, want %d", name, got, reports)
	}
	if got := result.GetRows()[0].GetEstimates()[slices.Index(result.GetEstimates(), "sum_n")].GetValue(); got != sum && (sum != Nothing || !math.IsNaN(got)) {
		s.t.Errorf("%s has the sum %g, want %g", name, got, sum)
	}
}

// WantEntries matches entries, in any order, against "QUERY STATUS" or "QUERY STATUS: part of the reason".
func WantEntries(t testing.TB, entries []device.Entry, want ...string) {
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
