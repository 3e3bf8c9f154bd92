package scheduler

import "time"

// A Round is some reports that have been paid for together. Until Send their SQL may
// replace them. From then on they are sent as they are. The zero Round is none.
type Round struct {
	Paid time.Time `json:"paid"`
	Send time.Time `json:"send"`
}

// Open reports whether there is a round.
func (r Round) Open() bool { return !r.Send.IsZero() }

const (
	// Quiet is the time before a round is sent in which no SQL runs. SQL stops a little after it is told to.
	Quiet = 500 * time.Millisecond
	// copying is for the rows to be read, which no allowance counts.
	copying = 2 * time.Second
)

// Terms are what decides when a round is sent. None of them depends on the rows.
type Terms struct {
	// Allowance is the time that its SQL is allowed in all.
	Allowance time.Duration
	// Closes is how soon the first of its runs may close.
	Closes time.Duration
	// Slot is set if the call stays to send the round, and is then the longest that it can wait.
	Slot time.Duration
	// Hurried means that the call will end too soon for the SQL.
	Hurried bool
}

// OpenRound fixes when a round will be sent. An app that dies young, or is
// hurried now, gets some more launches to finish in, and as long again to send.
func (s *State) OpenRound(p Policy, now time.Time, t Terms) {
	wait := 2*t.Allowance + copying + Quiet
	if t.Slot > 0 {
		wait = min(wait, t.Slot)
	} else if t.Hurried || s.Lives.flickers() {
		wait = max(wait, min(s.Lives.patience(p), t.Closes/2))
	}
	s.Round = Round{Paid: now, Send: now.Add(wait)}
	s.Lives.Young = s.Lives.Brief
}

// Closes returns how soon a run may close, by the server's clock. A device is not told, but a repeating
// query collects for one window by default, and is most often given whole days more. The window is in
// Unix milliseconds. One that does not end where repeating ones do is taken to stay open.
func Closes(start, end, now int64) time.Duration {
	const month = 30 * day
	whole := day.Milliseconds()
	length := end - start
	if length <= 0 || length > month.Milliseconds() || end > now+whole {
		return month
	}
	if at := time.UnixMilli(end); !at.Truncate(time.Duration(length) * time.Millisecond).Equal(at) {
		return month
	}
	left := end + length - now
	if left <= 0 {
		left = whole + (end-now)%whole
	}
	return time.Duration(left) * time.Millisecond
}

const (
	// leastSlot leaves half a second for SQL, and a second for reading its rows.
	leastSlot = 2 * time.Second
	// spare is for an upload that is slower than the requests before it.
	spare = time.Second
)

// Slot shares the time that a call has left among as many rounds as fit. The network gets
// twice what a round's first step has taken, for its upload and the next one's list.
func Slot(left, firstStep time.Duration, rounds int) time.Duration {
	left, network := left-spare, 2*firstStep
	fit := max(1, min(time.Duration(rounds), left/(leastSlot+network)))
	return max(left/fit-network, leastSlot)
}

// Fits reports whether a call has time left for one more round.
func Fits(left, firstStep time.Duration) bool { return left >= leastSlot+spare/2+2*firstStep }

// Allowance returns the part of a slot that is for SQL. Compiling has as long again, and so does reading the rows.
func Allowance(slot time.Duration) time.Duration { return (slot - Quiet) / 3 }
