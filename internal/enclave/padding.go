package enclave

import (
	"context"
	cryptorand "crypto/rand"
	"encoding/binary"
	"math/bits"
	"math/rand/v2"

	"github.com/pawpaw-fa/pawpaw/internal/enclave/keeper"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	enclavev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/enclave/v1"
)

// The host can restore a snapshot, add reports of its own and one device's, and
// snapshot again, without limit. If the size followed the keys held, however
// coarsely, it could sit at the edge of a step and test that device's keys.
//
// So the size follows from the plan and the number of reports wherever it can.
// For open keys that would grow without end, and the size doubles by the sparse
// vector technique instead: a noisy weight is compared with a noisy threshold,
// and the keeper lets each doubling happen once. A weight only grows, by at most
// Δ for a report, so with Laplace noise of scale size/64 a doubling costs
// ε = 128Δ/size, and all of them together less than 256Δ/first. Plan.FirstRoom
// keeps that small.
const noiseScale = 1.0 / 64

// snapshotSize returns the length to which a snapshot's body is padded, and
// the room for open keys if that has doubled. The caller holds s.mu.
func (s *session) snapshotSize(ctx context.Context, k keeper.Keeper) (size int, grownTo uint64, err error) {
	w := s.plan.Weights()
	largest := binary.MaxVarintLen64 + float64(s.reports)*w.Report
	if s.plan.Declared() {
		return int(min(largest, binary.MaxVarintLen64+float64(s.plan.Shape.GetDomainSize())*w.FullKey)), 0, nil
	}
	first := float64(int(1) << bits.Len(uint(s.plan.FirstRoom()-1)))
	if largest <= first {
		return int(largest), 0, nil
	}

	weight := float64(len(s.sums)) * w.Cell
	for key := range s.buckets {
		weight += float64(plan.KeyWeight + len(key))
	}
	var fresh [32]byte
	for doublings := uint32(0); ; {
		room := first * float64(uint64(1)<<doublings)
		cryptorand.Read(fresh[:])
		fixed := derive(s.secret, binary.BigEndian.AppendUint32(nil, doublings), "snapshot threshold")
		// Half of the room is 32 scales, so the noise hides a full one with chance 1e-13.
		wanted := weight > room || weight+room*noiseScale*laplace(fresh) > room/2+room*noiseScale*laplace([32]byte(fixed))
		// The keeper's answer decides, so that calls made at once cannot each show their own.
		record, err := k.Do(ctx, &enclavev1.Command{RunId: s.plan.ID[:], Secret: s.secret, Change: &enclavev1.Command_Grow_{
			Grow: &enclavev1.Command_Grow{Doublings: doublings, Wanted: &wanted},
		}})
		if err != nil || record.GetDoublings() == doublings {
			return int(min(room, largest)), uint64(room) * uint64(min(doublings, 1)), err
		}
		doublings = record.GetDoublings()
	}
}

// laplace returns the draw of scale 1 that a seed stands for.
func laplace(seed [32]byte) float64 {
	rng := rand.New(rand.NewChaCha8(seed))
	return rng.ExpFloat64() - rng.ExpFloat64()
}
