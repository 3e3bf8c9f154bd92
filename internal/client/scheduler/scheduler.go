// Package scheduler decides when a device checks in. It does no I/O and reads no
// clock, so that a simulation can run a million of them.
package scheduler

import (
	"cmp"
	"math/rand/v2"
	"slices"
	"time"
)

const day = 24 * time.Hour

// Policy is a device's schedule and daily quotas.
type Policy struct {
	// The time from one run to the next is drawn from between these.
	MinPeriod, MaxPeriod time.Duration
	RunsPerDay           int
	CPUPerDay            time.Duration
	BytesPerDay          int64
	// Retry is the longest wait after a first failure. Each further failure doubles it.
	Retry time.Duration
}

// WithDefaults fills the zero fields.
func (p Policy) WithDefaults() Policy {
	// One period given alone keeps the other in the defaults' proportion.
	p.MinPeriod = cmp.Or(p.MinPeriod, p.MaxPeriod/16*14, 14*time.Hour)
	p.MaxPeriod = cmp.Or(p.MaxPeriod, p.MinPeriod/14*16)
	p.RunsPerDay = cmp.Or(p.RunsPerDay, 2)
	p.CPUPerDay = cmp.Or(p.CPUPerDay, 10*time.Second)
	p.BytesPerDay = cmp.Or(p.BytesPerDay, 10<<20)
	p.Retry = cmp.Or(p.Retry, 10*time.Minute)
	return p
}

// Usage is an amount of a device's resources.
type Usage struct {
	CPU   time.Duration `json:"cpu"`
	Bytes int64         `json:"bytes"`
}

// Run is a check-in of the last day.
type Run struct {
	At time.Time `json:"at"`
	Usage
}

// State is what a scheduler keeps between runs. The zero State has never run.
type State struct {
	// Seen is about the newest time given to it, by which it notices a clock that goes back.
	Seen     time.Time `json:"seen"`
	Due      time.Time `json:"due"`
	Failures int       `json:"failures"`
	Runs     []Run     `json:"runs"`
	// Open means that the last of Runs has steps left, so that going on with it is not another run.
	Open  bool  `json:"open,omitzero"`
	Round Round `json:"round,omitzero"`
	Lives Lives `json:"lives,omitzero"`
}

// Next returns when the next run may start.
func (s *State) Next(p Policy, now time.Time, rng *rand.Rand) time.Time {
	if back := now.Sub(s.Seen); back < 0 {
		// Move every stored time with the clock, so that no wait grows.
		s.Due = s.Due.Add(back)
		for i := range s.Runs {
			s.Runs[i].At = s.Runs[i].At.Add(back)
		}
	}
	if r := s.Round; r.Open() && now.Before(r.Paid) {
		s.Round = Round{Paid: now, Send: now.Add(r.Send.Sub(r.Paid))}
	}
	if s.Seen.IsZero() || s.Due.Sub(now) > max(p.MaxPeriod, p.Retry) {
		// A random point in a period, so that devices installed together spread out at once.
		s.Seen, s.Due = now, now.Add(between(0, between(p.MinPeriod, p.MaxPeriod, rng), rng))
	}
	// Small steps are not recorded, so that asking often does not mean writing often.
	if step := now.Sub(s.Seen); step < 0 || step >= time.Minute {
		s.Seen = now
	}
	s.Runs = slices.DeleteFunc(s.Runs, func(r Run) bool { return now.Sub(r.At) >= day })
	s.Open = s.Open && len(s.Runs) > 0

	next := s.Due
	for recent := s.Runs; len(recent) > 0; recent = recent[1:] {
		if left := p.left(recent); (s.Open || len(recent) < p.RunsPerDay) && left.CPU > 0 && left.Bytes > 0 {
			break
		}
		if free := recent[0].At.Add(day); free.After(next) {
			next = free
		}
	}
	return next
}

