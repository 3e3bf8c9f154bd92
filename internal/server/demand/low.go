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

// A Baseline is what a query's windows usually get. The zero value has seen none. The fields' names are stored.
//
// The usual is the median of the last few windows that were not low, so that it holds when
// most are. Later windows play no part: a fleet that grows does not fault its past.
type Baseline struct {
	// Streak has the last few of the Lows windows that have been low in a row.
	Healthy, Streak []uint64
	Lows            int
}

// Judge takes the reports of the next window to end. It returns the usual if they are far below it, and otherwise zero.
func (b *Baseline) Judge(reports uint64) uint64 {
	with := func(counts []uint64) []uint64 { return append(counts[max(0, len(counts)-recentWindows+1):], reports) }
	usual := median(b.Healthy)
	if !farBelow(reports, usual) {
		*b = Baseline{Healthy: with(b.Healthy)}
		return 0
	}
	// Silence never becomes usual.
	if b.Streak, b.Lows = with(b.Streak), b.Lows+1; b.Lows >= lastingWindows && farBelow(0, median(b.Streak)) {
		*b = Baseline{Healthy: b.Streak}
	}
	return usual
}

func median(counts []uint64) uint64 {
	if len(counts) == 0 {
		return 0
	}
	sorted := slices.Sorted(slices.Values(counts))
	return sorted[len(sorted)/2]
}

// farBelow is true of a count that is under half the usual, by a gap that chance would not make.
func farBelow(n, usual uint64) bool {
	const deviations = 4
	return 2*n < usual && float64(usual-n) > deviations*math.Sqrt(float64(usual+n))
}
