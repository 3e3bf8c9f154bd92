package tabular

import (
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
)

// A reading is a cell as a number, under one decimal mark.
type reading struct {
	value value.Value
	ok    bool
	// overflow is a whole number beyond 64 bits.
	overflow bool
	numeral
}

// A numeral is how a number is written, but for its marks.
type numeral struct{ sign, whole, fraction, exponent string }

// exact reports whether the number keeps all that its text says. An overflow or a leading zero makes an id, not a number.
func (r reading) exact() bool { return r.ok && !r.overflow && (len(r.whole) < 2 || r.whole[0] != '0') }

// plainCharacters rewrites the spaces, signs and digits of typeset numbers and dates.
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
	if s == "" || len(s) > longest || s[0] > '9' && s[0] < 0x80 {
		return reading{}
	}
	if s = strings.Map(plainCharacters, s); s[0] == '+' || s[0] == '-' {
		r.sign, s = s[:1], s[1:]
	}
	r.whole, s = readGroups(s, mark)
	marked := s != "" && s[0] == mark
	if marked {
		r.fraction, s = s[1:1+digitsAt(s[1:])], s[1+digitsAt(s[1:]):]
	}
	if r.exponent = s; r.whole == "" && r.fraction == "" || s != "" && (s[0]|0x20 != 'e' || strings.Contains(s, "_")) {
		return reading{}
	}
	// A program that holds ids as floats writes 9007199254740993.0.
	if s == "" && (!marked || len(r.whole) > 15 && strings.Trim(r.fraction, "0") == "") {
		i, err := strconv.ParseInt(r.sign+r.whole, 10, 64)
		if r.overflow = err != nil && !marked; err == nil {
			r.value, r.ok = value.Int(i), true
			return r
		}
	}
	x, err := strconv.ParseFloat(r.sign+r.whole+"."+r.fraction+r.exponent, 64)
	r.value, r.ok = value.Real(x), err == nil
	return r
}

// isNumber reports whether a cell is one under either mark.
func isNumber(s string) bool { return readNumber(s, '.').ok || readNumber(s, ',').ok }

// grouped matches digits whose thousands are set apart: 1,234,567, or 12,34,567 as in India.
var grouped = regexp.MustCompile(`^[1-9](\d?(,\d\d)+,\d{3}|\d{0,2}((,\d{3})+|(\.\d{3})+|( \d{3})+|('\d{3})+))`)

// readGroups returns the digits before a number's fraction.
func readGroups(s string, mark byte) (digits, rest string) {
	n := digitsAt(s)
	if len(s) > n+3 && s[n] != mark && digitsAt(s[n+1:]) <= 3 {
		if all := grouped.FindString(s); all != "" {
			return strings.ReplaceAll(all, s[n:n+1], ""), s[len(all):]
		}
	}
	return s[:n], s[n:]
}

var gapWords = []string{"", "na", "n/a", "n.a.", "<na>", "null", "(null)", `\n`, "none", "nil", "nan", "-nan", "nat", "-", "--", "–", "—", ".", "?",
	"inf", "+inf", "-inf", "infinity", "+infinity", "-infinity", "#n/a", "#div/0!", "#value!", "#ref!", "#name?", "#num!", "#null!"}

// missing reports whether a cell of a column of numbers or dates says that it has none.
func missing(s string) bool {
	return len(s) <= len("-infinity") && digitsAt(s) == 0 && slices.Contains(gapWords, strings.ToLower(s))
}

// flags are the words for a truth. SQLite reads TRUE and FALSE so, and PostgreSQL writes t and f.
var flags = map[string]int64{"true": 1, "t": 1, "yes": 1, "y": 1, "false": 0, "f": 0, "no": 0, "n": 0}

// readFlag also reports whether a word can be nothing but a truth.
func readFlag(s string) (_ value.Value, ok, certain bool) {
	n, ok := flags[strings.ToLower(s[:min(len(s), len("false")+1)])]
	return value.Int(n), ok, ok && len(s) >= len("true")
}
