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
	if s.Seen.IsZero() || s.Due.Sub(now) > max(p.MaxPeriod, p.Retry) {
		// A random point in a period, so that devices installed together spread out at once.
		s.Seen, s.Due = now, now.Add(between(0, between(p.MinPeriod, p.MaxPeriod, rng), rng))
	}
	// Small steps are not recorded, so that asking often does not mean writing often.
	if step := now.Sub(s.Seen); step < 0 || step >= time.Minute {
		s.Seen = now
	}
	s.Runs = slices.DeleteFunc(s.Runs, func(r Run) bool { return now.Sub(r.At) >= day })

	next := s.Due
	for recent := s.Runs; len(recent) > 0; recent = recent[1:] {
		if left := p.left(recent); len(recent) < p.RunsPerDay && left.CPU > 0 && left.Bytes > 0 {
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

// Begin records a run that Next has allowed, and returns what it may use. Until
// Finish the run stands as a failure, so that a crash cannot make a tight loop.
func (s *State) Begin(p Policy, now time.Time, rng *rand.Rand) Usage {
	left := p.left(s.Runs)
	s.Runs = append(s.Runs, Run{At: now})
	wait := p.Retry
	for range s.Failures {
		if wait *= 2; wait > p.MinPeriod {
			break
		}
	}
	wait = min(wait, p.MinPeriod)
	s.Failures, s.Due = s.Failures+1, now.Add(between(wait/2, wait, rng))
	return left
}

// Outcome is how a run ended.
type Outcome int

// The outcomes.
const (
	// Done means that the next run is a period away.
	Done Outcome = iota
	// Interrupted means that work is left, to be resumed after the back-off.
	Interrupted
	// Unreachable means that the server never answered. That does not count as one of the day's runs.
	Unreachable
)

// Finish records how the run that Begin recorded has ended.
func (s *State) Finish(p Policy, outcome Outcome, used Usage, rng *rand.Rand) {
	if len(s.Runs) == 0 {
		return
	}
	run := &s.Runs[len(s.Runs)-1]
	run.Usage = used
	switch outcome {
	case Done:
		s.Failures, s.Due = 0, run.At.Add(between(p.MinPeriod, p.MaxPeriod, rng))
	case Unreachable:
		s.Runs = s.Runs[:len(s.Runs)-1]
	case Interrupted:
	}
}

// Postpone puts off a run for which the device is not ready.
func (s *State) Postpone(p Policy, now time.Time, rng *rand.Rand) {
	wait := min(p.Retry, p.MinPeriod)
	s.Due = now.Add(between(wait/2, wait, rng))
}

func between(low, high time.Duration, rng *rand.Rand) time.Duration {
	return low + time.Duration(rng.Int64N(int64(high-low)+1))
}
