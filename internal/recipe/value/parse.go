package value

import (
	"strconv"
	"strings"
)

// ParseNumber reads a plain decimal number. It fails on whatever a number would
// change: leading zeros as in 007, a plus sign as in a telephone number, and a
// whole number beyond 64 bits.
func ParseNumber(text string) (Value, bool) {
	digits := strings.TrimPrefix(text, "-")
	if digits == "" || digits[0] == '+' || len(digits) > 1 && digits[0] == '0' && digits[1] >= '0' && digits[1] <= '9' {
		return Value{}, false
	}
	whole := true
	for _, c := range []byte(digits) {
		if c < '0' || c > '9' {
			if whole = false; !strings.ContainsRune(".eE+-", rune(c)) {
				return Value{}, false
			}
		}
	}
	if whole {
		i, err := strconv.ParseInt(text, 10, 64)
		return Int(i), err == nil
	}
	f, err := strconv.ParseFloat(text, 64)
	return Real(f), err == nil
}
