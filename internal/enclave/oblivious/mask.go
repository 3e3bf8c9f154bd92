// Package oblivious computes on secrets without showing them: no branch, address or length here depends on a word's value.
//
// A mask stands in for a bool. It is all ones for true and zero for false, so that & takes the place of if.
package oblivious

import "math/bits"

// True is the mask of what always holds.
const True = ^uint64(0)

// Less returns the mask of a < b.
func Less(a, b uint64) uint64 {
	_, borrow := bits.Sub64(a, b, 0)
	return -borrow
}

// LessSigned is Less for signed numbers.
func LessSigned(a, b int64) uint64 { return Less(uint64(a)^1<<63, uint64(b)^1<<63) }

// Zero returns the mask of x == 0.
func Zero(x uint64) uint64 { return Less(x, 1) }

// Pick returns a under a true mask, and otherwise b.
func Pick(mask, a, b uint64) uint64 { return b ^ (a^b)&mask }

// Keep leaves words as they are under a true mask, and otherwise makes them zero.
func Keep(mask uint64, words []uint64) {
	for i := range words {
		words[i] &= mask
	}
}
