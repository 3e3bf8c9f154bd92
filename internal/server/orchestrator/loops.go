package orchestrator

import (
	"context"
	"errors"
	"time"
)

const (
	tickEvery = 250 * time.Millisecond
	// endlessLease is for a node that has its database to itself, and so need not keep writing to it.
	endlessLease = 100 * 365 * 24 * time.Hour
)

// repeat runs a step until Close, and logs each new way in which it fails.
func (o *Orchestrator) repeat(every time.Duration, step func(context.Context) error, failure string) {
	o.loops.Go(func() {
		ticker := time.NewTicker(every)
		defer ticker.Stop()
		for logged := ""; ; {
			select {
			case <-o.ctx.Done():
				return
			case <-ticker.C:
			}
			if err := step(o.ctx); err == nil {
				logged = ""
			} else if o.ctx.Err() == nil && err.Error() != logged {
				o.config.Log.Error(failure, "error", err)
				logged = err.Error()
			}
		}
	})
}

// Tick does all that has come due. It also runs by itself, a few times a second.
func (o *Orchestrator) Tick(ctx context.Context) (err error) {
	select {
	case o.ticking <- struct{}{}:
		defer func() { <-o.ticking }()
	case <-ctx.Done():
		return ctx.Err()
	case <-o.ctx.Done():
		return errors.New("the server is stopping")
	}
	if o.coordinator != nil {
		err = o.coordinator.Tick(ctx)
	}
	if o.aggregator != nil {
		err = errors.Join(err, o.aggregator.Tick(ctx))
	}
	if o.forwarder != nil {
		err = errors.Join(err, o.forwarder.Flush(ctx))
	}
	return err
}
