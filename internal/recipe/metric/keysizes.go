package metric

import (
	"math"
	"slices"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
)

// readSketch returns about the sizes of the keys in a count sketch of some devices, largest first.
func readSketch(slots []float64, noise plan.BlockNoise, devices float64, mostKeys int) (sizes []float64) {
	sorted := make([]float64, len(slots))
	for i, x := range slots {
		sorted[i] = math.Abs(x)
	}
	slices.Sort(sorted)
	// The median is 0.67 standard deviations of what noise and the small keys add to a slot.
	level, squares := max(3*sorted[len(sorted)/2]/0.67, 3.5*noise.Sigma), 0.0
	for _, x := range slices.Backward(sorted) {
		if x > level {
			sizes, devices = append(sizes, x), devices-x
		} else {
			squares += square(x) - square(noise.Sigma)
		}
	}
	// Of the others, only the total and the total of the squares are known. They are taken to follow Zipf's law.
	squares = max(squares, devices)
	first := level
	if len(sizes) == 0 {
		first = min(level, 2*squares/max(devices, 1))
	}
	for offset, i := squares/square(first), 0.0; first > 0 && devices >= 1 && len(sizes) < mostKeys; i++ {
		size := min(first*offset/(offset+i), devices)
		sizes, devices = append(sizes, size), devices-size
	}
	return sizes
}
