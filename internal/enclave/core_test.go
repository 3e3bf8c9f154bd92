package enclave

import (
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"runtime"
	"testing"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/plaintext"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/report"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	planv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/plan/v1"
)

func TestTheIDSetAgreesWithAMap(t *testing.T) {
	rng, set, want := rand.New(rand.NewPCG(1, 2)), newIDSet(), map[report.ID]bool{}
	for range 200_000 {
		// Few values in each part, so that ids repeat, share a home, and differ in one byte.
		id := report.ID{8: byte(rng.IntN(2)), 10: byte(rng.IntN(2)), 11: byte(2 * rng.IntN(3))}
		binary.LittleEndian.PutUint64(id[:], rand.New(rand.NewPCG(rng.Uint64N(10_000), 0)).Uint64())
		if set.warm(id); set.add(id) == want[id] {
			t.Fatalf("%x was held before: %v", id, want[id])
		}
		want[id] = true
	}
}

func benchPlan(shape *planv1.Shape) *plan.Plan {
	return pawtest.Must(plan.New(&planv1.Plan{Version: plan.Version, Shape: shape,
		Privacy: &planv1.Privacy{Model: planv1.Model_MODEL_CENTRAL_DP, Epsilon: 1, Delta: 1e-8, Releases: 1, LastShare: 1}}))
}

func liveHeap() float64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return float64(stats.HeapAlloc)
}

// BenchmarkCore is all that the enclave does to a report but decrypt it, from an empty session on.
func BenchmarkCore(b *testing.B) {
	const buckets, batch, journal = 51, 100, 20_000
	p := benchPlan(&planv1.Shape{DomainSize: buckets, MaxKeys: 1})
	var payloads [buckets][]byte
	for i := range payloads {
		payloads[i] = pawtest.Must(plaintext.Marshal(p, []plaintext.Entry{{Key: plan.DeclaredKey(i)}}))
	}
	for _, reports := range []int{1e6, 1e8} {
		b.Run(fmt.Sprint(reports), func(b *testing.B) {
			before, sealed, results := liveHeap(), make([]byte, 64), make([]opened, batch)
			var s *session
			for b.Loop() {
				s = newSession(p, nil, false)
				for n := range reports {
					binary.LittleEndian.PutUint64(sealed[2:], uint64(n))
					results[n%batch] = opened{valid: true, id: report.IDOf(sealed), rows: s.sum.parse(payloads[n%buckets])}
					if n%batch == batch-1 {
						pawtest.Must(s.count(results))
					}
					if n%journal == journal-1 {
						pawtest.Must(s.settle(b.Context(), nil))
					}
				}
			}
			b.ReportMetric(float64(b.Elapsed().Nanoseconds())/float64(b.N*reports), "ns/report")
			b.ReportMetric((liveHeap()-before)/float64(reports), "bytes/report")
			if s.reports != uint64(reports) {
				b.Fatalf("counted %d reports", s.reports)
			}
		})
	}
}
