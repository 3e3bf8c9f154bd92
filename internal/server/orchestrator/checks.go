package orchestrator

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/health"
)

// monitor returns the node's own checks with those that it was given, and adds their metrics.
func (o *Orchestrator) monitor() *health.Monitor {
	c := o.config
	m := &health.Monitor{Node: c.Node, Checks: slices.Concat(c.Checks, o.databaseChecks())}
	for _, disk := range c.Disks {
		m.Checks = append(m.Checks, disk.Checks()...)
		disk.Register(o.metrics.Registry)
	}
	// These find a full disk that is on another machine.
	m.Checks = append(m.Checks, health.Check{Kind: health.DiskFull, Unready: "the database's disk is full", Find: func(context.Context) error {
		if !c.Store.Full() {
			return nil
		}
		return hint.With(errors.New("the database refuses writes because its disk is full, so reports are not acknowledged"), "free some space; the server then goes on by itself")
	}}, health.Check{Kind: health.DiskFull, Unready: "the keeper's disk is full", Find: func(context.Context) error {
		if o.aggregator == nil || !o.aggregator.KeeperFull() {
			return nil
		}
		return hint.With(errors.New("the keeper cannot write because its disk is full, so runs cannot start or end"), "free some space, but delete none of its files; the server then goes on by itself")
	}}, health.Check{Kind: "schedule", Find: func(context.Context) error {
		failure := o.tickFailure.Load()
		if failure == nil {
			return nil
		}
		return hint.With(fmt.Errorf("the schedule is held up: %w", *failure), "windows may not start, close or expire until that is mended; the server keeps trying")
	}})
	o.metrics.Registry.MustRegister(m)
	return m
}

// tick is Tick, with its outcome kept for the checks.
func (o *Orchestrator) tick(ctx context.Context) error {
	err := o.Tick(ctx)
	if err == nil {
		o.tickFailure.Store(nil)
	} else {
		o.tickFailure.Store(&err)
	}
	return err
}

// shareProblems tells the other nodes of this one's, if it has any or had some.
func (o *Orchestrator) shareProblems(ctx context.Context) error {
	problems := o.health.Problems(ctx)
	if len(problems) == 0 && !o.hadProblems {
		return nil
	}
	err := o.config.Store.SetProblems(ctx, o.config.Node, problems)
	o.hadProblems = len(problems) > 0 || err != nil
	return err
}

// guardIdentity logs a change before the node says that it listens, and again later, since an enclave can restart with a new key.
func (o *Orchestrator) guardIdentity(ctx context.Context) {
	const failure = "APPS THAT HAVE SHIPPED REFUSE THIS SERVER"
	if err := o.analysts.Identity.Check(ctx); err != nil {
		o.config.Log.Error(failure, "error", err)
	}
	o.repeat(2*time.Second, o.analysts.Identity.Check, failure)
}
