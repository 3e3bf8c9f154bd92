package privacy

import "math"

// SampleRate returns the chance with which a device includes its key under
// sample-and-threshold: α(1 − e^−ε), with α = ½.
func SampleRate(epsilon float64) float64 { return -math.Expm1(-epsilon) / 2 }

// SampleThreshold returns the sampled count τ from which a key may be published
// exactly. It solves δ ≤ exp(−τ·KL(q‖p)/q) (Bharadwaj and Cormode, 2022), where
// p is the sample rate, at most 1 − e^−ε, and q = 1 − e^−ε(1 − p).
func SampleThreshold(p, epsilon, delta float64) int64 {
	miss := math.Exp(-epsilon) * (1 - p)
	q := 1 - miss
	divergence := q*math.Log(q/p) - miss*epsilon
	return int64(math.Ceil(-math.Log(delta) * q / divergence))
}

// FlipChance returns the chance of inverting a bit that makes it epsilon-private.
func FlipChance(epsilon float64) float64 { return 1 / (math.Exp(epsilon) + 1) }
