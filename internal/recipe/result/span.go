package result

import (
	"fmt"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/metric"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/window"
)

// A span is a range of times, with its ends. A zero end sets no limit.
type span struct{ from, to time.Time }

func (s span) holds(t time.Time) bool { return !t.Before(s.from) && (s.to.IsZero() || !t.After(s.to)) }

// parseSpan reads a time, or a date, which is the whole of that day as the query's windows count it.
func parseSpan(text, zone string) (span, error) {
	if text == "" {
		return span{}, nil
	}
	if noon, err := time.ParseInLocation(time.DateTime, text+" 12:00:00", window.Zone(zone)); err == nil {
		start, end := window.NewGrid(24*time.Hour, zone).At(noon) // some days have no midnight
		return span{start, end.Add(-time.Nanosecond)}, nil
	}
	at, err := time.Parse(time.RFC3339, text)
	if err != nil {
		return span{}, hint.With(fmt.Errorf("%.80q is neither a date nor a time", text), "write it like 2026-04-01 or 2026-04-01T09:00:00Z")
	}
	return span{at, at}, nil
}

// newSpan returns the range in which the windows of a view start.
func newSpan(c *metric.Codec, view metric.View, repeat bool, zone string) (span, error) {
	if !repeat && view.From+view.To != "" {
		return span{}, hint.With(fmt.Errorf("query %q does not repeat, so it has no range of windows", c.Recipe.GetName()), "leave out from and to")
	}
	first, err := parseSpan(view.From, zone)
	if err != nil {
		return span{}, err
	}
	last, err := parseSpan(view.To, zone)
	s := span{first.from, last.to}
	if err == nil && !s.holds(s.from) {
		err = hint.With(fmt.Errorf("the range of windows ends at %s, before it starts at %s", view.To, view.From), "swap from and to")
	}
	return s, err
}

// NoWindow returns the error for a range that has none of a query's windows, which start from oldest to newest.
func NoWindow(query, zone string, oldest, newest time.Time) error {
	return hint.With(fmt.Errorf("no window of query %q starts in that range", query), fmt.Sprintf("the oldest starts at %s, and the newest at %s", windowText(oldest, zone), windowText(newest, zone)))
}
