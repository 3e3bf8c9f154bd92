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

// A tail is one way in which a ladder may go on past the last rung that surely holds devices.
//
// A high rung stands for so many rows that its noise would swamp all the rest, yet leaving it out would hide just the
// devices that lose most. So many smooth tails are tried, and each is weighted by how well it fits the noisy rungs.
type tail struct {
	// devices is by rung, from the first past the sure one. It ends where no device is left.
	devices   []float64
	logWeight float64
}

// bends are what the ratio of one rung to the last may be multiplied by at each step, each with its chance.
// A power law has 1, and a log-normal law less. A fleet that has a few fanatics among its users has more.
var bends = []struct{ factor, chance float64 }{{1.25, 0.065}, {1.1, 0.065}, {1, 0.07}, {0.87, 0.16}, {0.75, 0.16}, {0.65, 0.16}, {0.55, 0.16}, {0.45, 0.16}}

// tailsAfter returns the tails of up to some rungs that may follow the sure ones, weighted as they are before the rest is seen.
func tailsAfter(sure []float64, rungs int, level float64) []tail {
	const steps, ends, anything, spread, slowest = 24, 0.15, 0.15, 0.35, 0.62
	last, usual := sure[len(sure)-1], 0.5
	if n := len(sure); n > 1 && sure[n-2] > last {
		usual = 0.9 * last / sure[n-2]
	}
	tails := []tail{{logWeight: math.Log(ends)}}
	for step := 1.0; step <= steps && rungs > 0; step++ {
		// The next rung is under the level on each of its ladders, and most likely falls as the last one did.
		first := 1.5 * level * step / steps
		chance := anything/steps + (1-ends-anything)*math.Exp(-square(math.Log(first/last/usual)/spread)/2)/(step*spread*math.Sqrt(2*math.Pi))
		for _, bend := range bends {
			t := tail{logWeight: math.Log(chance * bend.chance)}
			for n, ratio := first, first/last; n >= 0.5 && len(t.devices) < rungs; n *= ratio {
				t.devices, ratio = append(t.devices, n), min(ratio*bend.factor, slowest)
			}
			tails = append(tails, t)
		}
	}
	return tails
}

// fit returns the log of how likely a rung's noisy value is if a tail expects some devices there, and how many it then has.
// No real tail is quite smooth.
func fit(seen, expected float64, noise plan.BlockNoise) (logChance float64, devices guess) {
	const rough = 0.15
	own := square(rough*expected) + expected
	variance := own + square(noise.Sigma)
	off, trust := (seen-expected)/math.Sqrt(variance), own/variance
	if logChance = -off * off / 2; noise.Decay > 0 {
		logChance = -math.Sqrt2 * math.Abs(off)
	}
	if expected > 0 {
		logChance += math.Log(1-trust) / 2
	}
	return logChance, guess{max(expected+trust*(seen-expected), 0), trust * square(noise.Sigma)}
}

// at returns the devices on one of a tail's rungs.
func (t tail) at(i int) float64 {
	if i >= len(t.devices) {
		return 0
	}
	return t.devices[i]
}

// longestTail is how many rungs a tail may have. So many doublings are a factor of 256.
const longestTail = 8

// normalise turns logarithms of weights into shares.
func normalise(logs []float64) []float64 {
	shares, most := make([]float64, len(logs)), slices.Max(logs)
	for i, x := range logs {
		shares[i] = math.Exp(x - most)
	}
	all := total(shares)
	for i := range shares {
		shares[i] /= all
	}
	return shares
}

// readCounts estimates the devices on each rung of a ladder. It returns nothing if no rung surely holds any.
func readCounts(slots []float64, noise plan.BlockNoise) []float64 {
	level := sureLevel(noise, len(slots))
	sure := anchor(slots, level) + 1
	devices := slices.Clone(slots[:sure])
	for i, n := range devices {
		if n < 3*noise.Sigma {
			devices[i] = 0
		}
	}
	if sure == 0 || noise.Sigma == 0 {
		return devices
	}
	rest := slots[sure:min(sure+longestTail, len(slots))]
	tails := tailsAfter(devices, len(rest), level)
	logs, fitted := make([]float64, len(tails)), make([]float64, len(tails)*len(rest))
	for i, t := range tails {
		logs[i] = t.logWeight
		for rung, seen := range rest {
			logChance, g := fit(seen, t.at(rung), noise)
			logs[i], fitted[i*len(rest)+rung] = logs[i]+logChance, g.mean
		}
	}
	weights := normalise(logs)
	for rung := range rest {
		mean := 0.0
		for i, w := range weights {
			mean += w * fitted[i*len(rest)+rung]
		}
		if mean < 1 {
			break
		}
		devices = append(devices, mean)
	}
	return devices
}
