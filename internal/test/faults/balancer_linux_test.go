package faults

import (
	"bytes"
	"context"
	"io"
	"maps"
	"math"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"slices"
	"sync"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/report"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/rpc"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	devicev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/device/v1"
)

// dropRate is the part of all acknowledgements that never reach the device.
const dropRate = 0.02

// A balancer stands before the forwarders, as in production. It also paces the
// fleet, so that every fault meets traffic, and drops acknowledgements.
type balancer struct {
	url    string
	shards uint32
	client *http.Client

	mu sync.Mutex
	// ready has a context for each backend that passes its check, which ends when it fails one.
	ready map[string]context.Context
	rng   *rand.Rand
	// uploading is how many uploads have been let through and not answered. moved is signalled when more may be.
	allowance, uploading int
	moved                sync.Cond
	// acknowledged has each report that the server acknowledged, dropped or not.
	acknowledged map[report.ID]bool
	// sent has, for each shard, when its newest acknowledged upload was sent.
	sent    map[uint32]time.Time
	dropped int
}

func newBalancer(t *testing.T, shards uint32, backends ...string) *balancer {
	b := &balancer{
		shards: shards, client: rpc.NewHTTPClient(128), rng: rand.New(rand.NewPCG(*seed, 1)),
		ready: map[string]context.Context{}, acknowledged: map[report.ID]bool{}, sent: map[uint32]time.Time{},
	}
	b.moved.L = &b.mu
	server := httptest.NewServer(b)
	t.Cleanup(func() { b.allow(math.MaxInt); server.Close() })
	b.url = server.URL
	for _, backend := range backends {
		go b.check(t.Context(), backend)
	}
	return b
}

func isReady(ctx context.Context, client *http.Client, address string) bool {
	ctx, cancel := context.WithTimeout(ctx, 2*time.Second)
	defer cancel()
	res, err := client.Do(pawtest.Must(http.NewRequestWithContext(ctx, http.MethodGet, "http://"+address+"/readyz", nil)))
	return err == nil && res.Body.Close() == nil && res.StatusCode == http.StatusOK
}

func (b *balancer) check(ctx context.Context, backend string) {
	for ; ctx.Err() == nil; time.Sleep(100 * time.Millisecond) {
		up, down := context.WithCancel(ctx)
		for ; isReady(ctx, b.client, backend); time.Sleep(500 * time.Millisecond) {
			b.locked(func() { b.ready[backend] = up })
		}
		b.locked(func() { delete(b.ready, backend) })
		down()
	}
}

func (b *balancer) locked(f func()) {
	b.mu.Lock()
	defer b.mu.Unlock()
	f()
}

// progress returns how many reports have been acknowledged, and whether that is all that may be for now.
func (b *balancer) progress() (n int, held bool) {
	b.locked(func() { n, held = len(b.acknowledged), b.full() })
	return n, held
}

func (b *balancer) full() bool { return len(b.acknowledged)+b.uploading >= b.allowance }

// allow lets uploads through until n reports have been acknowledged.
func (b *balancer) allow(n int) {
	b.locked(func() { b.allowance = max(b.allowance, n) })
	b.moved.Broadcast()
}

// admit waits for an upload's turn.
func (b *balancer) admit() (done func()) {
	b.locked(func() {
		for b.full() {
			b.moved.Wait()
		}
		b.uploading++
	})
	return func() {
		b.locked(func() { b.uploading-- })
		b.moved.Signal()
	}
}

// recovered reports whether every shard has acknowledged an upload that was sent after a time.
func (b *balancer) recovered(since time.Time) (all bool) {
	b.locked(func() {
		all = len(b.sent) == int(b.shards) && !slices.ContainsFunc(slices.Collect(maps.Values(b.sent)), since.After)
	})
	return all
}

func (b *balancer) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	request, err := io.ReadAll(r.Body)
	upload := r.URL.Path == devicev1.DeviceServiceUploadProcedure
	if upload {
		defer b.admit()()
	}
	var backend string
	var up context.Context
	b.locked(func() {
		if backends := slices.Sorted(maps.Keys(b.ready)); len(backends) > 0 {
			backend = backends[b.rng.IntN(len(backends))]
			up = b.ready[backend]
		}
	})
	if err != nil || up == nil {
		http.Error(w, "no forwarder is ready", http.StatusServiceUnavailable)
		return
	}
	sent, onward := time.Now(), pawtest.Must(http.NewRequestWithContext(up, r.Method, "http://"+backend+r.URL.Path, bytes.NewReader(request)))
	onward.Header = r.Header
	res, err := b.client.Do(onward)
	if err != nil {
		panic(http.ErrAbortHandler)
	}
	defer res.Body.Close()
	response, err := io.ReadAll(res.Body)
	if err != nil || upload && res.StatusCode == http.StatusOK && b.observe(request, response, sent) {
		panic(http.ErrAbortHandler)
	}
	maps.Copy(w.Header(), res.Header)
	w.WriteHeader(res.StatusCode)
	_, _ = w.Write(response) // the caller may have given up
}

func (b *balancer) observe(request, response []byte, sent time.Time) (drop bool) {
	var req devicev1.UploadRequest
	var res devicev1.UploadResponse
	if proto.Unmarshal(request, &req) != nil || proto.Unmarshal(response, &res) != nil {
		return false
	}
	if receipt := res.GetReceipts()[0]; receipt != devicev1.Receipt_RECEIPT_ACCEPTED && receipt != devicev1.Receipt_RECEIPT_DUPLICATE {
		return false
	}
	b.locked(func() {
		id := report.IDOf(req.GetReports()[0].GetSealed())
		if b.acknowledged[id] = true; sent.After(b.sent[id.Shard(b.shards)]) {
			b.sent[id.Shard(b.shards)] = sent
		}
		if drop = b.rng.Float64() < dropRate; drop {
			b.dropped++
		}
	})
	return drop
}
