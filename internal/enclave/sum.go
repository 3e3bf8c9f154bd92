package enclave

import (
	"crypto/sha256"
	"hash"
	"runtime"
	"sync"

	"connectrpc.com/connect/v2"

	o "github.com/pawpaw-fa/pawpaw/internal/enclave/oblivious"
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
	sum     *histogram
}

func newSession(p *plan.Plan, secret []byte, exposed bool) *session {
	return &session{plan: p, secret: secret, seen: newIDSet(), trail: sha256.New(), sum: newHistogram(p, secret, exposed)}
}

func (s *session) merging() bool { return s.merged != nil }

var errOutOfTurn = connect.NewError(connect.CodeInvalidArgument, "the session cannot take this call now")

// An opened report is valid if it decrypted and belongs to the shard.
type opened struct {
	valid bool
	id    report.ID
	rows  rows
}

// ingest decrypts on as many cores as the batch is worth, then counts in order.
func (s *session) ingest(reports [][]byte) ([]enclavev1.Verdict, error) {
	const worthACore = 32
	results, workers := make([]opened, len(reports)), min(runtime.GOMAXPROCS(0), 1+len(reports)/worthACore)
	work := func(first int) {
		for i := first; i < len(reports); i += workers {
			if id, payload, err := s.opener.Open(reports[i]); err == nil && id.Shard(s.shards) == s.shard {
				o.Secret(payload)
				results[i] = opened{valid: true, id: id, rows: s.sum.parse(payload)}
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
			s.reports++
			s.sum.add(r.rows, 1)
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
