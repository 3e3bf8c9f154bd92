package metric

import (
	"math"
	"slices"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
)

// A guess is an estimate with its variance.
type guess struct{ mean, variance float64 }

func (g guess) plus(h guess) guess { return guess{g.mean + h.mean, g.variance + h.variance} }

func (g guess) times(x float64) guess { return guess{g.mean * x, g.variance * x * x} }

// inDevices returns the noise of a slot to which each device adds some share, as a number of devices.
func inDevices(noise plan.BlockNoise, share int64) plan.BlockNoise {
	return plan.BlockNoise{Sigma: noise.Sigma / float64(share), Decay: noise.Decay * float64(share)}
}

// sureLevel returns what noise alone lifts one of some slots to about once in a million releases.
func sureLevel(noise plan.BlockNoise, slots int) float64 {
	if noise.Sigma == 0 {
		return 0
	}
	return alarm(noise, 1, float64(slots)*falseAlarm/1e-6)
}

// tailRungs is how many rungs are read past the last that surely holds devices.
const tailRungs = 4

// readLadders estimates the devices on each rung of some ladders that share their points, up to where nothing
// more can be told. It returns nothing if no rung surely holds any.
//
// A high rung stands for so many rows that its noise would swamp all the rest, yet leaving it out would hide
// just the devices that lose most. So past the last sure rung, each is weighed against what the rungs before
// it lead one to expect. Adjust, if it is set, may correct those expectations.
func readLadders(ladders [][]float64, noise plan.BlockNoise, adjust func(rung int, expected []float64)) (read [][]guess) {
	level, sure := sureLevel(noise, len(ladders)*len(ladders[0])), -1
	for _, l := range ladders {
		sure = max(sure, anchor(l, level))
	}
	end := sure + 1
	if sure >= 0 && noise.Sigma > 0 {
		end = min(end+tailRungs, len(ladders[0]))
	}
	var totals []float64
	for rung := range end {
		here, total := make([]guess, len(ladders)), 0.0
		if rung > sure {
			expected := expectAfter(read[rung-1], totals)
			if adjust != nil {
				adjust(rung, expected)
			}
			for i, l := range ladders {
				here[i] = posterior(l[rung], expected[i], noise)
			}
		}
		for i, l := range ladders {
			if rung <= sure {
				here[i] = guess{l[rung], square(noise.Sigma)}
			}
			total += max(here[i].mean, 0)
		}
		read, totals = append(read, here), append(totals, total)
	}
	return read
}

// expectAfter takes the devices to thin out as they did before, and by half at least.
func expectAfter(last []guess, totals []float64) []float64 {
	ratio, n := 0.5, len(totals)
	if n > 1 && totals[n-2] > 0 {
		ratio = min(max(totals[n-1]/totals[n-2], 0.1), 0.5)
	}
	expected := make([]float64, len(last))
	for i, g := range last {
		expected[i] = ratio * max(g.mean, 0)
	}
	return expected
}

// posterior estimates a count from its noisy value. Beforehand, the count is zero with some chance, as where
// the devices simply end, and otherwise has a Lomax law of shape 3, whose heavy tail lets a surprise through.
func posterior(seen, expected float64, noise plan.BlockNoise) guess {
	const zero, steps = 0.2, 400
	if expected <= 0 {
		return guess{}
	}
	logLikelihood := func(x float64) float64 {
		if noise.Decay > 0 {
			return -noise.Decay * math.Abs(seen-x)
		}
		return -square((seen-x)/noise.Sigma) / 2
	}
	beyond := func(x float64) float64 { return (1 - zero) * math.Pow(1+x*(1-zero)/(2*expected), -3) }
	peak, end := logLikelihood(max(seen, 0)), max(seen, 0)+10*noise.Sigma
	mass, first, second := zero*math.Exp(logLikelihood(0)-peak), 0.0, 0.0
	for i := range steps {
		// The steps are finest near zero, where a small expectation has its mass.
		from, to := end*square(float64(i)/steps), end*square(float64(i+1)/steps)
		x := (from + to) / 2
		w := (beyond(from) - beyond(to)) * math.Exp(logLikelihood(x)-peak)
		mass, first, second = mass+w, first+w*x, second+w*x*x
	}
	return guess{first / mass, max(second/mass-square(first/mass), 0)}
}

// readCounts is readLadders for one, without the sure rungs that hold nothing but noise.
func readCounts(slots []float64, noise plan.BlockNoise) (devices []float64) {
	for _, rung := range readLadders([][]float64{slots}, noise, nil) {
		if g := rung[0]; g.variance == square(noise.Sigma) && g.mean < 3*noise.Sigma {
			devices = append(devices, 0)
		} else {
			devices = append(devices, g.mean)
		}
	}
	return devices
}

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
