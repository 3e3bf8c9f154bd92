package enclave

import (
	"crypto/sha256"
	"hash"
	"runtime"
	"sync"

	"connectrpc.com/connect/v2"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/histogram"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/report"
	enclavev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/enclave/v1"
)

// A session is the secure sum of one shard of a run, or the merge of all its shards.
type session struct {
	plan          *plan.Plan
	secret        []byte
	opener        *report.Opener
	shard, shards uint32
	// merged has the shards that a merging session holds. It is nil in any other.
	merged map[uint32]bool

	mu sync.Mutex
	// restoring is set while the session has ids whose reports its histogram lacks.
	restoring bool
	seen      *idSet
	// trail is the hash of the ids in order. It lets the host keep them apart from a snapshot.
	trail   hash.Hash
	reports uint64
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

func newSession(p *plan.Plan) *session {
	return &session{
		plan:    p,
		seen:    newIDSet(),
		trail:   sha256.New(),
		buckets: map[string]bucket{},
		sums:    map[address]histogram.Sum{},
	}
}

func (s *session) merging() bool { return s.merged != nil }

var errOutOfTurn = connect.NewError(connect.CodeInvalidArgument, "the session cannot take this call now")

// An opened report is valid if it decrypted and belongs to the shard.
type opened struct {
	valid   bool
	id      report.ID
	entries []report.Entry
}

// ingest decrypts on as many cores as the batch is worth, then counts in order.
func (s *session) ingest(reports [][]byte) ([]enclavev1.Verdict, error) {
	const worthACore = 32
	results, workers := make([]opened, len(reports)), min(runtime.GOMAXPROCS(0), 1+len(reports)/worthACore)
	work := func(first int) {
		for i := first; i < len(reports); i += workers {
			if id, payload, err := s.opener.Open(reports[i]); err == nil && id.Shard(s.shards) == s.shard {
				// A report that breaks its bounds counts as an empty one. Refusing it
				// would tell the host something of what it holds.
				entries, _ := report.Unmarshal(s.plan, payload)
				results[i] = opened{valid: true, id: id, entries: entries}
			}
		}
	}
	var wg sync.WaitGroup
	for first := 1; first < workers; first++ {
		wg.Go(func() { work(first) })
	}
	work(0)
	wg.Wait()
	return s.count(results)
}

func (s *session) count(results []opened) ([]enclavev1.Verdict, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.restoring || s.merging() {
		return nil, errOutOfTurn
	}
	for _, r := range results {
		s.seen.warm(r.id)
	}
	verdicts := make([]enclavev1.Verdict, len(results))
	for i, r := range results {
		switch {
		case !r.valid:
			verdicts[i] = enclavev1.Verdict_VERDICT_MALFORMED
		case s.see(r.id):
			verdicts[i] = enclavev1.Verdict_VERDICT_COUNTED
			s.add(r.entries)
		default:
			verdicts[i] = enclavev1.Verdict_VERDICT_DUPLICATE
		}
	}
	return verdicts, nil
}

// see records an id, and reports whether it is new.
func (s *session) see(id report.ID) bool {
	if !s.seen.add(id) {
		return false
	}
	s.trail.Write(id[:])
	return true
}

// addDevices returns the key's bucket.
func (s *session) addDevices(key string, n int64) bucket {
	b, ok := s.buckets[key]
	if !ok {
		b.id = uint64(len(s.buckets)) + 1 // 0 is left for buckets that no report touched
	}
	b.devices += n
	s.buckets[key] = b
	return b
}

// add counts one report.
func (s *session) add(entries []report.Entry) {
	s.reports++
	for _, e := range entries {
		b := s.addDevices(e.Key, 1)
		for block, cells := range e.Blocks {
			for _, c := range cells {
				at := address{bucket: b.id, block: uint32(block), slot: c.Slot}
				s.sums[at] = s.sums[at].Add(c.Value)
			}
		}
	}
}
