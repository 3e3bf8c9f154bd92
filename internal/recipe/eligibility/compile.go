package eligibility

import (
	"cmp"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// A Fault is a test that cannot be used, or may not mean what it seems to.
type Fault struct {
	// Test is its position in the list.
	Test            int
	Message, Advice string
}

// Compiled is an analyst's list of tests, in the few that every device knows.
type Compiled struct {
	// Conditions must all be met, each by any of its tests.
	Conditions [][]string
	Doubts     []Fault
	// Inexact is a version that is tested for equality, if there is one. Devices of a287862
	// compare it as text, so Conditions spell it in the usual ways, which cannot cover a suffix.
	Inexact string
}

// Plans stay small: a long list is of ids, which have one spelling.
const mostSpelt, mostConditions, mostRanges = 50, 64, 50

var (
	wildcard   = regexp.MustCompile(`^(v?\d+(?:\.\d+)*)(?:\.[*xX%])+$`)
	caret      = regexp.MustCompile(`^\^ *(v?\d+(?:\.\d+)*)$`)
	between    = regexp.MustCompile(`^([<>]=? *v?[\d.]+)(?: *, *| +| *&& *| +(?i:and) +)([<>]=? *v?[\d.]+)$`)
	doubled    = regexp.MustCompile(`^(!?=)=+`)
	almostOpen = regexp.MustCompile(`^v?\d+(\.\d+)+ *(\+|(-|\.\.|to) *v?\d+(\.\d+)+)$|^.\*$|^~ *\d+$`)
)

// mistakes are tests that would be taken as text that no device has.
var mistakes = []struct {
	pattern         *regexp.Regexp
	message, advice string
}{
	{regexp.MustCompile(`^(=[<>!]|<>|><|![^=]|[≥≤≠])`), "has no operator that devices know", "the operators are =, !=, <, <=, > and >="},
	{regexp.MustCompile(`^~([>=] *v?\d+| *v?\d+\.\d+)[.\d]*$`), "is a range that tools read in different ways", `give both ends, as in ">=4.2 <4.3"`},
	{regexp.MustCompile(`^!= *v?\d+(\.\d+)*(\.[*xX%])+$`), "excludes a wildcard", `list what is left, as in ["<4", ">=5"]`},
	{regexp.MustCompile(`\|\|`), "has several tests in one", "put them in a list: a device must pass one"},
	{regexp.MustCompile(`^(\*|!= *.*\*|[^=].+\*)`), "has a wildcard, which only a version such as 4.* may have", "list the values; if the star is part of one, start the test with ="},
}

// Compile reads the tests of one attribute, of which a device must pass one.
func Compile(tests []string) (c Compiled, fault *Fault) {
	var plain []string
	var ranges [][2]string
	excluded := 0
	for i, test := range tests {
		test = doubled.ReplaceAllString(test, "$1")
		if r, ok := rangeOf(test); ok {
			if ranges = append(ranges, r); len(ranges) > mostRanges {
				return c, &Fault{i, fmt.Sprintf("the list has more than %d ranges", mostRanges), `join some, as in ">=4.2 <6"`}
			}
			// Some apps give "4.x" as the value itself.
			if !between.MatchString(test) {
				plain = append(plain, test)
			}
			continue
		}
		if fault := check(test); fault != nil {
			fault.Test = i
			return c, fault
		}
		operator, operand := split(test)
		if almostOpen.MatchString(test) {
			c.Doubts = append(c.Doubts, Fault{i, fmt.Sprintf("%q is compared as text, and is no range", test),
				`write a range like ">=4.2" or ">=4.2 <5"; if the text is meant, start it with =`})
		}
		if operator == "!=" {
			if excluded++; excluded == 2 {
				c.Doubts = append(c.Doubts, Fault{i, "a device need pass only one test of a list, so with two that have != nearly every device passes",
					"list the values that are allowed"})
			}
		}
		if _, ok := parseVersion(operand); ok && isEquality(operator) && strings.Contains(operand, ".") {
			c.Inexact = cmp.Or(c.Inexact, operand)
		}
		plain = append(plain, test)
	}
	c.Conditions = anyRange(ranges)
	for _, test := range plain {
		c.Conditions = or(c.Conditions, test, len(plain) <= mostSpelt)
	}
	return c, nil
}

func check(test string) *Fault {
	for _, m := range mistakes {
		if m.pattern.MatchString(test) {
			return &Fault{Message: fmt.Sprintf("%.80q %s", test, m.message), Advice: m.advice}
		}
	}
	operator, operand := split(test)
	if operand == "" {
		return &Fault{Message: fmt.Sprintf("%q has no value to compare with", test)}
	}
	if _, ok := parseVersion(operand); !ok && !isEquality(operator) {
		return &Fault{Message: fmt.Sprintf("%s needs a whole number or a version such as 4.2, not %.80q", operator, operand)}
	}
	return nil
}

// rangeOf returns the tests of a range's lower and upper ends.
func rangeOf(test string) (r [2]string, ok bool) {
	if m := between.FindStringSubmatch(test); m != nil {
		if r = [2]string{m[1], m[2]}; r[0][0] == '<' {
			r = [2]string{m[2], m[1]}
		}
		return r, r[0][0] == '>' && r[1][0] == '<' && check(r[0]) == nil && check(r[1]) == nil
	}
	operator, operand := split(test)
	m, isCaret := wildcard.FindStringSubmatch(operand), caret.MatchString(test)
	if isCaret {
		m = caret.FindStringSubmatch(test)
	}
	if m == nil || operator != "=" {
		return r, false
	}
	low, ok := parseVersion(m[1])
	high := slices.Clone(low)
	// A caret keeps the first part that is not zero.
	if first := slices.IndexFunc(low, func(n uint64) bool { return n > 0 }); isCaret && first >= 0 {
		high = high[:first+1]
	}
	if !ok {
		return r, false
	}
	high[len(high)-1]++
	return [2]string{">=" + formatVersion(low), "<" + formatVersion(high)}, true
}

// anyRange returns the conditions of being in some range. In order of their lower ends: a version
// has reached each range or is below the end of an earlier one, and it is below the end of some range.
func anyRange(ranges [][2]string) (conditions [][]string) {
	slices.SortFunc(ranges, func(a, b [2]string) int {
		aOperator, aOperand := split(a[0])
		bOperator, bOperand := split(b[0])
		x, _ := parseVersion(aOperand)
		y, _ := parseVersion(bOperand)
		return cmp.Or(compareVersions(x, y), len(bOperator)-len(aOperator))
	})
	var ends []string
	for _, r := range ranges {
		conditions, ends = append(conditions, append(slices.Clone(ends), r[0])), append(ends, r[1])
	}
	return append(conditions, ends)
}

// or returns the conditions of meeting some others, or passing one more test.
func or(conditions [][]string, test string, spell bool) (wider [][]string) {
	operator, operand := split(test)
	var others []string
	if spell && isEquality(operator) {
		others = spellings(operand)
	}
	for _, anyOf := range conditions {
		if operator == "=" {
			wider = append(wider, append(append(anyOf, test), others...))
			continue
		}
		for _, other := range others {
			if len(conditions)*(len(others)+1) <= mostConditions {
				wider = append(wider, append(slices.Clone(anyOf), operator+other))
			}
		}
		wider = append(wider, append(anyOf, test))
	}
	return wider
}

// spellings returns the other usual ways to write a version, with up to four parts.
func spellings(operand string) (others []string) {
	const mostParts = 4
	parts, ok := parseVersion(operand)
	for len(parts) > 1 && parts[len(parts)-1] == 0 {
		parts = parts[:len(parts)-1]
	}
	for ; ok && len(parts) <= mostParts; parts = append(parts, 0) {
		for _, other := range []string{formatVersion(parts), "v" + formatVersion(parts)} {
			if other != operand && equal(other, operand) {
				others = append(others, other)
			}
		}
	}
	return others
}

func formatVersion(parts []uint64) string {
	texts := make([]string, len(parts))
	for i, n := range parts {
		texts[i] = strconv.FormatUint(n, 10)
	}
	return strings.Join(texts, ".")
}
