// Package window says where a repeating query's windows start and end.
package window

import (
	"errors"
	"regexp"
	"sync"
	"time"
)

const day = 24 * time.Hour

// zones has those that have been loaded, by name.
var zones sync.Map

// zoneName leaves out the files beside the zones, such as localtime, which differ from host to host.
var zoneName = regexp.MustCompile(`^[A-Z][\w+-]*(/[A-Z][\w+-]*)*$`)

// LoadZone returns a zone of the IANA database. The empty name is UTC.
func LoadZone(name string) (*time.Location, error) {
	if zone, ok := zones.Load(name); ok {
		return zone.(*time.Location), nil
	}
	if name == "Local" || name != "" && !zoneName.MatchString(name) {
		return nil, errors.New("unknown time zone " + name)
	}
	zone, err := time.LoadLocation(name)
	if err == nil {
		zones.Store(name, zone)
	}
	return zone, err
}

// Zone is LoadZone for showing times, which are as true in UTC if the zone is not known.
func Zone(name string) *time.Location {
	if zone, err := LoadZone(name); err == nil {
		return zone
	}
	return time.UTC
}

// Short writes a time in a zone, or only its date if it is midnight there.
func Short(at time.Time, zone string) string {
	if at = at.In(Zone(zone)); at.Format(time.TimeOnly) == "00:00:00" {
		return at.Format(time.DateOnly)
	}
	return at.Format(time.RFC3339)
}

// A Grid cuts all time into windows by a zone's clocks: days start at midnight, and weeks on
// Monday. A window in which the clocks change is shorter or longer, unless windows are an hour or less.
type Grid struct {
	length time.Duration
	zone   *time.Location
}

// NewGrid takes a length above zero, and the name of a zone that LoadZone knows.
func NewGrid(length time.Duration, zone string) Grid {
	g := Grid{length, Zone(zone)}
	if length <= time.Hour && g.zone != time.UTC {
		// Any one date will do, so long as it never changes. What matters is the half hour, as in India.
		g.zone = time.FixedZone("", int(g.offset(time.Date(2026, time.January, 1, 0, 0, 0, 0, time.UTC)).Seconds()))
	}
	return g
}

func (g Grid) offset(at time.Time) time.Duration {
	_, seconds := at.In(g.zone).Zone()
	return time.Duration(seconds) * time.Second
}

// reached returns when the clocks first show a time or a later one. The time is written as if it were UTC.
func (g Grid) reached(clock time.Time) time.Time {
	before, after := g.offset(clock.Add(-day)), g.offset(clock.Add(day))
	for _, offset := range []time.Duration{before, after} {
		if at := clock.Add(-offset); g.offset(at) == offset {
			return at
		}
	}
	jump, _ := clock.Add(-before).In(g.zone).ZoneBounds()
	return jump.UTC()
}

// At returns the window that holds a time.
func (g Grid) At(at time.Time) (start, end time.Time) {
	clock := at.UTC().Add(g.offset(at)).Truncate(g.length)
	if g.zone == time.UTC {
		return clock, clock.Add(g.length)
	}
	// Clocks that have gone back may show a time from before the window.
	for start = g.reached(clock); ; start = end {
		clock = clock.Add(g.length)
		if end = g.reached(clock); end.After(at) {
			return start, end
		}
	}
}

// Before returns the newest window that is complete at a time.
func (g Grid) Before(at time.Time) (start, end time.Time) {
	end, _ = g.At(at)
	return g.At(end.Add(-time.Nanosecond))
}

// EndAfter returns the first end of a window after a time.
func (g Grid) EndAfter(at time.Time) time.Time {
	_, end := g.At(at)
	return end
}

// Swing returns by how much the clocks change in the year from a time, and so how much shorter some windows are.
func (g Grid) Swing(from time.Time) time.Duration {
	if g.zone == time.UTC {
		return 0
	}
	least, most := g.offset(from), g.offset(from)
	for week := range 54 {
		offset := g.offset(from.AddDate(0, 0, 7*week))
		least, most = min(least, offset), max(most, offset)
	}
	return most - least
}

// MostInADay returns the most windows that touch one UTC day, from a time on.
func (g Grid) MostInADay(from time.Time) (most int) {
	// Windows and days start at multiples of step, apart from the zone's offset.
	step := day
	for rest := g.length; rest > 0; {
		step, rest = rest, step%rest
	}
	swing := g.Swing(from)
	// Two years of days meet each of the zone's offsets, and the days on which they change.
	for i := 0; i == 0 || swing > 0 && i < 2*366; i++ {
		midnight := from.UTC().Truncate(day).AddDate(0, 0, i)
		start, end := midnight.Add(g.offset(midnight)), midnight.Add(day-time.Millisecond+g.offset(midnight.Add(day-time.Millisecond)))
		// On some day with these offsets, the first window has no more than this left.
		left := start.Truncate(step).Add(step).Sub(start)
		most = max(most, 1+int((end.Sub(start)-left+g.length)/g.length))
	}
	return most
}