func (p Policy) left(runs []Run) Usage {
	left := Usage{CPU: p.CPUPerDay, Bytes: p.BytesPerDay}
	for _, r := range runs {
		left.CPU -= r.CPU
		left.Bytes -= r.Bytes
	}
	return left
}

// Left returns what remains of the day's quotas.
func (s *State) Left(p Policy) Usage { return p.left(s.Runs) }

// RunCPU returns the CPU time that the open run may still take. It leaves half of the quota to the day's other run.
func (s *State) RunCPU(p Policy) time.Duration {
	share := p.CPUPerDay / time.Duration(min(p.RunsPerDay, 2))
	if s.Open {
		share -= s.Runs[len(s.Runs)-1].CPU
	}
	return min(share, s.Left(p).CPU)
}

// Begin records a run that Next has allowed, or goes on with the open one. Until
// Finish the run stands as a failure, so that a crash cannot make a tight loop.
func (s *State) Begin(p Policy, now time.Time, rng *rand.Rand) {
	if !s.Open {
		s.Runs, s.Open = append(s.Runs, Run{}), true
	}
	s.Runs[len(s.Runs)-1].At = now
	s.Failures, s.Due = s.Failures+1, now.Add(p.BackOff(s.Failures, rng))
}

// BackOff returns the wait after one more failure.
func (p Policy) BackOff(failures int, rng *rand.Rand) time.Duration {
	wait := p.Retry
	for range failures {
		if wait *= 2; wait > p.MinPeriod {
			break
		}
	}
	wait = min(wait, p.MinPeriod)
	return between(wait/2, wait, rng)
}

// Use charges the day's quotas.
func (s *State) Use(now time.Time, used Usage) {
	if len(s.Runs) == 0 {
		s.Runs = []Run{{At: now}}
	}
	run := &s.Runs[len(s.Runs)-1]
	run.CPU, run.Bytes = run.CPU+used.CPU, run.Bytes+used.Bytes
}

// Outcome is how a run ended.
type Outcome int

// The outcomes.
const (
	// Done means that the next run is a period away.
	Done Outcome = iota
	// More means that the run goes on as soon as its round is sent.
	More
	// Cut means that the app stopped the run, which goes on after the back-off.
	Cut
	// Failed means that another run is due after the back-off.
	Failed
	// Unreachable means that the server never answered. That does not count as one of the day's runs.
	Unreachable
)

// Finish records how the step that Begin recorded has ended.
func (s *State) Finish(p Policy, outcome Outcome, rng *rand.Rand) {
	if len(s.Runs) == 0 {
		return
	}
	run := s.Runs[len(s.Runs)-1]
	switch outcome {
	case Done:
		s.Open, s.Failures, s.Due = false, 0, run.At.Add(between(p.MinPeriod, p.MaxPeriod, rng))
		// Daily runs close at midnight UTC. An app whose first launch of each day is just before that would never send in time.
		if midnight, patience := run.At.Truncate(day).Add(day), s.Lives.patience(p); s.Lives.flickers() && midnight.Sub(run.At) < patience {
			s.Due = slices.MinFunc([]time.Time{s.Due, midnight.Add(between(0, patience, rng))}, time.Time.Compare)
		}
	case More:
		s.Failures, s.Due = 0, run.At
		if s.Round.Open() {
			s.Due = s.Round.Send
		}
	case Failed:
		s.Open = false
	case Unreachable:
		// A run that has used anything reached the server at an earlier step.
		if run.Usage == (Usage{}) {
			s.Open, s.Runs = false, s.Runs[:len(s.Runs)-1]
		}
	case Cut:
	}
}

// Postpone puts off a run for which the device is not ready.
func (s *State) Postpone(p Policy, now time.Time, rng *rand.Rand) {
	s.Due = now.Add(p.BackOff(0, rng))
}

func between(low, high time.Duration, rng *rand.Rand) time.Duration {
	return low + time.Duration(rng.Int64N(int64(high-low)+1))
}
