package result

import (
	"fmt"
	"slices"

	"github.com/pawpaw-fa/pawpaw/internal/recipe/metric"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
)

// CutoffKind is the kind of the warning that states a cut-off.
const CutoffKind = "cutoff"

// warnOfCutoffs states the cut-offs of the newest window, or of the windows added up, and any that were narrower before.
func (r *Reader) warnOfCutoffs() {
	if !r.byWindow || r.Releases() < 2 {
		stateCutoffs(r.result, "", r.cutoffs)
		return
	}
	stateCutoffs(r.result, "in the newest window, ", r.cutoffs)
	var narrowest []metric.Cutoff
	var when []*analystv1.Release
	for _, release := range r.result.GetReleases() {
		for i, c := range release.GetCutoffs() {
			own := metric.Cutoff{Column: c.GetColumn(), Low: c.GetLow(), High: c.GetHigh()}
			if i == len(narrowest) {
				narrowest, when = append(narrowest, own), append(when, release)
			} else if narrowest[i].High == 0 || own.High > 0 && own.High-own.Low <= narrowest[i].High-narrowest[i].Low {
				narrowest[i], when[i] = own, release
			}
		}
	}
	for i, c := range narrowest {
		if !slices.Contains(r.cutoffs, c) {
			stateCutoffs(r.result, inWindow(r.result, when[i]), narrowest[i:i+1])
		}
	}
}

// inWindow starts a warning that is about an earlier window.
func inWindow(r *analystv1.Result, release *analystv1.Release) string {
	return "in the window of " + windowText(release.GetWindowStart().AsTime(), r.GetTimeZone()) + ", "
}

func stateCutoffs(r *analystv1.Result, where string, cutoffs []metric.Cutoff) {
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
