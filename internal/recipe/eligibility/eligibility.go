// Package eligibility matches a query's conditions against what a device knows of itself.
package eligibility

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/text/unicode/norm"

	recipev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/recipe/v1"
)

// Attributes describe a device. An attribute can have several values, as a list of features does.
type Attributes map[string][]string

// operators has the longer of two that share a prefix first.
var operators = []string{">=", "<=", "!=", ">", "<", "="}

func split(test string) (operator, operand string) {
	for _, op := range operators {
		if rest, ok := strings.CutPrefix(test, op); ok {
			return op, strings.TrimSpace(rest)
		}
	}
	return "=", test
}

// Check returns an error if a test could never pass.
func Check(test string) error {
	operator, operand := split(test)
	if operand == "" {
		return fmt.Errorf("%q has no value to compare with", test)
	}
	if _, ok := parseVersion(operand); !ok && strings.ContainsAny(operator, "<>") {
		return fmt.Errorf("%s needs a whole number or a version such as 4.2, not %q", operator, operand)
	}
	return nil
}

// Unmet returns the attribute of the first condition that the device does not meet.
func Unmet(conditions []*recipev1.Condition, device Attributes) (attribute string, unmet bool) {
	for _, c := range conditions {
		if !slices.ContainsFunc(c.GetAnyOf(), func(test string) bool { return passes(test, device[c.GetAttribute()]) }) {
			return c.GetAttribute(), true
		}
	}
	return "", false
}

func passes(test string, values []string) bool {
	operator, operand := split(test)
	if operator == "=" || operator == "!=" {
		same := func(v string) bool { return norm.NFC.String(v) == norm.NFC.String(operand) }
		return slices.ContainsFunc(values, same) == (operator == "=")
	}
	want, ok := parseVersion(operand)
	return ok && slices.ContainsFunc(values, func(v string) bool {
		// A suffix such as "-beta" or "+1234" plays no part.
		if end := strings.IndexAny(v, "-+ "); end > 0 {
			v = v[:end]
		}
		have, ok := parseVersion(v)
		order := compareVersions(have, want)
		return ok && strings.Contains(operator, [...]string{"<", "=", ">"}[order+1])
	})
}

func parseVersion(s string) (parts []uint64, ok bool) {
	for part := range strings.SplitSeq(strings.TrimPrefix(s, "v"), ".") {
		n, err := strconv.ParseUint(part, 10, 64)
		if err != nil {
			return nil, false
		}
		parts = append(parts, n)
	}
	return parts, true
}

// compareVersions takes a missing part to be zero, so that 4.2 equals 4.2.0 and is below 4.10.
func compareVersions(a, b []uint64) int {
	n := max(len(a), len(b))
	pad := func(v []uint64) []uint64 { return append(slices.Clip(v), make([]uint64, n-len(v))...) }
	return slices.Compare(pad(a), pad(b))
}
