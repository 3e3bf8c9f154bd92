package device_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/pawpaw-fa/pawpaw/device"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/metric"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest/servertest"
	devicev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/device/v1"
	planv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/plan/v1"
	recipev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/recipe/v1"
	"github.com/pawpaw-fa/pawpaw/trust"
)

func TestDevicesAnswerOnce(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	w.Ask("q", sumSeconds, exact)
	config := w.config()
	first := open(t, config).visit(3).visit(4)
	first.checkIn("q answered")
	first.checkIn()
	pawtest.OK(t, first.Close())
	open(t, config).checkIn()
	open(t, w.config()).visit(10).checkIn("q answered")
	w.WantSum("q", 2, 17)
}

func TestConcurrentCheckInsSendOneReport(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	w.Ask("q", sumSeconds, exact)
	config := w.config()
	var wg sync.WaitGroup
	for _, p := range slices.Repeat([]phone{open(t, config).visit(5), open(t, config)}, 3) {
		wg.Go(func() {
			if _, err := p.CheckIn(t.Context()); err != nil {
				t.Error(err)
			}
		})
	}
	wg.Wait()
	w.WantSum("q", 1, 5)
}

func replan(run *devicev1.Run, change func(*recipev1.Recipe, *planv1.Privacy)) {
	codec := pawtest.Must(metric.Open(run.GetPlan()))
	change(codec.Recipe, codec.Plan.Privacy)
	run.Plan = pawtest.Must(metric.New(codec.Recipe, codec.Plan.Privacy)).Plan.Bytes
}

func TestNothingIsSentToAnUntrustedEnclave(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	w.Ask("q", sumSeconds, epsilon1)
	good := *w.Device.Trust.Simulated
	for name, c := range map[string]struct {
		policy *trust.Simulated
		change func(*devicev1.Run)
		want   string
	}{
		"wrong measurement":  {policy: &trust.Simulated{Key: good.Key, Measurements: []string{strings.Repeat("0", 64)}}, want: "q refused: measurement"},
		"wrong signer":       {policy: &trust.Simulated{Key: strings.Repeat("1", 64), Measurements: good.Measurements}, want: "q refused: not trusted"},
		"untrusted platform": {want: "q refused: platform"},
		"changed SQL": {&good, func(r *devicev1.Run) {
			replan(r, func(recipe *recipev1.Recipe, _ *planv1.Privacy) { recipe.Sql += " WHERE email LIKE 'm%'" })
		}, "q refused: another plan"},
		"changed epsilon": {&good, func(r *devicev1.Run) {
			replan(r, func(_ *recipev1.Recipe, p *planv1.Privacy) { p.Epsilon = 0.5 })
		}, "q refused: another plan"},
		"changed key":   {&good, func(r *devicev1.Run) { r.Keys[0].PublicKey[0] ^= 1 }, "q refused: another plan or key"},
		"no quote":      {&good, func(r *devicev1.Run) { r.Keys[0].EvidenceNumber = 2 }, "q refused: not trusted"},
		"no key":        {&good, func(r *devicev1.Run) { r.Keys = nil }, "q refused: no key"},
		"not a plan":    {&good, func(r *devicev1.Run) { r.Plan = []byte("junk") }, " refused: reading the plan"},
		"unknown field": {&good, func(r *devicev1.Run) { r.Plan = append(r.Plan, 15<<3, 1) }, " refused: does not know"},
		"swelling plan": {&good, func(r *devicev1.Run) {
			r.Plan = pawtest.Must(proto.Marshal(&planv1.Plan{Version: 1, Recipe: bytes.Repeat([]byte{4<<3 | 2, 0}, 900_000)}))
		}, " refused: too large for this check-in"},
	} {
		t.Run(name, func(t *testing.T) {
			w.OnList(func(list *devicev1.ListRunsResponse) {
				if c.change != nil {
					c.change(list.Runs[0])
				}
			})
			config := w.config()
			config.Server.Trust = trust.Policy{Simulated: c.policy}
			p := open(t, config).visit(1)
			p.checkIn(c.want)
			p.wantEpsilonLeft(10)
		})
	}
	w.WantOnlyLists()
}

func TestAWindowEarnsOneReportHoweverItIsListed(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	w.Ask("q", sumSeconds, epsilon1)
	w.OnList(func(list *devicev1.ListRunsResponse) { list.Runs = append(list.Runs, list.Runs...) })
	p := open(t, w.config())
	p.checkIn("q answered")
	// Were a second plan of the query taken for a new run, its quote would be checked and refused.
	w.OnList(func(list *devicev1.ListRunsResponse) {
		replan(list.Runs[0], func(r *recipev1.Recipe, _ *planv1.Privacy) { r.Name = "other" })
	})
	p.checkIn()
	p.wantEpsilonLeft(9)
	if u := w.Uploads(); len(u) != 1 || len(u[0].GetReports()) != 1 {
		t.Errorf("got the uploads %v, want one report", u)
	}
}

