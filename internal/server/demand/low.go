package demand

import (
	"math"
	"slices"
)

const (
	// recentWindows is how many windows make up the usual: a week of daily ones.
	recentWindows = 7
	// After so many low windows in a row, the fleet is taken to have shrunk.
	lastingWindows = 28
)

// Low takes the reports of a query's ended windows, oldest first. For each that is far
// below the usual it returns the usual, and for the others zero.
//
// The usual is the median of the last few windows that were not low, so that it holds when
// most are. Later windows play no part: a fleet that grows does not fault its past.
func Low(reports []uint64) []uint64 {
	usuals := make([]uint64, len(reports))
	var healthy, streak []uint64
	for i, n := range reports {
		if usual := recent(healthy); farBelow(n, usual) {
			usuals[i], streak = usual, append(streak, n)
		} else {
			healthy, streak = append(healthy, n), nil
		}
		// Silence never becomes usual.
		if len(streak) >= lastingWindows && farBelow(0, recent(streak)) {
			healthy, streak = streak, nil
		}
	}
	return usuals
}

func recent(counts []uint64) uint64 {
	if len(counts) == 0 {
		return 0
	}
	sorted := slices.Sorted(slices.Values(counts[max(0, len(counts)-recentWindows):]))
	return sorted[len(sorted)/2]
}

// farBelow is true of a count that is under half the usual, by a gap that chance would not make.
func farBelow(n, usual uint64) bool {
	const deviations = 4
	return 2*n < usual && float64(usual-n) > deviations*math.Sqrt(float64(usual+n))
}
