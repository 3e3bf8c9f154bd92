package metric

import "math"

// Sampling is how much an estimate would vary if other devices had been drawn, or these had
// been dealt to other groups. No interval includes it, but a comparison of groups must.
type Sampling struct {
	// Error is the standard error.
	Error float64
	// Loose says that Error is only a safe bound on it, which can be far too high.
	Loose bool
	// InInterval is the part of it, as a standard error, that the interval includes after all. That happens under localDP.
	InInterval float64
	// Values is how many a mean has.
	Values float64
}

// meanSampling is that of the mean of n values. One device's rows can be all alike, so they count as one.
func meanSampling(variance, n float64, maxRows int, loose bool) Sampling {
	return Sampling{Error: math.Sqrt(variance / max(n/float64(maxRows)-1, 1)), Loose: loose || maxRows > 1, Values: n}
}

// boundedSampling takes the greatest variance that fits between the bounds with some mean
// (Bhatia and Davis). Values that are 0 or 1 have just that.
func boundedSampling(c column, mean, n float64, maxRows int) Sampling {
	// One more value at each bound keeps a small group's variance from being zero.
	mean += (c.middle() - mean) * 2 / (max(n, 0) + 2)
	return meanSampling((c.high-mean)*(mean-c.low), n, maxRows, c.low != 0 || c.high != 1)
}