func TestUploadsLookAlikeWhateverTheRows(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	// Only a device with a visit of 1 second meets an error, and only one with a visit of 2 runs out of rows.
	w.Ask("q", `SELECT iif(seconds = 1, json_extract('{}', email), seconds) AS n FROM visits, generate_series(1, iif(seconds = 2, 50, 1))`, exact)
	for _, c := range []struct {
		seconds []int64
		want    string
	}{
		{nil, "q answered"},
		{[]int64{7}, "q answered"},
		{[]int64{9, 1}, "q answered: the report is empty: the SQL failed"},
		{[]int64{9, 2}, "q answered: too many rows"},
	} {
		config := w.config()
		config.Guardrails.SQLRows = 10
		p := open(t, config)
		for _, s := range c.seconds {
			p.visit(s)
		}
		if e := p.checkIn(c.want)[0]; strings.Contains(e.Reason, marker) {
			t.Errorf("the history quotes a row: %s", e.Reason)
		}
	}
	uploads := w.Sent("Upload")
	for _, u := range uploads {
		if len(u.Body) != len(uploads[0].Body) {
			t.Errorf("one upload has %d bytes, and another %d", len(u.Body), len(uploads[0].Body))
		}
	}
	for _, r := range w.Sent("") {
		if bytes.Contains(r.Body, []byte(marker)) {
			t.Errorf("%s carries a row in the clear", r.Method)
		}
	}
	w.WantSum("q", 4, 7)
}

func TestSQLOverItsLimitsGivesAnEmptyReport(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	w.Ask("slow", endless, exact, "eligibility: {test: [slow]}")
	w.Ask("large", "SELECT count(DISTINCT randomblob(50000)) AS n FROM generate_series(1, 100)", exact, "eligibility: {test: [large]}")
	config := w.config()
	config.Attributes, config.Guardrails.SQLTime = map[string][]string{"test": {"slow"}}, 300*time.Millisecond // compiling must fit in it too
	open(t, config).visit(1).checkIn("slow answered: ran out of time", "large refused: eligible")
	config = w.config()
	config.Attributes, config.Guardrails.SQLMemory = map[string][]string{"test": {"large"}}, 2<<20
	open(t, config).checkIn("large answered: ran out of memory", "slow refused: eligible")
	w.WantSum("slow", 1, nothing)
	w.WantSum("large", 1, nothing)
}

func TestAnAppTooOldForTheSQLAnswersOnceItIsUpdated(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	w.Ask("private", sumSeconds, epsilon1)
	w.Ask("q", sumSeconds, exact)
	config := w.config()
	for schema, reason := range map[string]string{"CREATE TABLE visits (city TEXT)": "no such column", "CREATE TABLE notes (body)": "no such table"} {
		config.Schema = schema
		p := open(t, config)
		p.checkIn("q refused: "+reason, "private refused: does not compile")
		p.wantEpsilonLeft(10)
	}
	w.WantOnlyLists()
	config.Schema = tables
	open(t, config).visit(4).checkIn("q answered", "private answered")
	w.WantSum("q", 1, 4)
}

func TestTheSameBytesAreSentUntilAcknowledged(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	w.Ask("q", sumSeconds, exact)
	config := w.config()
	receipts := func(r ...devicev1.Receipt) servertest.Tampering {
		return func(res *httptest.ResponseRecorder) {
			res.Body = bytes.NewBuffer(pawtest.Must(proto.Marshal(&devicev1.UploadResponse{Receipts: r})))
		}
	}
	for _, tamper := range []servertest.Tampering{servertest.Lose, receipts(devicev1.Receipt_RECEIPT_RETRY), receipts(), receipts(99, 1, 1)} {
		w.On("Upload", tamper)
		p := open(t, config).visit(5)
		entries, err := p.CheckIn(t.Context())
		pawtest.WantError(t, err)
		servertest.WantEntries(t, entries, "q pending")
		pawtest.OK(t, p.Close())
	}
	w.On("Upload", nil)
	p := open(t, config)
	p.checkIn("q answered")
	p.checkIn()
	uploads := w.Sent("Upload")
	if len(uploads) != 5 || slices.ContainsFunc(uploads, func(u servertest.Request) bool { return !bytes.Equal(u.Body, uploads[0].Body) }) {
		t.Errorf("got %d uploads, want 5 that are the same", len(uploads))
	}
	w.WantSum("q", 1, 5)
}

func TestAFinalRefusalEarnsNoSecondReport(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	w.Ask("q", sumSeconds, epsilon1)
	w.On("Upload", func(res *httptest.ResponseRecorder) {
		res.Body = bytes.NewBuffer(pawtest.Must(proto.Marshal(&devicev1.UploadResponse{Receipts: []devicev1.Receipt{devicev1.Receipt_RECEIPT_MALFORMED}})))
	})
	p := open(t, w.config())
	p.checkIn("q not counted: could not read")
	p.checkIn()
	p.wantEpsilonLeft(9)
}

