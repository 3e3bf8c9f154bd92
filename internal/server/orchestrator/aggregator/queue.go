package aggregator

import (
	"sync"
	"sync/atomic"
	"time"

	devicev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/device/v1"
)

// A call is one Submit, waiting for its receipts.
type call struct {
	receipts []devicev1.Receipt
	left     atomic.Int64
	done     chan struct{}
}

func (c *call) settle() {
	if c.left.Add(-1) == 0 {
		close(c.done)
	}
}

// An upload is one report of a call. Its receipt is RETRY until it is set.
type upload struct {
	sealed []byte
	call   *call
	index  int
}

// cost includes what it takes to keep track of a report, however short.
func (u upload) cost() int64 { return int64(len(u.sealed)) + 256 }

// A queue holds the uploads that wait for one worker.
type queue struct {
	// filled has a value whenever there may be something to take.
	filled chan struct{}
	bytes  *atomic.Int64

	mu      sync.Mutex
	waiting []upload
	// closed is set while the queue turns uploads away.
	closed bool
}

func newQueue(bytes *atomic.Int64) *queue {
	return &queue{filled: make(chan struct{}, 1), bytes: bytes}
}

func signal(c chan struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

func (q *queue) push(u upload) bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	if !q.closed {
		q.waiting = append(q.waiting, u)
		q.bytes.Add(u.cost())
		signal(q.filled)
	}
	return !q.closed
}

// take returns the oldest uploads, which the caller must finish.
func (q *queue) take() (batch []upload) {
	const batchBytes = 4 << 20
	q.mu.Lock()
	defer q.mu.Unlock()
	n := 0
	for size := int64(0); n < len(q.waiting) && size < batchBytes; n++ {
		size += q.waiting[n].cost()
	}
	if batch, q.waiting = q.waiting[:n], q.waiting[n:]; len(q.waiting) > 0 {
		signal(q.filled)
	} else {
		q.waiting = nil
	}
	return batch
}

func (q *queue) finish(batch []upload) {
	for _, u := range batch {
		q.bytes.Add(-u.cost())
		u.call.settle()
	}
}

// patience is how long uploads wait behind one step of a worker.
const patience = 2 * time.Second

// during runs a step. If that is slow, as a large release or restore is, the queue
// is closed until it ends. Uploads that waited would fill the node's memory, and
// hold up every other query.
func (q *queue) during(step func()) {
	fired := make(chan struct{})
	timer := time.AfterFunc(patience, func() { q.close(); close(fired) })
	if step(); !timer.Stop() {
		<-fired
		q.mu.Lock()
		defer q.mu.Unlock()
		q.closed = false
	}
}

// close turns away whatever is waiting, and all that comes later.
func (q *queue) close() {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.finish(q.waiting)
	q.waiting, q.closed = nil, true
}
