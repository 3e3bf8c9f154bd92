package enclave

import (
	"encoding/binary"
	"math/rand/v2"
	"runtime"
	"testing"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/report"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	enclavev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/enclave/v1"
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

// BenchmarkCore is all that the enclave does to a report but decrypt it, from an empty session on. It takes snapshots as often as an aggregator would.
func BenchmarkCore(b *testing.B) {
	const batch = 100
	for _, c := range []struct {
		name          string
		shape         *planv1.Shape
		keys, reports int
	}{
		{"declared", &planv1.Shape{DomainSize: 4096, MaxKeys: 1}, 4096, 1e6},
		{"open", meanOverOpenKeys(), 65_536, 1e6},
		{"long", &planv1.Shape{DomainSize: 4096, MaxKeys: 1}, 4096, 1e8},
	} {
		p := benchPlan(c.shape)
		payloads := make([][]byte, c.keys)
		for i := range payloads {
			payloads[i] = payloadOf(p, plan.DeclaredKey(i))
		}
		for way, exposed := range map[string]bool{"oblivious": false, "exposed": true} {
			b.Run(c.name+"/"+way, func(b *testing.B) {
				before, sealed, results := liveHeap(), make([]byte, 64), make([]opened, batch)
				var s *session
				for b.Loop() {
					s = newSession(p, testSecret, exposed)
					e := &Enclave{keeper: keeperOf(p, p.Mechanism()), sessions: map[string]*session{"": s}}
					for n, journal, snapshot := 0, 0, 0; n < c.reports; n++ {
						binary.LittleEndian.PutUint64(sealed[2:], uint64(n))
						results[n%batch] = opened{valid: true, id: report.IDOf(sealed), rows: s.sum.parse(payloads[n%c.keys])}
						if n%batch < batch-1 {
							continue
						}
						pawtest.Must(s.count(results))
						if journal += batch * report.Size(p, report.SuiteX25519); journal >= max(1<<20, snapshot/4) {
							journal, snapshot = 0, len(pawtest.Must(e.Snapshot(b.Context(), &enclavev1.SnapshotRequest{})).GetSealed())
						}
					}
				}
				b.ReportMetric(float64(b.Elapsed().Nanoseconds())/float64(b.N*c.reports), "ns/report")
				b.ReportMetric((liveHeap()-before)/float64(c.reports), "bytes/report")
				if s.reports != uint64(c.reports) {
					b.Fatalf("counted %d reports", s.reports)
				}
			})
		}
	}
}
