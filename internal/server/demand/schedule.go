package demand

import (
	"cmp"
	"fmt"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/recipe/window"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
	"github.com/pawpaw-fa/pawpaw/query"
)

// fewDays is how long a run should wait for devices that are not used every day.
const fewDays = 3 * day

// A pace is how soon devices answer, beside how long they keep the rows that one query reads.
type pace struct {
	rows      string
	retention time.Duration
	// A device that is always ready answers within prompt, and most others within slow.
	prompt, slow time.Duration
	// pages says that slow allows for browsers.
	pages bool
}

func (f *Fleet) paceOf(q *Query) (p pace) {
	p.rows, p.retention = f.shortestRetention(q.sql)
	p.prompt = f.App.GetMaxPeriod().AsDuration()
	p.slow = max(fewDays, p.prompt)
	return p
}

// wait returns how long a window should collect: for the slow devices, unless its rows would expire first.
func (p pace) wait(window time.Duration) time.Duration {
	if window == 0 {
		return p.slow
	}
	return min(p.slow, max(whole(p.retention-window), p.soon()))
}

// soon is the least that a run should wait, even if its window must be shorter for that.
func (p pace) soon() time.Duration { return min(p.prompt, whole(p.retention/3)) }

// lost returns how much of a window has expired when the last devices answer.
func (p pace) lost(s query.Schedule) time.Duration {
	if s.Window == 0 {
		return 0
	}
	return min(s.Window, s.Window+cmp.Or(s.CollectFor, p.slow)-p.retention)
}

// lostAtFirst returns how much of a repeating query's first window, which ended some time ago, prompt devices have lost.
func (p pace) lostAtFirst(s query.Schedule, now time.Time) time.Duration {
	if !s.Repeat {
		return 0
	}
	start, _ := s.NewestWindow(now)
	return min(s.Window, now.Sub(start)+min(s.CollectFor, p.soon())-p.retention)
}

// mend returns a schedule near s of which there is nothing to warn.
func (p pace) mend(s query.Schedule, now time.Time) query.Schedule {
	if s.Repeat && p.wait(s.Window)/s.Window > query.MaxOverlappingRuns {
		s.Window = (p.wait(s.Window) / query.MaxOverlappingRuns).Truncate(time.Hour) + time.Hour
	}
	if s.CollectFor = p.wait(s.Window); p.lost(s) > 0 || p.lostAtFirst(s, now) > 0 {
		room := p.retention - min(p.slow, whole(p.retention/3))
		if s.Repeat {
			room /= 2 // whenever it is submitted
		}
		s.Window = max(whole(room), time.Second)
		s.CollectFor = max(p.wait(s.Window), time.Second)
	}
	return s
}

// checkSchedule warns of rows that would expire, and of devices that would come too late.
func (f *Fleet) checkSchedule(q *Query) (warnings []*analystv1.Warning) {
	s, p := q.Schedule, f.paceOf(q)
	if p.pages = f.Pages.Present(); p.pages {
		p.slow = max(p.slow, returnWithin)
	}
	mended := p.mend(s, f.Now)
	var settings []string
	if mended.Window != s.Window {
		settings = append(settings, "window: "+span(mended.Window))
	}
	if mended.CollectFor != s.CollectFor {
		settings = append(settings, "collectFor: "+span(mended.CollectFor))
	}
	if s.ReleaseEvery > 0 && (s.CollectFor == 0 || mended.CollectFor < s.CollectFor) {
		settings = append(settings, "releaseEvery: "+span(max(whole(mended.CollectFor/time.Duration(q.releases)), time.Second)))
	}
	advice := "set " + names(settings)
	warn := func(kind, message string) {
		warnings = append(warnings, &analystv1.Warning{Kind: kind, Message: message, Advice: advice})
	}
	keep := f.devices() + " keep " + p.rows + " for " + span(p.retention)
	lost, first := p.lost(s), p.lostAtFirst(s, f.Now)
	if lost > 0 {
		warn("retention", fmt.Sprintf("%s, so one that answers after %s has lost %s of the window's %s", keep, span(cmp.Or(s.CollectFor, p.slow)), about(lost), span(s.Window)))
	}
	if first > 0 && (lost <= 0 || f.Now.Sub(q.Runs[0].WindowEnd)+s.Window > p.retention) {
		start, _ := s.NewestWindow(f.Now)
		warn("retention", fmt.Sprintf("%s, and the first window starts on %s, so it lacks about %s of its %s", keep, start.In(window.Zone(s.TimeZone)).Format(time.DateOnly), about(first), span(s.Window)))
		next, kept := q.grid().EndAfter(f.Now), s
		if kept.CollectFor = p.wait(s.Window); p.lost(kept) <= 0 && p.lostAtFirst(kept, next) <= 0 && kept.CollectFor/s.Window <= query.MaxOverlappingRuns {
			warnings[len(warnings)-1].Advice += fmt.Sprintf("; or keep the window, collect for %s, and submit it when one ends, at %s", span(kept.CollectFor), next.In(window.Zone(s.TimeZone)).Format(time.RFC3339))
		}
	}
	if s.CollectFor > 0 && s.CollectFor < p.wait(s.Window) {
		warn("collectFor", fmt.Sprintf("a run takes reports for only %s, so it misses %s", span(s.CollectFor), p.missed(s.CollectFor)))
	}
	return warnings
}

func (p pace) missed(collectFor time.Duration) string {
	if p.pages {
		return "the web pages' visitors who do not return in that time, and leans towards the most active devices"
	}
	if collectFor < p.prompt {
		return "many devices: even one that is always ready may wait " + span(p.prompt) + " between check-ins"
	}
	return "devices that check in only every few days, and leans towards the most active"
}

// scheduleCaveats is checkSchedule, after the fact.
func (f *Fleet) scheduleCaveats(q *Query) (warnings []*analystv1.Warning) {
	s, p := q.Schedule, f.paceOf(q)
	var lost time.Duration
	var windows int
	for _, r := range q.Runs {
		last := r.Closes
		if r.Open {
			last = f.Now
		}
		if expired := min(s.Window, last.Sub(r.WindowEnd)+s.Window-p.retention); s.Window > 0 && expired > 0 {
			lost, windows = max(lost, expired), windows+1
		}
	}
	if windows > 0 {
		which := "the window's"
		if len(q.Runs) > 1 {
			which = fmt.Sprintf("%d of the windows'", windows)
		}
		warnings = append(warnings, &analystv1.Warning{Kind: "retention", Message: fmt.Sprintf(
			"%s keep %s for %s, so those that answered late had lost up to %s of %s %s", f.devices(), p.rows, span(p.retention), about(lost), which, span(s.Window))})
	}
	if s.CollectFor > 0 && s.CollectFor < p.wait(s.Window) {
		warnings = append(warnings, &analystv1.Warning{Kind: "collectFor", Message: "a run took reports for only " + span(s.CollectFor) + ", so the result misses " + p.missed(s.CollectFor)})
	}
	return warnings
}
