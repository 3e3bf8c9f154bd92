package enclave

import (
	"fmt"
	"math"
	"math/rand/v2"
	"runtime"
	"runtime/metrics"
	"slices"
	"testing"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/plaintext"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	enclavev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/enclave/v1"
	planv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/plan/v1"
)

// meanOverOpenKeys is the shape of a mean, with keys of the default length.
func meanOverOpenKeys() *planv1.Shape {
	return &planv1.Shape{MaxKeyBytes: 128, MaxKeys: 1, Blocks: []*planv1.Block{{Slots: 1, Norm: 1, SlotBound: 1, Weight: 1}, {Slots: 1, Norm: 1 << 19, SlotBound: 1 << 19, Weight: 1}}}
}

func payloadOf(p *plan.Plan, keys ...string) []byte {
	var entries []plaintext.Entry
	for _, key := range keys {
		e := plaintext.Entry{Key: key}
		for _, b := range p.Shape.GetBlocks() {
			e.Blocks = append(e.Blocks, []plaintext.Cell{{Slot: b.GetSlots() - 1, Value: int64(b.GetSlotBound())}})
		}
		entries = append(entries, e)
	}
	return pawtest.Must(plaintext.Marshal(p, entries))
}

// welch returns Welch's t between two sets of times, without the slowest tenth of all, which interruptions make.
func welch(times [2][]float64) float64 {
	all := slices.Sorted(slices.Values(slices.Concat(times[0], times[1])))
	var means, errors [2]float64
	for i, kept := range times {
		kept = slices.DeleteFunc(kept, func(x float64) bool { return x > all[len(all)*9/10] })
		n := float64(len(kept))
		for _, x := range kept {
			means[i] += x / n
		}
		for _, x := range kept {
			errors[i] += (x - means[i]) * (x - means[i]) / (n - 1) / n
		}
	}
	return math.Abs(means[0]-means[1]) / math.Sqrt(errors[0]+errors[1])
}

// BenchmarkTiming is an operator who replays one of two reports, chosen at random, into a copy of one
// histogram, and times its parsing, adding and folding. The exposed sum is there to show what a leak looks like.
func BenchmarkTiming(b *testing.B) {
	const samples = 200_000
	declared, tree := meanOverOpenKeys(), meanOverOpenKeys()
	declared.MaxKeyBytes, declared.DomainSize = 0, 4096
	tree.Blocks = []*planv1.Block{{Slots: 4, Norm: 1, SlotBound: 1, Weight: 1}, {Slots: 4096, Norm: 1, SlotBound: 1, Weight: 1}}
	known, unknown := plan.DeclaredKey(3), plan.DeclaredKey(4000)
	for _, c := range []struct {
		name    string
		shape   *planv1.Shape
		exposed bool
	}{{"declared", declared, false}, {"open", meanOverOpenKeys(), false}, {"tree", tree, false}, {"exposed", meanOverOpenKeys(), true}} {
		p := benchPlan(c.shape)
		for name, pair := range map[string][2][]byte{"empty-full": {payloadOf(p), payloadOf(p, known)}, "new-known": {payloadOf(p, unknown), payloadOf(p, known)}} {
			b.Run(c.name+"/"+name, func(b *testing.B) {
				var before []rows
				for i := range 7 {
					before = append(before, newHistogram(p, testSecret, false).parse(payloadOf(p, plan.DeclaredKey(i))))
				}
				var times [2][]float64
				for b.Loop() {
					// The reports are laid out beforehand, so that which one is read leaves no trace in the caches.
					kinds, payloads := make([]int, samples), make([]byte, 0, samples*p.PayloadSize())
					for i := range kinds {
						kinds[i] = rand.IntN(2)
						payloads = append(payloads, pair[kinds[i]]...)
					}
					took := make([]time.Duration, samples)
					for i := range took {
						h := newHistogram(p, testSecret, c.exposed)
						for _, r := range before {
							h.add(r, 1)
						}
						start := time.Now()
						h.add(h.parse(payloads[i*p.PayloadSize():][:p.PayloadSize()]), 1)
						h.keys.fold()
						h.cells.fold()
						took[i] = time.Since(start)
					}
					times = [2][]float64{}
					for i, kind := range kinds {
						times[kind] = append(times[kind], float64(took[i]))
					}
				}
				t := welch(times)
				if b.ReportMetric(t, "t"); (t >= 4.5) != c.exposed {
					b.Errorf("Welch's t is %.1f", t)
				}
			})
		}
	}
}

// BenchmarkPrivateRelease seals and opens a release of a million open keys, each with a mean, that all pass the threshold.
// Its memory is all that the process has taken from the system.
func BenchmarkPrivateRelease(b *testing.B) {
	const keys, devices = 1_000_000, 200
	for _, mechanism := range []planv1.Mechanism{plan.Staircase, plan.Gaussian} {
		b.Run(mechanism.String(), func(b *testing.B) {
			p := benchPlan(meanOverOpenKeys())
			for b.Loop() {
				b.StopTimer()
				e, s := pawtest.Must(NewEphemeral()), newSession(p, testSecret, false)
				e.keeper, e.sessions[""], s.shards = keeperOf(p, mechanism), s, 1
				for i := range keys {
					s.sum.row(&s.sum.keys.Table, fmt.Sprintf("key-%08d", i))[2] = devices
				}
				s.reports, s.sum.keys.most = keys*devices, keys*devices
				pawtest.Must(s.settle(b.Context(), e.keeper))
				runtime.GC()
				b.StartTimer()
				sealed := pawtest.Must(e.SealRelease(b.Context(), &enclavev1.SealReleaseRequest{Last: true})).GetSealed()
				if opened := pawtest.Must(e.OpenRelease(b.Context(), &enclavev1.OpenReleaseRequest{Sealed: sealed})); len(opened.GetHistogram()) < 20*keys {
					b.Fatalf("the release has %d bytes", len(opened.GetHistogram()))
				}
			}
			taken := []metrics.Sample{{Name: "/memory/classes/total:bytes"}}
			metrics.Read(taken)
			b.ReportMetric(float64(taken[0].Value.Uint64())/(1<<20), "MiB")
		})
	}
}
