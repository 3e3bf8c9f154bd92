package budget

import (
	"cmp"
	"slices"
	"time"
)

// A Calendar finds a window's rows. A window is by the server's clock, and a row keeps
// for good the stamp that the device's clock gave it. The calendar remembers how
// far apart the two were at each check-in, so that a clock which is wrong today moves
// no row of yesterday. It never sees a row. The zero Calendar has two clocks that agree.
type Calendar []Stretch

// A Stretch is some check-ins at which the clocks were the same distance apart.
type Stretch struct {
	// Skew is how far the device's clock was ahead. First and Last are by the server's.
	Skew  int64 `json:"skew"`
	First int64 `json:"first"`
	Last  int64 `json:"last"`
}

const (
	// A smaller difference is mostly the network's delay. Correcting for it would move a window's edges from one run to the next.
	tolerance    = int64(time.Minute / time.Millisecond)
	maxStretches = 16
)

func abs(x int64) int64 { return max(x, -x) }

// Skew returns how far the device's clock was ahead at the last check-in.
func (c Calendar) Skew() int64 {
	if len(c) == 0 {
		return 0
	}
	return c[len(c)-1].Skew
}

// Observe returns the calendar after a reading of both clocks.
func (c Calendar) Observe(device, server int64) Calendar {
	// What the server has taken back was never so.
	c = slices.DeleteFunc(slices.Clone(c), func(s Stretch) bool { return s.First > server+tolerance })
	skew := device - server
	if len(c) > 0 && abs(skew-c.Skew()) <= tolerance {
		c[len(c)-1].Last = server
		return c
	}
	if abs(skew) <= tolerance {
		skew = 0
	}
	return append(c[max(0, len(c)+1-maxStretches):], Stretch{skew, server, server})
}

// Reach is the rows that one answer may read, by their stamps.
type Reach struct {
	// Rows is the window, and Days is the whole days that it is charged to, which cover it.
	Rows Spans `json:"rows"`
	Days Spans `json:"days"`
	// Leapt means that the device's clock has run so far ahead that the window's rows count as expired.
	Leapt bool `json:"-"`
}

// Reach returns what a window reads when the device's clock shows device. A nil window is all retained rows.
//
// A server that lies about the time can choose the reach, but whatever it reads is charged.
func (c Calendar) Reach(window *Span, device int64, retention time.Duration) (r Reach) {
	now, keep := device-c.Skew(), retention.Milliseconds()
	retained := Span{now - keep, Span{now, now + 1}.Days().End}
	wanted := retained
	if window != nil {
		wanted = window.within(retained)
	}
	var claimed Spans
	for _, s := range c.possible(retained) {
		for _, piece := range claimed.outside(wanted.within(s.Span).shift(s.skew)) {
			r.Rows, r.Days = r.Rows.With(piece), r.Days.With(piece.shift(-s.skew).Days().shift(s.skew))
			r.Leapt = r.Leapt || piece.End <= device-keep && abs(s.skew) < c.Skew()
		}
		claimed = claimed.With(s.shift(s.skew))
	}
	if window == nil {
		r.Days = r.Days.With(retained.Days().shift(c.Skew()))
		r.Rows = r.Days
	}
	return r
}

// A possibility is the server's times at which a skew may have held.
type possibility struct {
	Span
	skew int64
}

// possible puts the smallest skew first. Between two check-ins either one's skew
// may have held, and a stamp that can be right is taken to be.
func (c Calendar) possible(retained Span) []possibility {
	if len(c) == 0 {
		return []possibility{{Span: retained}}
	}
	all := make([]possibility, len(c))
	for i, s := range c {
		all[i] = possibility{retained, s.Skew}
		if i > 0 {
			all[i].Start = max(retained.Start, min(c[i-1].Last, s.First))
		}
		if i+1 < len(c) {
			all[i].End = min(retained.End, c[i+1].First)
		}
	}
	slices.SortStableFunc(all, func(a, b possibility) int { return cmp.Compare(abs(a.skew), abs(b.skew)) })
	return all
}
