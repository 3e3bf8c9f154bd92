package enclave

import (
	"context"
	"encoding/binary"
	"errors"

	"github.com/pawpaw-fa/pawpaw/internal/enclave/keeper"
	o "github.com/pawpaw-fa/pawpaw/internal/enclave/oblivious"
	enclavev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/enclave/v1"
)

// settle folds the histogram, and cuts it to a size that the host may know. It reports
// whether open keys have made their room grow. The caller holds s.mu.
func (s *session) settle(ctx context.Context, k keeper.Keeper) (grown bool, err error) {
	domain := int(s.plan.Shape.GetDomainSize())
	for table, t := range []*sums{&s.sum.keys, &s.sum.cells} {
		held, room, step := t.fold(), domain*[]int{1, s.sum.Slots}[table], uint32(0)
		if domain == 0 {
			if room, step, err = s.grow(ctx, k, table, t, int64(held)); err != nil {
				return false, keeperError(err)
			}
		}
		t.cut(min(t.most, room))
		grown = grown || step > 0
	}
	return grown, nil
}

// grow returns a number of rows that is enough for those which a table of open keys holds.
//
// The host can restore a snapshot, add reports of its own and one device's, and snapshot again, without limit. If the
// size followed the keys held, however coarsely, it could sit at the edge of a step and test that device's keys.
// So each step is decided by the sparse vector technique, and the keeper lets it happen once. plan.Growth has the price.
func (s *session) grow(ctx context.Context, k keeper.Keeper, table int, t *sums, held int64) (room int, step uint32, err error) {
	for growth := s.plan.Growth()[table]; ; {
		threshold, most, decay := growth.Step(step)
		if room = int(most) * t.perReport; t.most <= room {
			return room, step, nil
		}
		// The threshold's noise is the same whenever it is asked, and the other is fresh.
		law, fixed := newGeometric(decay), seeded([32]byte(derive(s.secret, binary.BigEndian.AppendUint32([]byte{byte(table)}, step), "room threshold")))
		threshold += fixed.laplace(law) - fresh().geometric(law)
		threshold = int64(o.Pick(o.LessSigned(most, threshold), uint64(most), uint64(threshold)))
		over := o.LessSigned(threshold*int64(t.perReport), held)

		// Nothing acts on the answer until the keeper has it, so that calls made at once cannot each show their own.
		wanted := over != 0
		grow, command := &enclavev1.Command_Grow{Doublings: step, Wanted: &wanted}, &enclavev1.Command{RunId: s.plan.ID[:], Secret: s.secret}
		if command.Change = (&enclavev1.Command_Widen{Widen: grow}); table == 1 {
			command.Change = &enclavev1.Command_WidenCells{WidenCells: grow}
		}
		record, err := k.Do(ctx, command)
		switch made := []uint32{record.GetSteps(), record.GetCellSteps()}[table]; {
		case err != nil:
			return 0, 0, err
		case made != step:
			step = made
		case o.Public(over) != 0: // the keeper has just said that it is zero, unless it does not know the command
			return 0, 0, errors.New("it is older than this enclave, and must be upgraded")
		default:
			return room, step, nil
		}
	}
}
