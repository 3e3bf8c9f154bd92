package scheduler

import (
	"cmp"
	"time"
)

// Lifelong is how long a process must live not to count as dying young.
const Lifelong = 5 * time.Second

// Lives is what is known of how long the app's processes live, and how often they call. It is learnt
// only from launches that run no SQL, because SQL can get a process killed and started again.
type Lives struct {
	// Brief means that the last such launch died young. Young is what the present one will mean if it dies now.
	Brief bool `json:"brief"`
	Young bool `json:"young"`
	// Called is the last call, to a minute. Gap is the usual time between calls that come often, or zero if none have.
	Called time.Time     `json:"called,omitzero"`
	Gap    time.Duration `json:"gap,omitzero"`
	// Away means that the last call that was counted came after a long absence.
	Away bool `json:"away,omitzero"`
}

// Launch records that a process has started.
func (l *Lives) Launch() { l.Brief, l.Young = l.Young, true }

// Survive records that it has lived long, or has ended with its work done.
func (l *Lives) Survive() { l.Brief, l.Young = false, false }

// flickers reports whether the app dies young and is soon launched again.
func (l *Lives) flickers() bool { return l.Brief && l.Gap > 0 }

// grace is the longest gap between calls that come often. With the default period,
// a report that waits so long after the first run of a day is still sent on that day.
func (p Policy) grace() time.Duration { return p.MinPeriod / 3 }

// patience is how long to wait for some more launches.
func (l *Lives) patience(p Policy) time.Duration { return min(cmp.Or(4*l.Gap, p.grace()), p.grace()) }

// Call records that the app has called, and returns how long it has been away.
func (s *State) Call(p Policy, now time.Time) (away time.Duration) {
	l := &s.Lives
	if away = now.Sub(l.Called); away.Abs() < time.Minute || s.Round.Open() && now.Before(s.Round.Send) {
		return 0
	}
	l.Called = now
	switch long := away > p.grace(); {
	case s.Round.Open() || away < 0:
		// The calls since the round was paid for have not been counted.
	case !long:
		l.Gap, l.Away = (3*cmp.Or(l.Gap, away)+away)/4, false
	case l.Away:
		// An app that is launched so seldom gains no launch by waiting.
		l.Gap = 0
	default:
		l.Away = true
	}
	return away
}

// OwnTimetable reports whether the app calls when it likes and seldom, from how long it has been
// away and how late it is for a run. It is then unlikely to call in time for a round's upload.
func (s *State) OwnTimetable(p Policy, away, late time.Duration) bool {
	return away > p.grace() && late > p.Retry && !s.Lives.flickers()
}
