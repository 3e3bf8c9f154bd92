package query

import (
	"cmp"
	"fmt"
	"math"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/report"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/window"
)

const (
	// longestWindow is the longest that a device keeps a row.
	longestWindow       = 30 * 24 * time.Hour
	defaultReleaseEvery = 4 * time.Hour
)

// MaxOverlappingRuns bounds how many windows of a repeating query fit in its collectFor.
const MaxOverlappingRuns = 100

// readSchedule reads the `schedule` section.
func (q *Query) readSchedule(n node) {
	f := n.fields("window", "repeat", "timeZone", "collectFor", "releases", "releaseEvery", "lastReleaseShare", "minReports", "sampleRate", "shards")
	s := &q.Schedule
	s.Window, s.CollectFor = f.get("window").duration(), f.get("collectFor").duration()
	if s.Window > longestWindow {
		f.get("window").fail("the window is longer than the 30 days for which devices keep rows", "use `window: 30d`")
	}
	if s.Repeat = f.get("repeat").choice("false", "true") == "true"; s.Repeat {
		s.CollectFor = cmp.Or(s.CollectFor, s.Window)
		if s.Window == 0 {
			f.get("repeat").fail("repeat needs a window", "add `window: 24h` for one run a day")
		} else if s.CollectFor/s.Window > MaxOverlappingRuns {
			f.get("collectFor").fail(fmt.Sprintf("more than %d runs would be collecting at once", MaxOverlappingRuns), "shorten collectFor, or lengthen the window")
		}
	}
	q.readTimeZone(f.get("timeZone"))
	s.Shards = uint32(f.get("shards").wholeIn(1, report.MaxShards, 1, "one shard is enough until a single enclave cannot keep up"))
	q.readReleases(f)
	least := f.get("minReports").wholeIn(0, math.MaxInt32, 0, "with fewer reports than this, nothing is released")
	q.privacy.MinReports = max(q.privacy.MinReports, uint32(least))
	q.recipe.SampleRate = f.get("sampleRate").numberIn(1e-6, 1, 1, "0.1 asks one device in ten")
}

func (q *Query) readTimeZone(n node) {
	switch name := n.textOr("UTC"); {
	case name == "UTC":
	case !q.Schedule.Repeat:
		n.fail("timeZone says when repeating windows start, and this query does not repeat", "add `window: 24h` and `repeat: true`; a single window ends when the query is submitted")
	default:
		if _, err := window.LoadZone(name); err != nil {
			n.fail(fmt.Sprintf("%.60q is not a time zone", name), "name one of the IANA database, such as Europe/Berlin or America/New_York")
		}
		q.Schedule.TimeZone = name
	}
}

func (q *Query) readReleases(f fields) {
	s := &q.Schedule
	releases := f.get("releases").wholeIn(1, plan.MaxReleases, 1, "epsilon and delta cover all of them, so each one more adds noise")
	q.privacy.Releases = uint32(releases)
	q.privacy.LastShare = f.get("lastReleaseShare").numberIn(plan.MinLastShare, plan.MaxLastShare, 1/float64(releases), "0.5 keeps half of the budget for the last release")
	s.ReleaseEvery = f.get("releaseEvery").duration()
	if releases <= 1 {
		for _, name := range []string{"releaseEvery", "lastReleaseShare"} {
			if !f.get(name).absent() {
				f.get(name).fail(name+" needs more than one release", "add `releases: 4`, or remove "+name)
			}
		}
		return
	}
	if s.ReleaseEvery == 0 {
		s.ReleaseEvery = cmp.Or((s.CollectFor / time.Duration(releases)).Truncate(time.Millisecond), defaultReleaseEvery)
	}
	if s.CollectFor > 0 && s.ReleaseEvery > (s.CollectFor-1)/time.Duration(releases-1) {
		f.get("releaseEvery").fail(fmt.Sprintf("the run would close before it had made %d releases", releases), "lower releases or releaseEvery, or lengthen collectFor")
	}
}

// NewestWindow returns the window that a query submitted at some time starts with: the newest that is complete.
// Without Repeat it ends at that time, and without Window it is empty.
func (s Schedule) NewestWindow(at time.Time) (start, end time.Time) {
	if !s.Repeat {
		return at.Add(-s.Window), at
	}
	return window.NewGrid(s.Window, s.TimeZone).Before(at)
}
