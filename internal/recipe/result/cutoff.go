package result

import (
	"fmt"
	"slices"

	"github.com/pawpaw-fa/pawpaw/internal/recipe/metric"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
)

// CutoffKind is the kind of the warning that states a cut-off.
const CutoffKind = "cutoff"

// stateCutoffs warns of some cut-offs, in place of those of any older window.
func stateCutoffs(r *analystv1.Result, where string, cutoffs []metric.Cutoff) {
	if len(cutoffs) == 0 {
		return
	}
	r.Warnings = slices.DeleteFunc(r.Warnings, func(w *analystv1.Warning) bool { return w.GetKind() == CutoffKind })
	for _, c := range cutoffs {
		if c.High == 0 {
			warn(r, CutoffKind, fmt.Sprintf("%stoo few devices have a value of `%s` other than 0 to find its bounds, so it is NULL", where, c.Column), "set its `bounds`, or raise epsilon")
			continue
		}
		warn(r, CutoffKind,
			fmt.Sprintf("%s`%s` has no bounds and found its own cut-off: a device whose total for a key is above %s or below %s is left out of its sum", where, c.Column, power(c.High), power(c.Low)),
			"too few devices are beyond the cut-off to tell from noise; to count them, set `bounds`, which clamps their values")
	}
}

// power spells a power of two: in full if it is a whole number of up to 12 digits.
func power(x float64) string {
	if x*x >= 1 {
		return fmt.Sprintf("%.12g", x)
	}
	return fmt.Sprintf("%.3g", x)
}
