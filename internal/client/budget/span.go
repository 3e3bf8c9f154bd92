package budget

import (
	"cmp"
	"slices"
	"time"
)

// Day is the grain of the budget, in milliseconds.
const Day = int64(24 * time.Hour / time.Millisecond)

// A Span is the time from Start until just before End, in Unix milliseconds.
type Span struct{ Start, End int64 }

// Days widens a span to the UTC days that it touches.
func (s Span) Days() Span {
	floor := func(t int64) int64 { return t - (t%Day+Day)%Day }
	return Span{floor(s.Start), floor(s.End-1) + Day}
}

func (s Span) empty() bool         { return s.End <= s.Start }
func (s Span) shift(by int64) Span { return Span{s.Start + by, s.End + by} }

// within returns the part of s that is in another. Even if that is none, its ends are inside the other, so a wild span cannot overflow.
func (s Span) within(of Span) Span {
	clamp := func(t int64) int64 { return min(max(t, of.Start), of.End) }
	return Span{clamp(s.Start), clamp(s.End)}
}

func (s Span) has(moment int64) bool { return s.Start <= moment && moment < s.End }

// Spans are in order, and neither overlap nor touch.
type Spans []Span

// With returns the union of s and one more.
func (s Spans) With(more Span) (union Spans) {
	if more.empty() {
		return s
	}
	all := append(slices.Clone(s), more)
	slices.SortFunc(all, func(a, b Span) int { return cmp.Compare(a.Start, b.Start) })
	for _, span := range all {
		if last := len(union) - 1; last >= 0 && span.Start <= union[last].End {
			union[last].End = max(union[last].End, span.End)
		} else {
			union = append(union, span)
		}
	}
	return union
}

// outside returns the parts of a span that are not in s.
func (s Spans) outside(span Span) (rest Spans) {
	for _, taken := range s {
		rest = rest.With(Span{span.Start, min(span.End, taken.Start)})
		span.Start = max(span.Start, taken.End)
	}
	return rest.With(span)
}

// Has reports whether a moment is in s.
func (s Spans) Has(moment int64) bool {
	return slices.ContainsFunc(s, func(span Span) bool { return span.has(moment) })
}

// Covers reports whether all of others is in s.
func (s Spans) Covers(others Spans) bool {
	return !slices.ContainsFunc(others, func(span Span) bool { return s.outside(span) != nil })
}

// Hull returns the shortest span that covers s.
func (s Spans) Hull() Span {
	if len(s) == 0 {
		return Span{}
	}
	return Span{s[0].Start, s[len(s)-1].End}
}

// Length returns the milliseconds in s.
func (s Spans) Length() (total int64) {
	for _, span := range s {
		total += span.End - span.Start
	}
	return total
}
