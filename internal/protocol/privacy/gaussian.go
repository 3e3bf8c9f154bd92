// Package privacy calibrates noise and thresholds. Its functions are pure: they
// draw no randomness, and expect arguments that package plan has checked.
//
// Two inputs are neighbours when one device's report is real in one and empty
// in the other.
package privacy

import "math"

// Z95 is the number of standard deviations that hold 95% of a normal distribution.
const Z95 = 1.959963984540054

// Tail returns the chance that a standard normal variable exceeds x.
func Tail(x float64) float64 { return math.Erfc(x/math.Sqrt2) / 2 }

// GaussianDelta returns the exact δ of Gaussian noise at epsilon, where mu is
// the L2 sensitivity over σ (Balle and Wang, 2018).
func GaussianDelta(epsilon, mu float64) float64 {
	return Tail(epsilon/mu-mu/2) - math.Exp(epsilon)*Tail(epsilon/mu+mu/2)
}

// GaussianSigma returns the smallest σ that makes a sum of L2 sensitivity 1
// (epsilon, delta)-private.
//
// Gaussian mechanisms compose exactly by adding their μ², so one that may use
// a share of the budget needs this σ times its sensitivity over √share.
func GaussianSigma(epsilon, delta float64) float64 {
	return smallest(func(sigma float64) bool { return GaussianDelta(epsilon, 1/sigma) <= delta })
}

// GaussianThreshold returns the smallest T for which a key held by one device
// reaches T, after noise of the given σ, with chance at most delta over all its
// chances. A device has one chance per key and release.
func GaussianThreshold(sigma, chances, delta float64) float64 {
	// Bisection on Erfc, because math.Erfcinv loses small tails.
	return 1 + sigma*smallest(func(z float64) bool {
		return -math.Expm1(chances*math.Log1p(-Tail(z))) <= delta
	})
}

// smallest returns the least positive x that passes a monotone test. It returns
// the passing end of its last interval, so that rounding errs toward privacy.
func smallest(passes func(float64) bool) float64 {
	low, high := 0.0, 1.0
	for !passes(high) && !math.IsInf(high, 1) {
		low, high = high, 2*high
	}
	for range 64 {
		if mid := (low + high) / 2; passes(mid) {
			high = mid
		} else {
			low = mid
		}
	}
	return high
}
