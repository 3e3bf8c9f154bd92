package orchestrator_test

import (
	"bytes"
	"context"
	"io"
	"log/slog"
	"net/http"
	"net/http/httputil"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"connectrpc.com/connect/v2"

	"github.com/pawpaw-fa/pawpaw/analyst"
	"github.com/pawpaw-fa/pawpaw/internal/enclave"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/retry"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/rpc"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/aggregator"
	"github.com/pawpaw-fa/pawpaw/internal/server/serve"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	devicev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/device/v1"
	enclavev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/enclave/v1"
)

// get returns the response's status and body.
func get(t *testing.T, url, bearer string) (int, string) {
	req := pawtest.Must(http.NewRequestWithContext(t.Context(), http.MethodGet, url, nil))
	req.Header.Set("Authorization", "Bearer "+bearer)
	res, err := rpc.NewHTTPClient(-1).Do(req)
	pawtest.OK(t, err)
	defer res.Body.Close()
	return res.StatusCode, string(pawtest.Must(io.ReadAll(res.Body)))
}

func TestABadUploadGetsAFixedCodeAndHarmsNothing(t *testing.T) {
	t.Parallel()
	w := start(t, serve.Options{})
	task := w.open(counts)
	good := w.report(task, "a")
	id, sealed := good.GetRunId(), good.GetSealed()
	w.want(devicev1.Receipt_RECEIPT_MALFORMED, &devicev1.Report{RunId: id})
	w.want(devicev1.Receipt_RECEIPT_MALFORMED, &devicev1.Report{RunId: id, Sealed: append(slices.Clone(sealed[:len(sealed)-1]), ^sealed[len(sealed)-1])})
	w.want(devicev1.Receipt_RECEIPT_OVERSIZED, &devicev1.Report{RunId: id, Sealed: make([]byte, 1<<20)})
	w.want(devicev1.Receipt_RECEIPT_UNKNOWN_RUN, &devicev1.Report{RunId: make([]byte, 32), Sealed: sealed})
	w.want(devicev1.Receipt_RECEIPT_UNKNOWN_RUN, &devicev1.Report{Sealed: sealed})
	if got := w.upload(good, w.report(task, "b")); got[0] != accepted || got[1] != devicev1.Receipt_RECEIPT_MALFORMED {
		t.Errorf("two reports to one run under one token got %v", got)
	}
	w.want(duplicate, good)
	for _, reports := range [][]*devicev1.Report{{{Sealed: make([]byte, rpc.MaxUploadBytes)}}, slices.Repeat([]*devicev1.Report{good}, rpc.MaxUploadReports+1)} {
		if _, err := w.devices().Upload(t.Context(), w.batch(reports...)); connect.CodeOf(err) != connect.CodeResourceExhausted {
			t.Errorf("got %v", err)
		}
	}
	w.wantCounts(w.Finish("query"), "a=1")
	w.want(closed, w.report(task, "late"))
	if r := w.run(); r.GetReports() != 1 || r.GetMalformed() != 3 || r.GetOversized() != 1 || r.GetDuplicate() != 1 || r.GetLate() != 1 {
		t.Errorf("got %v", r)
	}
	if _, text := get(t, w.Device.Address+"/metrics", w.Analyst.Token); !strings.Contains(text, `pawpaw_reports_total{receipt="malformed"} 3`) {
		t.Errorf("the metrics are\n%s", text)
	}
}

