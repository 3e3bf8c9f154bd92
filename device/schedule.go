package device

import (
	"cmp"
	"errors"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/client/scheduler"
	"github.com/pawpaw-fa/pawpaw/internal/client/wire"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/rpc"
)

// Schedule says when RunIfDue and Run check in, and what that may cost. A zero field takes its default.
type Schedule struct {
	// The time between runs is drawn from between MinPeriod and MaxPeriod: by
	// default 14 and 16 hours. The first run comes at a random point of a period.
	MinPeriod, MaxPeriod time.Duration
	// RunsPerDay bounds the runs that reach the server in any 24 hours, each with all its steps. The default is 2.
	RunsPerDay int
	// RunLimit bounds one call. The default is 10 seconds.
	RunLimit time.Duration
	// CPUPerDay and BytesPerDay are quotas for any 24 hours: by default 10 seconds
	// and 10 MiB. SQL is charged all the time that it is allowed, because
	// charging what it used would let the server learn about the rows.
	CPUPerDay   time.Duration
	BytesPerDay int64
	// BatchSize is how many reports go in one upload. The default is 10.
	BatchSize int
	// Retry is the longest wait after a first failure. Each further one doubles it. The default is 10 minutes.
	Retry time.Duration

	// Conditions is asked before a run and before each upload. It must return at once.
	Conditions func() Conditions
	// Tolerate has the conditions that do not hold a run back. By default each does.
	Tolerate Conditions
}

// Conditions are the app's word on the state of the device.
type Conditions struct {
	InUse, LowBattery, Metered bool
}

func (s Schedule) policy() scheduler.Policy {
	return scheduler.Policy{
		MinPeriod: s.MinPeriod, MaxPeriod: s.MaxPeriod, RunsPerDay: s.RunsPerDay,
		CPUPerDay: s.CPUPerDay, BytesPerDay: s.BytesPerDay, Retry: s.Retry,
	}.WithDefaults()
}

func (s Schedule) check() (Schedule, error) {
	p := s.policy()
	s.RunLimit, s.BatchSize = cmp.Or(s.RunLimit, 10*time.Second), cmp.Or(s.BatchSize, wire.DefaultBatchSize)
	switch {
	case min(p.MinPeriod, p.CPUPerDay, p.Retry, s.RunLimit) <= 0 || p.RunsPerDay < 0 || p.BytesPerDay < 0:
		return s, errors.New("the schedule has a negative setting")
	case p.MaxPeriod < p.MinPeriod:
		return s, errors.New("the schedule's longest period is shorter than its shortest")
	case s.BatchSize < 0 || s.BatchSize > rpc.MaxUploadReports:
		return s, errors.New("the schedule's batch size must be from 1 to 1000")
	}
	return s, nil
}

// ready reports whether the app's conditions allow a run.
func (s Schedule) ready() bool {
	if s.Conditions == nil {
		return true
	}
	c := s.Conditions()
	return (!c.InUse || s.Tolerate.InUse) && (!c.LowBattery || s.Tolerate.LowBattery) && (!c.Metered || s.Tolerate.Metered)
}