func TestBatchesResumeAfterAFailure(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	var want []string
	for i := range 12 {
		w.Ask(fmt.Sprint("q", i), sumSeconds, exact)
		want = append(want, fmt.Sprintf("q%d answered", i))
	}
	p := open(t, w.config()).visit(2)
	w.On("Upload", servertest.Lose)
	_, err := p.CheckIn(t.Context())
	pawtest.WantError(t, err, "uploading")
	w.On("Upload", nil)
	p.visit(100).checkIn(want...)
	u := w.Uploads()
	if len(u) != 3 || len(u[1].GetReports()) != 2 || len(u[2].GetReports()) != 10 || proto.Equal(u[1].GetToken(), u[2].GetToken()) {
		t.Errorf("want a failed upload, then the other batch before it again, with a token each; got %d uploads", len(u))
	}
	w.WantSum("q11", 1, 2)
}

func TestAnInterruptedCheckInHasPaidAndResumes(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	w.Ask("q", endless, epsilon1)
	p := open(t, w.config()).visit(1)
	ctx, cancel := context.WithCancel(t.Context())
	go func() {
		defer cancel()
		pawtest.Soon(func() bool { left, _ := p.BudgetLeft(ctx); return left.Epsilon == 9 })
	}()
	_, err := p.CheckIn(ctx)
	pawtest.WantError(t, err, "canceled")
	p.wantEpsilonLeft(9)
	w.clock.Advance(device.MaxRetention) // with no rows, the SQL ends
	p.checkIn("q answered")
}

func TestSQLSeesOnlyItsWindowWhateverTheDevicesClock(t *testing.T) {
	t.Parallel()
	for _, skew := range []time.Duration{0, 400 * day, -9000 * day} {
		w := newWorld(t)
		config := w.config()
		config.Now = func() time.Time { return w.clock.Now().Add(skew) }
		p := open(t, config).visit(1)
		w.clock.Advance(2 * time.Hour)
		p.visit(10)
		w.clock.Advance(30 * time.Minute)
		w.Ask("hour", sumSeconds, exact, "schedule: {window: 1h}")
		w.Ask("all", sumSeconds, exact)
		p.visit(100).checkIn("hour answered", "all answered")
		w.WantSum("hour", 1, 10)
		w.WantSum("all", 1, 111)
	}
}

func TestAHostileListCostsLittle(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	p := open(t, w.config())
	for want, body := range map[string][]byte{
		"too many parts": bytes.Repeat([]byte{1<<3 | 2, 0}, 300_000),
		"listing":        {0xff, 0xff},
		"exhausted":      make([]byte, 17<<20),
	} {
		w.On("ListRuns", func(res *httptest.ResponseRecorder) { res.Body = bytes.NewBuffer(body) })
		_, err := p.CheckIn(t.Context())
		pawtest.WantError(t, err, want)
	}
	w.OnList(func(list *devicev1.ListRunsResponse) {
		for i := range 1100 {
			list.Runs = append(list.Runs, &devicev1.Run{Plan: fmt.Append(nil, i, len(w.Sent("")))})
		}
	})
	for range 2 {
		pawtest.Must(p.CheckIn(t.Context()))
	}
	if n := len(pawtest.Must(p.History(t.Context()))); n != 1000 {
		t.Errorf("the history has %d refusals, want the newest 1000", n)
	}
}

// silent is a server that never answers.
type silent struct{ asked chan struct{} }

func (s silent) RoundTrip(r *http.Request) (*http.Response, error) {
	s.asked <- struct{}{}
	<-r.Context().Done()
	return nil, r.Context().Err()
}

func TestASilentServerCannotHoldTheApp(t *testing.T) {
	t.Parallel()
	config, server := newWorld(t).config(), silent{make(chan struct{}, 2)}
	config.Transport = func() http.RoundTripper { return server }
	p, done := open(t, config), make(chan error)
	go func() {
		_, err := p.CheckIn(t.Context())
		done <- err
	}()
	<-server.asked
	p.visit(1)
	pawtest.OK(t, p.Close())
	if err := <-done; !errors.Is(err, device.ErrClosed) {
		t.Errorf("after Close the check-in gave %v", err)
	}
	config.Schedule.RunLimit = 50 * time.Millisecond
	if _, err := open(t, config).CheckIn(t.Context()); !errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("past the run's limit the check-in gave %v", err)
	}
}

func TestNothingPanics(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	w.Ask("q", sumSeconds, exact)
	config := w.config()
	config.Login = func(context.Context) (string, error) { panic("the app's bug") }
	p := open(t, config)
	_, err := p.CheckIn(t.Context())
	pawtest.WantError(t, err, "the app's bug")
	pawtest.OK(t, p.Forget(t.Context()))
	pawtest.OK(t, p.Close())

	for _, d := range []*device.Device{nil, {}, p.Device} {
		ctx := t.Context()
		_, checkIn := d.CheckIn(ctx)
		_, due := d.RunIfDue(ctx)
		_, history := d.History(ctx)
		_, budget := d.BudgetLeft(ctx)
		for i, err := range []error{checkIn, due, history, budget, d.Append(ctx, "visits"), d.Forget(ctx), d.SetOptedOut(ctx, true), d.Run(ctx, nil)} {
			if err == nil || d == p.Device && !errors.Is(err, device.ErrClosed) {
				t.Errorf("call %d on an unusable device gave %v", i, err)
			}
		}
	}
}
