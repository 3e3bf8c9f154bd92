package fleet

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
)

// Gaps is what some reports lack, which no real device would tell.
type Gaps struct {
	// failed has the devices whose SQL did not finish, and example says why one's did not.
	failed  map[int]bool
	example string
	// expired counts, by query, the rows that it would have read but for their age.
	expired map[string]int
}

// Add adds h to g.
func (g *Gaps) Add(h Gaps) {
	if g.failed == nil {
		g.failed, g.expired = map[int]bool{}, map[string]int{}
	}
	maps.Copy(g.failed, h.failed)
	g.example = cmp.Or(g.example, h.example)
	for query, rows := range h.expired {
		g.expired[query] += rows
	}
}

// Failed returns how many devices sent an empty report because their SQL failed.
func (g Gaps) Failed() int { return len(g.failed) }

// Expired returns how many rows the queries missed because they were past retention.
func (g Gaps) Expired() (total int) {
	for _, rows := range g.expired {
		total += rows
	}
	return total
}

// Warnings returns what to tell the user of a fleet of so many devices.
func (g Gaps) Warnings(devices int) (warnings []string) {
	for _, query := range slices.Sorted(maps.Keys(g.expired)) {
		warnings = append(warnings, fmt.Sprintf("%s misses %d rows that are past retention, so a device would have deleted them; --no-retention keeps them", query, g.expired[query]))
	}
	if g.Failed() > 0 {
		warnings = append(warnings, fmt.Sprintf("the SQL failed on %d of %d devices, whose reports are empty, as in %s", g.Failed(), devices, g.example))
	}
	return warnings
}
