package metric

import (
	"regexp"
	"strconv"
	"strings"

	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
)

// A Match says how a value that the SQL gave stands to a declared one.
type Match int

const (
	// NoMatch is of a value that is not declared.
	NoMatch Match = iota
	// Exact is of the value itself, or of 7 and "7". Every device counts it.
	Exact
	// Respelt is of '07' or '7.0' and a declared 7, or of 7 and a declared "07". Devices of a287862 drop it.
	Respelt
	// Ambiguous is of the same number in what may be another version or code, as with '4.10'
	// and a declared 4.1, or '7' and a declared "007". Every device drops it.
	Ambiguous
)

// Match returns the declared value that a value of one dimension is, or may be. The keys must be declared.
func (c *Codec) Match(dimension int, v value.Value) (value.Value, Match) {
	d := c.spec.keys.domains[dimension]
	at, match := d.match(v)
	if match == NoMatch {
		return value.Value{}, match
	}
	return d.at(at), match
}

var decimalText = regexp.MustCompile(`^(-?\d+)(\.\d+)?$`)

// Spelt returns the number that a value is, or spells in decimal with any padding.
func Spelt(v value.Value) (value.Value, bool) {
	const longest = 40
	if _, ok := v.Number(); ok {
		return v.Canonical(), true
	} else if v.Kind() != value.KindText || len(v.Bytes()) > longest {
		return value.Value{}, false
	}
	text := strings.Trim(v.Bytes(), " ")
	if !decimalText.MatchString(text) {
		return value.Value{}, false
	}
	if whole, fraction, _ := strings.Cut(text, "."); strings.Trim(fraction, "0") == "" {
		n, err := strconv.ParseInt(whole, 10, 64)
		return value.Int(n), err == nil
	}
	x, err := strconv.ParseFloat(text, 64)
	return value.Real(x), err == nil
}

// several stands in a domain's numbers for one that it lists in more than one spelling.
const several = -1

func numbersOf(values []value.Value) map[value.Value]int {
	numbers := map[value.Value]int{}
	for i, v := range values {
		if number, ok := Spelt(v); ok {
			if _, again := numbers[number]; again {
				i = several
			}
			numbers[number] = i
		}
	}
	return numbers
}

// spelling lets the number 7 match the text "7". A query file often cannot say
// which of the two the SQL yields, and a wrong guess would count nothing.
func spelling(v value.Value) value.Value {
	if _, ok := v.Number(); ok {
		return value.Text(v.Canonical().String())
	}
	return v
}

func (d domain) match(v value.Value) (int, Match) {
	if d.index != nil {
		if at, ok := d.index[spelling(v)]; ok {
			return at, Exact
		} else if len(d.numbers) == 0 {
			return 0, NoMatch
		}
	}
	number, ok := Spelt(v)
	isText := v.Kind() == value.KindText
	if d.index == nil {
		offset := uint64(number.Int() - d.from)
		switch {
		case !ok || number.Kind() != value.KindInt || offset >= uint64(d.size):
			return 0, NoMatch
		case isText && number.String() != v.Bytes():
			return int(offset), Respelt
		}
		return int(offset), Exact
	}
	at, declared := d.numbers[number]
	switch {
	case !ok || !declared || at == several: // such a domain tells spellings apart
		return 0, NoMatch
	case !isText, number.Kind() == value.KindInt && number.String() == d.values[at].String():
		return at, Respelt
	}
	return at, Ambiguous
}

func (d domain) find(v value.Value) (int, bool) {
	at, match := d.match(v)
	return at, match == Exact || match == Respelt
}

func (d domain) at(i int) value.Value {
	if d.index != nil {
		return d.values[i]
	}
	return value.Int(d.from + int64(i))
}
