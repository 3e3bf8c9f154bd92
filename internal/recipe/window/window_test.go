package window_test

import (
	"math/rand/v2"
	"testing"
	"time"
	_ "time/tzdata"

	"github.com/pawpaw-fa/pawpaw/internal/recipe/window"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
)

const day = 24 * time.Hour

func TestWindowsFollowTheClocks(t *testing.T) {
	for _, c := range []struct {
		zone      string
		length    time.Duration
		at, start string
		lasts     time.Duration
	}{
		{"", day, "2026-03-29T12:00:00Z", "2026-03-29T00:00:00Z", day},
		{"Europe/Berlin", day, "2026-03-28T23:00:00Z", "2026-03-29T00:00:00+01:00", 23 * time.Hour},
		{"Europe/Berlin", day, "2026-10-25T22:59:59Z", "2026-10-25T00:00:00+02:00", 25 * time.Hour},
		{"Europe/Berlin", 7 * day, "2026-03-29T12:00:00Z", "2026-03-23T00:00:00+01:00", 7*day - time.Hour},
		{"Europe/Berlin", 6 * time.Hour, "2026-10-25T01:30:00Z", "2026-10-25T00:00:00+02:00", 7 * time.Hour},
		{"Europe/Berlin", time.Hour, "2026-10-25T01:30:00Z", "2026-10-25T02:00:00+01:00", time.Hour},
		{"Asia/Kolkata", time.Hour, "2026-05-01T00:10:00Z", "2026-05-01T05:00:00+05:30", time.Hour},
		{"America/Los_Angeles", 7 * day, "2026-06-01T06:59:00Z", "2026-05-25T00:00:00-07:00", 7 * day},
		// Midnight is skipped, comes twice, and a whole day is skipped.
		{"America/Havana", day, "2024-03-10T12:00:00Z", "2024-03-10T01:00:00-04:00", 23 * time.Hour},
		{"America/Havana", day, "2024-11-03T05:30:00Z", "2024-11-03T00:00:00-04:00", 25 * time.Hour},
		{"Pacific/Apia", day, "2011-12-30T10:00:00Z", "2011-12-31T00:00:00+14:00", day},
	} {
		start, end := window.NewGrid(c.length, c.zone).At(pawtest.Must(time.Parse(time.RFC3339, c.at)))
		if got := start.In(window.Zone(c.zone)).Format(time.RFC3339); got != c.start || end.Sub(start) != c.lasts {
			t.Errorf("%+v: got %s, for %v", c, got, end.Sub(start))
		}
	}
}

func TestWindowsTileTimeAndTheirCountIsKnown(t *testing.T) {
	rng, from := rand.New(rand.NewPCG(1, 2)), time.Date(2026, time.January, 1, 0, 0, 0, 0, time.UTC)
	for _, zone := range []string{"", "Europe/Berlin", "Europe/London", "America/Santiago", "Asia/Kathmandu", "Australia/Lord_Howe", "Africa/Casablanca", "Antarctica/Troll"} {
		for _, length := range []time.Duration{time.Hour, 90 * time.Minute, 6 * time.Hour, day, 36 * time.Hour, 7 * day} {
			g, touching, most := window.NewGrid(length, zone), map[int64]int{}, 0
			for start, end := g.At(from); start.Year() < 2027; start, end = end, g.EndAfter(end) {
				a, b := g.At(start.Add(time.Duration(rng.Int64N(int64(end.Sub(start))))))
				if c, d := g.Before(end); !a.Equal(start) || !b.Equal(end) || !c.Equal(start) || !d.Equal(end) || zone == "" && !start.Equal(start.Truncate(length)) {
					t.Fatalf("in %q, the window of %v from %v to %v is also %v to %v, and %v to %v", zone, length, start, end, a, b, c, d)
				}
				for d := start.Truncate(day); d.Before(end); d = d.Add(day) {
					touching[d.Unix()]++
					most = max(most, touching[d.Unix()])
				}
			}
			if got := g.MostInADay(from); got < most || got > most && day%length == 0 && length%time.Hour == 0 {
				t.Errorf("in %q, %d windows of %v touch one day, not %d", zone, most, length, got)
			}
		}
	}
}

func TestOnlyNamedZonesLoad(t *testing.T) {
	for _, name := range []string{"Local", "localtime", "right/UTC", "Europe", "Europe/Berlim", "+01:00", "../UTC"} {
		if _, err := window.LoadZone(name); err == nil {
			t.Errorf("%q was loaded", name)
		}
	}
}
