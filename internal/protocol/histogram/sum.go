// Package histogram holds the number type of a release, and its form there.
package histogram

import (
	"errors"
	"math/big"
	"math/bits"
)

// Sum is a signed 128-bit integer. With 64 bits, a billion devices could not
// each report more than about nine billion.
type Sum struct {
	high int64
	low  uint64
}

// Add returns s + x.
func (s Sum) Add(x int64) Sum {
	low, carry := bits.Add64(s.low, uint64(x), 0)
	return Sum{high: s.high + x>>63 + int64(carry), low: low}
}

// Plus returns s + t.
func (s Sum) Plus(t Sum) Sum {
	low, carry := bits.Add64(s.low, t.low, 0)
	return Sum{high: s.high + t.high + int64(carry), low: low}
}

// Positive reports whether s > 0.
func (s Sum) Positive() bool { return s.high > 0 || s.high == 0 && s.low > 0 }

// Big returns s exactly.
func (s Sum) Big() *big.Int {
	x := big.NewInt(s.high)
	return x.Add(x.Lsh(x, 64), new(big.Int).SetUint64(s.low))
}

// Float returns s to within a rounding error.
func (s Sum) Float() float64 {
	if s.high == int64(s.low)>>63 {
		return float64(int64(s.low))
	}
	return float64(s.high)*0x1p64 + float64(s.low)
}

// Append appends s to b as a zigzag varint.
func (s Sum) Append(b []byte) []byte {
	sign := uint64(s.high >> 63)
	high, low := (uint64(s.high)<<1|s.low>>63)^sign, s.low<<1^sign
	for high > 0 || low >= 0x80 {
		b = append(b, byte(low)|0x80)
		high, low = high>>7, low>>7|high<<57
	}
	return append(b, byte(low))
}

// ParseSum reads one sum written by Append, and returns the bytes after it.
func ParseSum(b []byte) (s Sum, rest []byte, err error) {
	var high, low uint64
	for i, c := range b {
		digit, shift := uint64(c&0x7f), uint(7*i)
		switch {
		case shift == 126 && c > 3:
			return s, nil, errors.New("a bucket has a sum of more than 128 bits")
		case shift < 64:
			high, low = high|digit>>(64-shift), low|digit<<shift
		default:
			high |= digit << (shift - 64)
		}
		if c < 0x80 {
			sign := -(low & 1)
			return Sum{high: int64(high>>1 ^ sign), low: (low>>1 | high<<63) ^ sign}, b[i+1:], nil
		}
	}
	return s, nil, errors.New("a bucket's sums do not match the plan: they end too soon")
}