func TestAnalystsAndMetricsNeedTheToken(t *testing.T) {
	t.Parallel()
	w := start(t, serve.Options{MetricsListen: "127.0.0.1:0"})
	for _, wrong := range []string{"", "wrong", w.Device.Credential} {
		_, err := pawtest.Must(analyst.New(analyst.Config{Address: w.Analyst.Address, Token: wrong})).List(t.Context())
		if status, _ := get(t, w.Analyst.Address+"/metrics", wrong); connect.CodeOf(err) != connect.CodeUnauthenticated || status != http.StatusUnauthorized {
			t.Errorf("with %q, got %v and %d", wrong, err, status)
		}
	}
	for _, url := range []string{w.Analyst.Address + "/healthz", w.Analyst.Address + "/readyz", "http://" + w.MetricsAddr.String() + "/metrics"} {
		if status, _ := get(t, url, ""); status != http.StatusOK {
			t.Errorf("%s gave %d", url, status)
		}
	}
	for _, name := range []string{serve.AnalystFile, serve.DeviceFile, serve.DatabaseFile, serve.DatabaseFile + "-wal"} {
		if mode := pawtest.Must(os.Stat(filepath.Join(w.Options.Dir, name))).Mode().Perm(); mode != 0o600 {
			t.Errorf("%s has mode %v", name, mode)
		}
	}
}

// A transcript is all that the operator can see.
type transcript struct {
	mu   sync.Mutex
	seen bytes.Buffer
}

func (s *transcript) Write(p []byte) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.seen.Write(p)
}

type teeResponse struct {
	http.ResponseWriter
	copy io.Writer
}

func (r teeResponse) Write(p []byte) (int, error) {
	return io.MultiWriter(r.copy, r.ResponseWriter).Write(p)
}

func (s *transcript) watch(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		request, _ := httputil.DumpRequest(r, true) // the handler meets the same error
		_, _ = s.Write(request)
		next.ServeHTTP(teeResponse{w, s}, r)
	})
}

func (s *transcript) readFiles(t *testing.T, dir string) {
	pawtest.OK(t, filepath.WalkDir(dir, func(path string, entry os.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			pawtest.Must(s.Write(pawtest.Must(os.ReadFile(path))))
		}
		return err
	}))
}

func TestAMarkerInADevicesRowsIsNowhereOutsideTheEnclave(t *testing.T) {
	t.Parallel()
	const marker, common = "MARKER-7f3a9c", "COMMON-51d2e8"
	var all transcript
	link := newSocket(t, pawtest.Must(enclave.NewEphemeral()))
	watched := http.NewServeMux()
	watched.Handle("/", all.watch(link.handler.Load()))
	link.handler.Store(watched)
	w := start(t, serve.Options{
		Enclave: link.address, Watch: all.watch, Log: slog.New(slog.NewTextHandler(&all, &slog.HandlerOptions{Level: slog.LevelDebug})),
		Tuning: orchestrator.Tuning{Limits: aggregator.Limits{JournalBytes: 500}},
	})
	// The threshold is under 10, and each step of noise is e^4.5 times rarer, so 30 devices pass and one does not, but for a chance of 1e-12.
	task := w.open("query: {onDeviceQuery: SELECT k FROM t, dimensionCols: k}\nprivacy: {centralDP: {epsilon: 4.5, delta: 1e-12}}\nschedule: {shards: 2}")
	w.answer(task, marker)
	w.answer(task, slices.Repeat([]string{common}, 30)...)
	all.readFiles(t, w.Options.Dir)
	get(t, w.Device.Address+"/metrics", w.Analyst.Token)
	found := func(text string) bool {
		all.mu.Lock()
		defer all.mu.Unlock()
		return bytes.Contains(all.seen.Bytes(), []byte(text))
	}
	if found(common) || w.count("pawpaw_blobs") == 0 {
		t.Error("a key showed before the release, or there was no snapshot to look at")
	}
	w.Finish("query")
	if all.readFiles(t, w.Options.Dir); found(marker) || !found(common) {
		t.Errorf("found the lone key: %v; the released one: %v", found(marker), found(common))
	}
}

// stalled is an enclave that takes no report until it is let go.
type stalled struct {
	*enclave.Enclave
	entered, letGo chan struct{}
}

func (s stalled) Ingest(ctx context.Context, req *enclavev1.IngestRequest) (*enclavev1.IngestResponse, error) {
	s.entered <- struct{}{}
	<-s.letGo
	return s.Enclave.Ingest(ctx, req)
}

