package compat

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
)

// A fact is a line of text about a build, such as that it has some flag. Later builds may add facts and must lose none.

func lost(before, after []string) []string {
	return slices.DeleteFunc(slices.Compact(slices.Sorted(slices.Values(before))), func(fact string) bool { return slices.Contains(after, fact) })
}

func wantKept(t *testing.T, what string, before, after []string) {
	t.Helper()
	if len(before) == 0 {
		t.Fatalf("found nothing in %s to compare", what)
	}
	if gone := lost(before, after); len(gone) > 0 {
		t.Errorf("lost from %s:\n%s", what, strings.Join(gone, "\n"))
	}
}

func decode[T any](t *testing.T, text string) (v T) {
	t.Helper()
	if err := json.Unmarshal([]byte(text), &v); err != nil {
		t.Fatalf("%v in %s", err, text)
	}
	return v
}

// jsonFacts gives each value with its path, and each list's length. Only objects may grow.
func jsonFacts(t *testing.T, path, text string) (facts []string) {
	t.Helper()
	switch text = strings.TrimSpace(text); {
	case strings.HasPrefix(text, "{"):
		for name, member := range decode[map[string]json.RawMessage](t, text) {
			facts = append(facts, jsonFacts(t, path+"."+name, string(member))...)
		}
	case strings.HasPrefix(text, "["):
		items := decode[[]json.RawMessage](t, text)
		facts = append(facts, fmt.Sprintf("%s has %d items", path, len(items)))
		for i, item := range items {
			facts = append(facts, jsonFacts(t, fmt.Sprintf("%s[%d]", path, i), string(item))...)
		}
	default:
		facts = append(facts, path+" = "+text)
	}
	return facts
}

func encode[T any](v T) string { return string(pawtest.Must(json.Marshal(v))) }

func TestOnlyAdditionsLoseNoFact(t *testing.T) {
	const before = `{"reports": 2, "rows": [{"city": "Oslo"}]}`
	for after, want := range map[string]string{
		`{"reports": 2, "new": 1, "rows": [{"city": "Oslo", "new": 1}]}`: "",
		`{"reports": 3, "rows": [{"city": "Oslo"}]}`:                     ".reports = 2",
		`{"reports": 2, "rows": [{"town": "Oslo"}]}`:                     `.rows[0].city = "Oslo"`,
		`{"reports": 2, "rows": [{"city": "Oslo"}, {"city": "Lagos"}]}`:  ".rows has 1 items",
	} {
		if got := strings.Join(lost(jsonFacts(t, "", before), jsonFacts(t, "", after)), "\n"); got != want {
			t.Errorf("%s loses %q, want %q", after, got, want)
		}
	}
}
