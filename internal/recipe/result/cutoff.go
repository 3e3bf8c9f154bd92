package result

import (
	"fmt"
	"slices"

	"github.com/pawpaw-fa/pawpaw/internal/recipe/metric"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
)

// CutoffKind is the kind of the warning that states a cut-off.
const CutoffKind = "cutoff"

// addCutoffs records a release's cut-offs, and states them in place of those of any older window.
func addCutoffs(r *analystv1.Result, about *analystv1.Release, cutoffs []metric.Cutoff) {
	if len(cutoffs) == 0 {
		return
	}
	r.Warnings = slices.DeleteFunc(r.Warnings, func(w *analystv1.Warning) bool { return w.GetKind() == CutoffKind })
	where := ""
	if len(r.GetReleases()) > 1 {
		where = "in the newest window, "
	}
	for _, c := range cutoffs {
		about.Cutoffs = append(about.Cutoffs, &analystv1.Cutoff{Column: c.Column, Low: c.Low, High: c.High})
		w := &analystv1.Warning{
			Kind:    CutoffKind,
			Message: fmt.Sprintf("%s`%s` has the cut-offs %.6g and %.6g: a device whose total for a key is outside them is missing from its sum", where, c.Column, c.Low, c.High),
			Advice:  "too few devices are out there to tell from noise; if they matter, set `bounds`, which clamps them",
		}
		if c.High == 0 {
			w.Message = fmt.Sprintf("%stoo few devices have a value of `%s` other than 0 to find its bounds, so it is NULL", where, c.Column)
			w.Advice = "set its `bounds`, or raise epsilon"
		}
		r.Warnings = append(r.Warnings, w)
	}
}