func TestOverloadIsAnsweredWithADelay(t *testing.T) {
	t.Parallel()
	for name, tuning := range map[string]orchestrator.Tuning{
		"queue":     {Limits: aggregator.Limits{QueueBytes: 1}},
		"in flight": {InFlightBytes: 48 << 10},
	} {
		t.Run(name, func(t *testing.T) {
			e := stalled{pawtest.Must(enclave.NewEphemeral()), make(chan struct{}, 10), make(chan struct{})}
			w := start(t, serve.Options{Enclave: newSocket(t, e).address, Tuning: tuning})
			task := w.open(counts)
			first, second := w.batch(w.report(task, "a")), w.batch(w.report(task, "b"))
			var wg sync.WaitGroup
			wg.Go(func() { pawtest.Must(w.devices().Upload(t.Context(), first)) })
			<-e.entered

			ctx, info := connect.NewClientContext(t.Context())
			res, err := w.devices().Upload(ctx, second)
			if refused := connect.CodeOf(err) == connect.CodeUnavailable || err == nil && res.GetReceipts()[0] == tryAgain; !refused || retry.AskedDelay(info) == 0 {
				t.Errorf("got %v and %v, with a delay of %v", res, err, retry.AskedDelay(info))
			}
			close(e.letGo)
			wg.Wait()
			pawtest.Eventually(t, "the same batch is taken", func() bool {
				res, err := w.devices().Upload(t.Context(), second)
				return err == nil && res.GetReceipts()[0] == accepted
			})
			pawtest.Must(w.Client.Close(t.Context(), "query"))
			w.wantCounts(w.Finish("query"), "a=1", "b=1")
		})
	}
}

// slowRelease is an enclave that finishes no release until it is let go.
type slowRelease struct {
	*enclave.Enclave
	entered, letGo chan struct{}
}

func (s slowRelease) SealRelease(ctx context.Context, req *enclavev1.SealReleaseRequest) (*enclavev1.SealReleaseResponse, error) {
	s.entered <- struct{}{}
	<-s.letGo
	return s.Enclave.SealRelease(ctx, req)
}

func TestALongReleaseHoldsUpNoOtherQuery(t *testing.T) {
	t.Parallel()
	e := slowRelease{pawtest.Must(enclave.NewEphemeral()), make(chan struct{}, 10), make(chan struct{})}
	w := start(t, serve.Options{Enclave: newSocket(t, e).address})
	releasing, other := w.open(counts+"schedule: {releases: 2, releaseEvery: 1h}"), w.open(counts+"name: z")
	w.clock.Advance(hour)
	<-e.entered
	turnedAway := w.report(releasing, "a")
	if got := w.upload(turnedAway, w.report(other, "b")); got[0] != tryAgain || got[1] != accepted {
		t.Errorf("got %v", got)
	}
	close(e.letGo)
	w.want(accepted, turnedAway)
	w.wantCounts(w.Finish("query"), "a=1")
}

func TestAcceptingAndClosingExcludeEachOther(t *testing.T) {
	t.Parallel()
	for _, shards := range []string{"1", "3"} {
		w := start(t, serve.Options{})
		task := w.open(counts + "schedule: {shards: " + shards + "}")
		var batches []*devicev1.UploadRequest
		for range 100 {
			batches = append(batches, w.batch(w.report(task, "a")))
		}
		receipts := make(chan devicev1.Receipt)
		for part := range slices.Chunk(batches, 10) {
			go func() {
				for _, batch := range part {
					receipts <- pawtest.Must(w.devices().Upload(t.Context(), batch)).GetReceipts()[0]
				}
			}()
		}
		var closing sync.WaitGroup
		var acknowledged float64
		for i := range batches {
			if <-receipts == accepted {
				acknowledged++
			}
			if i == 20 {
				closing.Go(func() { pawtest.Must(w.Client.Close(t.Context(), "query")) })
			}
		}
		closing.Wait()
		if got := w.Finish("query").GetRows()[0].GetEstimates()[0].GetValue(); got != acknowledged {
			t.Errorf("with %s shards, %v were acknowledged and %v counted", shards, acknowledged, got)
		}
	}
}
