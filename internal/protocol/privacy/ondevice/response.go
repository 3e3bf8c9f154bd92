// Package ondevice calibrates the noise that devices add themselves, which the enclave need not know.
package ondevice

import (
	"math"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/privacy"
)

// Response is a locally private way to report one of several categories.
type Response struct {
	// Unary reports every category as its own randomised bit (optimised unary
	// encoding). Otherwise one category is reported (k-ary randomised response).
	Unary bool
	// P is the chance that a report supports the true category, and Q that it
	// supports a given other one.
	P, Q float64
}

// KaryResponse returns k-ary randomised response over the given categories.
func KaryResponse(epsilon float64, categories int) Response {
	total := math.Exp(epsilon) + float64(categories-1)
	return Response{P: math.Exp(epsilon) / total, Q: 1 / total}
}

// UnaryResponse returns optimised unary encoding.
func UnaryResponse(epsilon float64) Response {
	return Response{Unary: true, P: 0.5, Q: privacy.FlipChance(epsilon)}
}

// BestResponse returns whichever of the two has less variance.
func BestResponse(epsilon float64, categories int) Response {
	kary, unary := KaryResponse(epsilon, categories), UnaryResponse(epsilon)
	if kary.Variance() < unary.Variance() {
		return kary
	}
	return unary
}

// Variance returns what each report adds to the variance of the estimated count
// of a category that nobody holds.
func (r Response) Variance() float64 { return r.Q * (1 - r.Q) / ((r.P - r.Q) * (r.P - r.Q)) }

// Debias returns the unbiased estimate of how many devices hold a category.
func (r Response) Debias(supporters, reports float64) float64 {
	return (supporters - reports*r.Q) / (r.P - r.Q)
}
