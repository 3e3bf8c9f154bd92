package forwarder

import (
	"context"
	"sync"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/store"
	devicev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/device/v1"
)

// tally counts rejected reports in memory, so that a rejection costs no write of its own.
type tally struct {
	// flushing makes flush wait for counts that another call is still writing.
	flushing sync.Mutex
	mu       sync.Mutex
	counts   map[plan.RunID]store.Rejected
}

func (t *tally) add(id plan.RunID, receipt devicev1.Receipt) {
	t.mu.Lock()
	defer t.mu.Unlock()
	c := t.counts[id]
	switch receipt {
	case devicev1.Receipt_RECEIPT_CLOSED:
		c.Late++
	case devicev1.Receipt_RECEIPT_DUPLICATE:
		c.Duplicate++
	case devicev1.Receipt_RECEIPT_MALFORMED:
		c.Malformed++
	case devicev1.Receipt_RECEIPT_OVERSIZED:
		c.Oversized++
	default:
		return
	}
	if t.counts == nil {
		t.counts = map[plan.RunID]store.Rejected{}
	}
	t.counts[id] = c
}

func (t *tally) flush(ctx context.Context, s *store.Store) error {
	t.flushing.Lock()
	defer t.flushing.Unlock()
	t.mu.Lock()
	counts := t.counts
	t.counts = nil
	t.mu.Unlock()
	if counts == nil {
		return nil
	}
	return s.AddRejected(context.WithoutCancel(ctx), counts)
}
