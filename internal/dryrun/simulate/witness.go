package simulate

import (
	"fmt"

	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
	"github.com/pawpaw-fa/pawpaw/internal/client/respond"
	"github.com/pawpaw-fa/pawpaw/internal/client/sandbox"
	"github.com/pawpaw-fa/pawpaw/internal/dryrun/fleet"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
)

// deviceBytes bounds the rows of one device that are held for the exact answer.
const deviceBytes = 64 << 20

// watch has a runner keep what each device's SQL returns. Seen gives the rows of its newest answer.
func watch(devices *fleet.Runner) (seen func(respond.Answer) ([][]value.Value, error)) {
	var rows sandbox.Rows
	devices.Witness = func(n int, row []value.Value) {
		if n == 0 {
			rows = sandbox.Rows{}
		}
		if rows.Bytes <= deviceBytes {
			rows.Add(row)
		}
	}
	return func(a respond.Answer) ([][]value.Value, error) {
		if a.Losses.Rows == 0 {
			rows = sandbox.Rows{}
		} else if rows.Bytes > deviceBytes {
			return nil, hint.With(fmt.Errorf("one device's SQL returns over %d MiB, too much to set beside the result", deviceBytes>>20), "aggregate in the SQL, or return shorter values")
		}
		return rows.Values, nil
	}
}
