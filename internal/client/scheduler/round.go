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
	// Lifelong is how long a process must live not to count as dying young.
	Lifelong = 5 * time.Second
)

// OpenRound fixes when a round will be sent, from the time that its SQL is allowed in all.
// An app that dies young, or is hurried now, gets some more launches to finish in.
func (s *State) OpenRound(p Policy, now time.Time, allowance time.Duration, hurried bool) {
	wait := 2*allowance + copying + Quiet
	if hurried || s.Lives.Brief {
		wait = max(wait, p.grace())
	}
	s.Round = Round{Paid: now, Send: now.Add(wait)}
	s.Lives.Young = s.Lives.Brief
}

func (p Policy) grace() time.Duration { return p.MinPeriod / 3 }

// Neglected reports whether the app has called long after the run was due, though it does not die young.
// It is then unlikely to call in time for the round's upload.
func (s *State) Neglected(p Policy, now time.Time) bool {
	return now.Sub(s.Due) > p.grace() && !s.Lives.Brief
}

// CloseRound records that the round is about to be sent.
func (s *State) CloseRound(p Policy, now time.Time) {
	if now.Sub(s.Round.Send) > p.grace() {
		// An app that is launched so seldom gains no launch by waiting.
		s.Lives = Lives{}
	}
	s.Round = Round{}
}

// Lives is what is known of how long the app's processes live. It is learnt only from
// launches that run no SQL, because SQL can get a process killed.
type Lives struct {
	// Brief means that the last such launch died young. Young is what the present one will mean if it dies now.
	Brief bool `json:"brief"`
	Young bool `json:"young"`
}

// Launch records that a process has started.
func (l *Lives) Launch() { l.Brief, l.Young = l.Young, true }

// Survive records that it has lived long, or has ended with its work done.
func (l *Lives) Survive() { *l = Lives{} }
