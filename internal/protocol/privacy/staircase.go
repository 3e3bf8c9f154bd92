package privacy

import "math"

// Staircase is noise for some totals, each of which one report moves by at most its bound.
//
// Box j = 0, 1, … reaches HalfWidth(bound, j) along each total. One box is drawn, with a chance in proportion
// to e^(−Decay·j) times its number of points, and then one of its points. A point's chance is so in proportion
// to e^(−Decay·L), where L is the first box that holds it. A report moves L by at most 1, so the noise is Decay-private.
type Staircase struct {
	Decay float64
	// Gamma is in [0, 1). Bounds starts with the device count's, which is 1.
	Gamma  float64
	Bounds []uint64
}

// BestStaircase returns the one whose totals have the least variance, each in units of its bound.
func BestStaircase(decay float64, bounds []uint64) (best Staircase) {
	least := math.Inf(1)
	// Twentieths, and then ever smaller steps, which only a large ε wants.
	for i := range 40 {
		s, total := Staircase{decay, float64(i) / 20, bounds}, 0.0
		if i >= 20 {
			s.Gamma = math.Ldexp(0.05, 19-i)
		}
		for c, sigma := range s.Sigmas() {
			total += math.Pow(sigma/float64(bounds[c]), 2)
		}
		if total < least*(1-1e-9) {
			best, least = s, total
		}
	}
	return best
}

// HalfWidth returns how far a box reaches along a total with some bound.
func (s Staircase) HalfWidth(bound uint64, level int64) int64 {
	return level*int64(bound) + int64(s.Gamma*float64(bound))
}

// A series is Σ a^j·P(j) over j ≥ 0, for a polynomial P = Σ c_k·C(j, k). It keeps the
// weights c_k·(a/(1 − a))^k, which are never negative, as shares of their sum.
type series struct {
	odds, logSum float64
	shares       []float64
}

// times multiplies P by slope·j + start, using j·C(j, k) = k·C(j, k) + (k+1)·C(j, k+1).
func (p series) times(slope, start float64) series {
	next, sum := make([]float64, len(p.shares)+1), 0.0
	for k, w := range p.shares {
		stays, rises := w*(start+slope*float64(k)), w*slope*float64(k+1)*p.odds
		next[k], next[k+1], sum = next[k]+stays, rises, sum+stays+rises
	}
	for k := range next {
		next[k] /= sum
	}
	return series{p.odds, p.logSum + math.Log(sum), next}
}

// points returns the series of the number of points of some totals, counting boxes from a level.
func (s Staircase) points(bounds []uint64, from float64) series {
	p := series{odds: 1 / math.Expm1(s.Decay), shares: []float64{1}}
	for _, b := range bounds {
		p = p.times(2*float64(b), 2*(from*float64(b)+float64(s.HalfWidth(b, 0)))+1)
	}
	return p
}

// Sigmas returns each total's standard deviation.
func (s Staircase) Sigmas() []float64 {
	all := s.points(s.Bounds, 0)
	once := all.times(1, 0)
	mean, meanSquare := math.Exp(once.logSum-all.logSum), math.Exp(once.times(1, 0).logSum-all.logSum)
	sigmas := make([]float64, len(s.Bounds))
	for c, bound := range s.Bounds {
		// A uniform draw from −h to h has the variance h(h+1)/3.
		b, g := float64(bound), float64(s.HalfWidth(bound, 0))
		sigmas[c] = math.Sqrt((b*b*meanSquare + b*(2*g+1)*mean + g*(g+1)) / 3)
	}
	return sigmas
}

// Beyond returns the least t > 0 that the device count's noise reaches with at most some chance.
func (s Staircase) Beyond(chance float64) int64 {
	all := s.points(s.Bounds, 0).logSum
	// Box t+i has i+1 values of the count from t up, for each point of the other totals.
	return int64(math.Ceil(smallest(func(x float64) bool {
		t := math.Ceil(x)
		return s.points(s.Bounds[1:], t).times(1, 1).logSum-s.Decay*t-all <= math.Log(chance)
	})))
}

// LaplaceSigma returns the standard deviation of integer noise with P[z] ∝ e^(−decay·|z|).
func LaplaceSigma(decay float64) float64 { return math.Sqrt(2*math.Exp(-decay)) / -math.Expm1(-decay) }
