package tabular

import (
	"strconv"
	"strings"

	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
)

// A reading is a cell as a number, under one decimal mark.
type reading struct {
	value value.Value
	ok    bool
	// padded is a leading zero and overflow a whole number beyond 64 bits: both make an id, not a number.
	padded, overflow bool
	// plus is a leading plus sign, which a telephone number has too.
	plus bool
	numeral
}

// A numeral is how a number is written, but for its marks.
type numeral struct{ sign, whole, fraction, exponent string }

// exact reports whether the number keeps all that its text says.
func (r reading) exact() bool { return r.ok && !r.padded && !r.overflow }

// plainCharacters rewrites the spaces, signs and digits of typeset numbers.
func plainCharacters(r rune) rune {
	switch {
	case r == '\u00a0' || r == '\u202f' || r == '\u2009':
		return ' '
	case r == '’':
		return '\''
	case r == '−':
		return '-'
	case r >= '＋' && r <= '９': // full width
		return r - '＋' + '+'
	}
	return r
}

func digitsAt(s string) (n int) {
	for n < len(s) && s[n] >= '0' && s[n] <= '9' {
		n++
	}
	return n
}

// readNumber reads a number whose fraction follows mark, and whose thousands may be set apart.
func readNumber(s string, mark byte) (r reading) {
	const longest = 400
	if n := digitsAt(s); n == len(s) && n > 0 && n < 19 {
		i, _ := strconv.ParseInt(s, 10, 64)
		return reading{value: value.Int(i), ok: true, padded: n > 1 && s[0] == '0', numeral: numeral{whole: s}}
	}
	if s == "" || len(s) > longest || s[0] > '9' && s[0] < 0x80 {
		return reading{}
	}
	s = strings.Map(plainCharacters, s)
	plain := make([]byte, 0, 32)
	if r.plus = s[0] == '+'; r.plus || s[0] == '-' {
		plain, r.sign, s = append(plain, s[0]), s[:1], s[1:]
	}
	whole, rest := readGroups(s, mark)
	plain, r.padded = append(plain, whole...), len(whole) > 1 && whole[0] == '0'
	integer, fraction := len(plain), ""
	if rest != "" && rest[0] == mark {
		fraction = rest[1 : 1+digitsAt(rest[1:])]
		plain, rest = append(append(plain, '.'), fraction...), rest[1+len(fraction):]
	}
	if whole == "" && fraction == "" || rest != "" && (rest[0]|0x20 != 'e' || strings.Contains(rest, "_")) {
		return reading{}
	}
	r.whole, r.fraction, r.exponent = whole, fraction, rest
	// A program that holds ids as floats writes 9007199254740993.0.
	if rest == "" && (integer == len(plain) || len(whole) > 15 && strings.Trim(fraction, "0") == "") {
		i, err := strconv.ParseInt(string(plain[:integer]), 10, 64)
		if r.overflow = err != nil && integer == len(plain); err == nil {
			r.value, r.ok = value.Int(i), true
			return r
		}
	}
	f, err := strconv.ParseFloat(string(append(plain, rest...)), 64)
	r.value, r.ok = value.Real(f), err == nil
	return r
}

// readGroups returns the digits before a number's fraction: 1,234,567, or 12,34,567 as in India.
func readGroups(s string, mark byte) (digits, rest string) {
	n := digitsAt(s)
	if n == 0 || n > 3 || n == len(s) || s[0] == '0' || s[n] == mark || strings.IndexByte(",. '", s[n]) < 0 {
		return s[:n], s[n:]
	}
	separator, last, pairs, triples := s[n], 0, 0, 0
	for digits, rest = s[:n], s[n:]; rest != "" && rest[0] == separator; rest = rest[1+last:] {
		switch last = digitsAt(rest[1:]); {
		case last == 3:
			triples++
		case last == 2 && separator == ',' && triples == 0 && n < 3:
			pairs++
		default:
			return s[:n], s[n:]
		}
		digits += rest[1 : 1+last]
	}
	if last != 3 || pairs > 0 && triples > 1 {
		return s[:n], s[n:]
	}
	return digits, rest
}

// missing reports whether a cell of a column of numbers or dates says that it has none.
func missing(s string) bool {
	if len(s) > len("-infinity") || s != "" && s[0] >= '0' && s[0] <= '9' {
		return false
	}
	switch strings.ToLower(s) {
	case "", "na", "n/a", "n.a.", "<na>", "null", "(null)", `\n`, "none", "nil", "nan", "-nan", "nat", "-", "--", "–", "—", ".", "?",
		"inf", "+inf", "-inf", "infinity", "+infinity", "-infinity",
		"#n/a", "#div/0!", "#value!", "#ref!", "#name?", "#num!", "#null!":
		return true
	}
	return false
}

// readTruth reads TRUE and FALSE as SQLite does, as 1 and 0.
func readTruth(s string) (value.Value, bool) {
	if strings.EqualFold(s, "true") {
		return value.Int(1), true
	}
	return value.Int(0), strings.EqualFold(s, "false")
}

// readFlag reads the other words for a truth: PostgreSQL's t and f, and yes and no.
func readFlag(s string) (value.Value, bool) {
	if len(s) <= len("false") {
		switch strings.ToLower(s) {
		case "t", "y", "yes", "true":
			return value.Int(1), true
		case "f", "n", "no", "false":
			return value.Int(0), true
		}
	}
	return value.Value{}, false
}
