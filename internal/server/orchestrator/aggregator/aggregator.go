// Package aggregator drives the enclave for each shard that this node owns: it
// feeds it reports, journals them, takes snapshots, and publishes releases.
package aggregator

import (
	"context"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/metrics"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/store"
	clusterv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/cluster/v1"
	devicev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/device/v1"
)

// Limits bound an aggregator's memory, and its time to recover.
type Limits struct {
	// JournalBytes is the least length of a shard's journal at which it takes a snapshot.
	JournalBytes int64
	// HistogramBytes is a quarter of the room for a shard's open keys at which the run is closed.
	HistogramBytes int64
	// QueueBytes bounds the reports that wait for the enclave.
	QueueBytes int64
}

// DefaultLimits suit a few gigabytes of memory.
var DefaultLimits = Limits{JournalBytes: 1 << 20, HistogramBytes: 96 << 20, QueueBytes: 64 << 20}

// Config needs all of its fields.
type Config struct {
	Limits
	// Enclaves are each of a different build.
	Enclaves []Enclave
	Store    *store.Store
	Now      func() time.Time
	Log      *slog.Logger
	Metrics  *metrics.Metrics
}

// Aggregator has one worker for each of its shards. It is safe for concurrent use.
type Aggregator struct {
	Config
	ctx     context.Context // ends at Close
	cancel  context.CancelFunc
	running sync.WaitGroup
	// queued is the bytes that wait in all the workers' queues.
	queued atomic.Int64
	hosts  []*host

	mu      sync.Mutex
	workers map[shardID]*worker
}

type shardID struct {
	run   plan.RunID
	index uint32
}

// New returns an aggregator. It takes up shards at each Tick.
func New(config Config) *Aggregator {
	ctx, cancel := context.WithCancel(context.Background())
	a := &Aggregator{Config: config, ctx: ctx, cancel: cancel, workers: map[shardID]*worker{}}
	for _, e := range config.Enclaves {
		h := &host{Enclave: e}
		h.platform.Store(e.Described)
		a.hosts = append(a.hosts, h)
	}
	return a
}

// Close stops the workers. Tick may not be called during or after it.
func (a *Aggregator) Close() {
	a.cancel()
	a.running.Wait()
}

// Tick starts and stops workers to match the store, and wakes those that have
// something due. It does not wait for them.
func (a *Aggregator) Tick(ctx context.Context) error {
	runs := make([][]store.Run, len(a.hosts))
	for i, h := range a.hosts {
		var err error
		if runs[i], err = a.Store.RunsOwnedBy(ctx, h.Node); err != nil {
			return err
		}
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	owned, held := map[shardID]*host{}, 0
	for i, h := range a.hosts {
		for _, run := range runs[i] {
			for _, shard := range run.Shards {
				id := shardID{run.ID, shard.Index}
				if owned[id] = h; a.workers[id] == nil {
					a.start(id, h)
				}
				troubled := a.workers[id].trouble.Load() != nil
				if troubled {
					held++
				}
				if troubled || !shard.Ready || run.Intent != store.Collect || releaseDue(run, a.Now()) {
					a.workers[id].wake()
				}
			}
		}
	}
	for id, w := range a.workers {
		if owned[id] != w.host {
			w.stop()
		}
	}
	a.Metrics.Shards.Set(float64(len(owned)))
	a.Metrics.HeldShards.Set(float64(held))
	return nil
}

// start needs a.mu.
func (a *Aggregator) start(id shardID, h *host) {
	ctx, stop := context.WithCancel(a.ctx)
	w := &worker{Aggregator: a, id: id, host: h, stop: stop, alarm: make(chan struct{}, 1), queue: newQueue(&a.queued)}
	a.workers[id] = w
	a.running.Go(func() {
		defer stop()
		w.loop(ctx)
		a.mu.Lock()
		defer a.mu.Unlock()
		delete(a.workers, id)
	})
}

// Submit implements the protocol. ACCEPTED and DUPLICATE both mean that the report is durable.
func (a *Aggregator) Submit(ctx context.Context, req *clusterv1.SubmitRequest) (*clusterv1.SubmitResponse, error) {
	reports := req.GetReports()
	c := &call{receipts: slices.Repeat([]devicev1.Receipt{devicev1.Receipt_RECEIPT_RETRY}, len(reports)), done: make(chan struct{})}
	c.left.Store(int64(len(reports)) + 1)
	a.mu.Lock()
	for i, r := range reports {
		run, _ := plan.ParseRunID(r.GetRunId())
		u := upload{sealed: r.GetSealed(), call: c, index: i}
		if w := a.workers[shardID{run, r.GetShard()}]; w == nil || a.queued.Load() >= a.QueueBytes || !w.queue.push(u) {
			c.settle()
		}
	}
	a.mu.Unlock()
	c.settle()
	select {
	case <-c.done:
		return &clusterv1.SubmitResponse{Receipts: c.receipts}, nil
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

// Trouble returns what holds up one of this node's shards, or "". The store has
// it too, unless the trouble is with the store.
func (a *Aggregator) Trouble(run plan.RunID, shard uint32) string {
	a.mu.Lock()
	defer a.mu.Unlock()
	if w := a.workers[shardID{run, shard}]; w != nil {
		if text := w.trouble.Load(); text != nil {
			return *text
		}
	}
	return ""
}

// KeeperFull reports whether a shard is held up by a keeper that has no room on its disk.
func (a *Aggregator) KeeperFull() bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	for _, w := range a.workers {
		// Only its words cross the enclave's protocol.
		if text := w.trouble.Load(); text != nil && strings.Contains(*text, "keeper: ") && strings.Contains(*text, syscall.ENOSPC.Error()) {
			return true
		}
	}
	return false
}
