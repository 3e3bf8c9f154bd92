package ondevice

import "math"

// Polya is noise added in shares. One share is the difference of two negative
// binomial draws of shape 1/n and ratio a = e^−Decay. Any n shares sum to
// discrete Laplace noise, P[z] ∝ a^|z|, which is ε-private for a sum of L1
// sensitivity ε/Decay.
type Polya struct {
	Decay float64
}

// Variance returns the variance of the noise from load times n shares.
func (p Polya) Variance(load float64) float64 {
	gap := math.Expm1(-p.Decay)
	return load * 2 * math.Exp(-p.Decay) / (gap * gap)
}

// Reach95 returns the least k for which the noise from load times n shares lies
// within ±k at least 95% of the time. Near load 1 the tails are heavy enough
// that 1.96σ would fall short.
func (p Polya) Reach95(load float64) float64 {
	// By Chebyshev's inequality, k is below σ√20.
	low, high := -1.0, math.Ceil(math.Sqrt(20*p.Variance(load)))
	for high-low > max(1, high*1e-4) {
		if mid := math.Floor((low + high) / 2); p.within(mid, load) >= 0.95 {
			high = mid
		} else {
			low = mid
		}
	}
	return high
}

// within returns P[|noise| ≤ k], by integrating the characteristic function
// against the Dirichlet kernel with the midpoint rule.
func (p Polya) within(k, load float64) float64 {
	const steps = 4000
	unit := p.Variance(1)
	// Past 200/σ the integrand adds less than 1e-5.
	step := min(math.Pi, 200/math.Sqrt(unit*load)) / steps
	sum := 0.0
	for i := range steps {
		t := (float64(i) + 0.5) * step
		sine := math.Sin(t / 2)
		sum += math.Pow(1+2*unit*sine*sine, -load) * math.Sin((k+0.5)*t) / sine
	}
	return sum * step / math.Pi
}
