package enclave

import (
	"runtime"
	"sync"

	"github.com/pawpaw-fa/pawpaw/internal/histogram"
	"github.com/pawpaw-fa/pawpaw/internal/plan"
	"github.com/pawpaw-fa/pawpaw/internal/report"
	enclavev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/enclave/v1"
)

// A session is the secure sum of one run.
type session struct {
	plan   *plan.Plan
	opener *report.Opener

	mu      sync.Mutex
	seen    map[report.ID]struct{}
	buckets map[string]bucket
	// sums is sparse, because a rare key touches few of a large block's slots.
	sums map[address]histogram.Sum
}

type bucket struct {
	id      uint64
	devices int64
}

type address struct {
	bucket      uint64
	block, slot uint32
}

func newSession(p *plan.Plan, opener *report.Opener) *session {
	return &session{
		plan:    p,
		opener:  opener,
		seen:    map[report.ID]struct{}{},
		buckets: map[string]bucket{},
		sums:    map[address]histogram.Sum{},
	}
}

// ingest decrypts on every core, then counts in order.
func (s *session) ingest(reports [][]byte) []enclavev1.Verdict {
	type opened struct {
		ok      bool
		id      report.ID
		entries []report.Entry
	}
	results := make([]opened, len(reports))
	workers := min(runtime.GOMAXPROCS(0), len(reports))
	var wg sync.WaitGroup
	for w := range workers {
		wg.Go(func() {
			for i := w; i < len(reports); i += workers {
				id, payload, err := s.opener.Open(reports[i])
				if err != nil {
					continue
				}
				// A report that breaks its bounds counts as an empty one. Refusing it
				// would tell the host something of what it holds.
				entries, _ := report.Unmarshal(s.plan, payload)
				results[i] = opened{ok: true, id: id, entries: entries}
			}
		})
	}
	wg.Wait()

	s.mu.Lock()
	defer s.mu.Unlock()
	verdicts := make([]enclavev1.Verdict, len(reports))
	for i, r := range results {
		switch _, seen := s.seen[r.id]; {
		case !r.ok:
			verdicts[i] = enclavev1.Verdict_VERDICT_MALFORMED
		case seen:
			verdicts[i] = enclavev1.Verdict_VERDICT_DUPLICATE
		default:
			verdicts[i] = enclavev1.Verdict_VERDICT_COUNTED
			s.seen[r.id] = struct{}{}
			s.add(r.entries)
		}
	}
	return verdicts
}

func (s *session) add(entries []report.Entry) {
	for _, e := range entries {
		b, ok := s.buckets[e.Key]
		if !ok {
			b.id = uint64(len(s.buckets)) + 1 // 0 is left for buckets that no report touched
		}
		b.devices++
		s.buckets[e.Key] = b
		for block, cells := range e.Blocks {
			for _, c := range cells {
				at := address{bucket: b.id, block: uint32(block), slot: c.Slot}
				s.sums[at] = s.sums[at].Add(c.Value)
			}
		}
	}
}
