package simulate

import (
	"cmp"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/recipe/metric"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/result"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/window"
	"github.com/pawpaw-fa/pawpaw/query"
)

// addWindows works back from the window that holds the newest row.
func (s *Simulation) addWindows(codec *metric.Codec, reader *result.Reader, schedule query.Schedule, most int) error {
	grid := window.NewGrid(schedule.Window, schedule.TimeZone)
	first, end := s.fleet.First, s.fleet.Last.Add(time.Millisecond)
	if first.IsZero() {
		s.warn("the query has a window, but without --time-col all rows fall in one")
		first, end = schedule.NewestWindow(time.Now())
	} else if s.repeat {
		end = grid.EndAfter(reader.NoLaterThan(s.fleet.Last))
	}
	if !s.repeat {
		most = 1
	}
	start, _ := schedule.NewestWindow(end)
	wanted := func() bool { return end.After(first) && reader.Wants(start) }
	if !wanted() {
		oldest, _ := grid.At(first)
		newest, _ := grid.At(cmp.Or(s.fleet.Last, first))
		return result.NoWindow(codec.Recipe.GetName(), schedule.TimeZone, oldest, newest)
	}
	for ; wanted() && len(s.Runs) < most; start, end = schedule.NewestWindow(start) {
		run, err := codec.ForWindow(start, end)
		if err != nil {
			return err
		}
		s.Runs = append([]*metric.Codec{run}, s.Runs...)
	}
	if s.repeat && wanted() {
		s.warn("the rows before %s are left out; raise --windows to go further back", end.In(window.Zone(schedule.TimeZone)).Format(time.RFC3339))
	}
	return nil
}
