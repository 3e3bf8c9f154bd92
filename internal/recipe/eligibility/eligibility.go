// Package eligibility matches a query's conditions against what a device knows of itself.
package eligibility

import (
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

// Unmet returns the attribute of the first condition that the device does not meet.
func Unmet(conditions []*recipev1.Condition, device Attributes) (attribute string, unmet bool) {
	for _, c := range conditions {
		if !slices.ContainsFunc(c.GetAnyOf(), func(test string) bool { return passes(test, device[c.GetAttribute()]) }) {
			return c.GetAttribute(), true
		}
	}
	return "", false
}

func isEquality(operator string) bool { return operator == "=" || operator == "!=" }

func passes(test string, values []string) bool {
	operator, operand := split(test)
	if isEquality(operator) {
		return slices.ContainsFunc(values, func(v string) bool { return equal(v, operand) }) == (operator == "=")
	}
	want, ok := parseVersion(operand)
	return ok && slices.ContainsFunc(values, func(v string) bool {
		have, ok := parseVersion(withoutSuffix(v))
		order := compareVersions(have, want)
		return ok && strings.Contains(operator, [...]string{"<", "=", ">"}[order+1])
	})
}

// equal compares versions as versions, and anything else as text.
func equal(v, operand string) bool {
	numbers := withoutSuffix(v)
	if !strings.Contains(numbers, ".") {
		numbers = v // 2026-06 is no version
	}
	have, isVersion := plainVersion(numbers)
	if want, ok := plainVersion(operand); ok && isVersion {
		return compareVersions(have, want) == 0
	}
	return norm.NFC.String(v) == norm.NFC.String(operand)
}

// plainVersion is parseVersion, but takes 007 to be a code.
func plainVersion(s string) ([]uint64, bool) {
	parts, ok := parseVersion(s)
	return parts, ok && (len(parts) > 1 || formatVersion(parts) == strings.TrimPrefix(s, "v"))
}

// withoutSuffix drops such as "-beta" or "+1234", which plays no part in a version.
func withoutSuffix(v string) string {
	if end := strings.IndexAny(v, "-+ "); end > 0 {
		return v[:end]
	}
	return v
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
