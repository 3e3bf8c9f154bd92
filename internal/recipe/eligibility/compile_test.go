package eligibility_test

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/pawpaw-fa/pawpaw/internal/recipe/eligibility"
	recipev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/recipe/v1"
)

func passes(test string, values []string) bool {
	_, unmet := eligibility.Unmet([]*recipev1.Condition{{Attribute: "a", AnyOf: []string{test}}}, eligibility.Attributes{"a": values})
	return !unmet
}

// passedAtFirst is as a287862 judges a test: = and != compare text.
func passedAtFirst(test string, values []string) bool {
	if operand, ok := strings.CutPrefix(test, "!="); ok {
		return !slices.Contains(values, strings.TrimSpace(operand))
	} else if test[0] != '<' && test[0] != '>' {
		return slices.Contains(values, strings.TrimSpace(strings.TrimPrefix(test, "=")))
	}
	return passes(test, values)
}

func meets(c eligibility.Compiled, judge func(string, []string) bool, values ...string) bool {
	return !slices.ContainsFunc(c.Conditions, func(anyOf []string) bool {
		return !slices.ContainsFunc(anyOf, func(test string) bool { return judge(test, values) })
	})
}

func TestOldAndNewAppsJudgeAlike(t *testing.T) {
	// Semicolons part the tests of a list, and commas the values of one device.
	for _, c := range []struct{ tests, pass, fail string }{
		{"=4.10", "4.10 4.10.0 v4.10.0.0 3,4.10.0", "4.1 4.10.1 4.9,4.11 none"},
		{"4.10.0", "4.10 v4.10", "4.100"},
		{"==4.10.0", "4.10", "4.11"},
		{"17", "17 v17 17.0 17.0.0", "17.1 017 17-01"},
		{"!=4.10", "4.1 4.10.1 dev none", "4.10 4.10.0 v4.10 3,4.10.0"},
		{"!== 4.10;<4", "3 5", "4.10.0"},
		{"4.*", "4 4.0.0 4.10.3-beta", "3.9 5 5.0.0-beta 40 none"},
		{"4.2.x", "4.2 4.2.9 4.2.x", "4.3 4.20"},
		{"^4.2", "4.2.0 4.10", "4.1 5"},
		{"^0.2.1", "0.2.5", "0.3 0.2"},
		{">=4.2 <5", "4.2 4.10", "4.1 5"},
		{"<=5, >4", "4.0.1 5.0", "4 5.1"},
		{"6.*;dev;2.*;4.10", "2.1 6.9 dev 4.10.0", "1 3 4.9 7"},
		{"60+;18-39;C++;A*;50%;=en-*;^up", "60+ 18-39 C++ A* 50% en-* ^up", "60 18 C A 50 en-GB"},
	} {
		compiled, fault := eligibility.Compile(strings.Split(c.tests, ";"))
		if fault != nil {
			t.Fatalf("%s: %v", c.tests, fault)
		}
		for want, devices := range map[bool]string{true: c.pass, false: c.fail} {
			for device := range strings.FieldsSeq(devices) {
				values := slices.DeleteFunc(strings.Split(device, ","), func(v string) bool { return v == "none" })
				if now, first := meets(compiled, passes, values...), meets(compiled, passedAtFirst, values...); now != want || first != want {
					t.Errorf("%s against %s: a new app says %v, and an old one %v", device, c.tests, now, first)
				}
			}
		}
	}
}

func TestRangesInAnyOrder(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 2))
	for range 300 {
		var tests []string
		for range 1 + rng.IntN(4) {
			tests = append(tests, fmt.Sprintf("%s%d %s%d", []string{">", ">="}[rng.IntN(2)], rng.IntN(8), []string{"<", "<="}[rng.IntN(2)], rng.IntN(8)))
		}
		compiled, _ := eligibility.Compile(tests)
		for half := range 17 {
			v := []string{fmt.Sprint(float64(half) / 2)}
			want := slices.ContainsFunc(tests, func(test string) bool {
				low, high, _ := strings.Cut(test, " ")
				return passes(low, v) && passes(high, v)
			})
			if meets(compiled, passes, v...) != want {
				t.Fatalf("%s against %q is not %v: %q", v, tests, want, compiled.Conditions)
			}
		}
	}
}

func TestMistakes(t *testing.T) {
	for want, tests := range map[string][]string{
		"no value": {">=", "", "=="}, "a version": {"<new", ">=4.*", ">4 >5"}, "no operator": {"=>4.2", "=<4", "<>4", "!beta", "≥4.2", "=!4"},
		"different ways": {"~4.2", "~> 4", "~=4.2.1"}, "excludes": {"!=4.*", "!=4.x"}, "several": {"4.1 || 4.2"}, "wildcard": {"*", "iPhone*", "*-beta", "4.*.1", "4.2*", "!=en-*"},
	} {
		for _, test := range tests {
			if _, fault := eligibility.Compile([]string{"fine", test}); fault == nil || fault.Test != 1 || !strings.Contains(fault.Message, want) {
				t.Errorf("%q gave %v, want %q", test, fault, want)
			}
		}
	}
	for _, tests := range [][]string{{"4.2+"}, {"4.2 - 4.5"}, {"4*"}, {"!=EU", "!=UK"}} {
		if c, fault := eligibility.Compile(tests); fault != nil || len(c.Doubts) != 1 {
			t.Errorf("%q gave %v and %v, want one doubt", tests, fault, c.Doubts)
		}
	}
}

func TestALongListStaysAsItIs(t *testing.T) {
	var ids, excluded []string
	for i := range 40 {
		ids, excluded = append(ids, fmt.Sprint(i), fmt.Sprint(100+i)), append(excluded, fmt.Sprint("!=4.", i))
	}
	if c, _ := eligibility.Compile(ids); len(c.Conditions) != 1 || !slices.Equal(c.Conditions[0], ids) {
		t.Errorf("got %q", c.Conditions)
	}
	if c, _ := eligibility.Compile(excluded); len(c.Conditions) > 64 {
		t.Errorf("got %d conditions", len(c.Conditions))
	}
}
