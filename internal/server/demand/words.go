package demand

import (
	"fmt"
	"strings"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/base/duration"
)

// names sets the first few of some names as code.
func names(all []string) string {
	const most = 5
	switch n := len(all); {
	case n > most:
		return fmt.Sprintf("`%s` and %d more", strings.Join(all[:most], "`, `"), n-most)
	case n > 1:
		return "`" + strings.Join(all[:n-1], "`, `") + "` and `" + all[n-1] + "`"
	}
	return "`" + strings.Join(all, "") + "`"
}

func span(d time.Duration) string { return duration.Duration(d).Short() }

// unitOf returns the largest unit that d has two of.
func unitOf(d time.Duration) time.Duration {
	for _, unit := range []time.Duration{day, time.Hour, time.Minute} {
		if d >= 2*unit {
			return unit
		}
	}
	return time.Second
}

// whole rounds down to what a person would write.
func whole(d time.Duration) time.Duration { return d.Truncate(unitOf(d)) }

func about(d time.Duration) string { return span(max(d.Round(unitOf(d)), time.Second)) }
