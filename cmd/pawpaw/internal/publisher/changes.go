package publisher

import (
	"slices"
	"strings"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/statement"
)

// changes returns the lines that a statement adds to an earlier one, with a plus, and those that it drops, with a minus.
// Each line of a period has its first day.
func changes(earlier, later statement.Statement) (lines []string) {
	before, after := facts(earlier), facts(later)
	for _, fact := range before {
		if !slices.Contains(after, fact) {
			lines = append(lines, "- "+fact)
		}
	}
	for _, fact := range after {
		if !slices.Contains(before, fact) {
			lines = append(lines, "+ "+fact)
		}
	}
	return lines
}

func facts(s statement.Statement) (facts []string) {
	from := ""
	for line := range strings.Lines(s.Text()) {
		line = strings.TrimSuffix(line, "\n")
		switch word, _, _ := strings.Cut(line, " "); word {
		case "pawpaw", "number", "issued", "expires", "reason":
		case "from":
			from = line + ": "
		default:
			facts = append(facts, from+line)
		}
	}
	return facts
}
