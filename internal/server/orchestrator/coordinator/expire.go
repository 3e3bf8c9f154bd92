package coordinator

import (
	"context"
	"errors"
	"time"
)

// An expiry is the state of deleting what the operator's policy no longer keeps.
type expiry struct {
	// finished is by Now, and failed by the machine's clock.
	finished, failed time.Time
	// failure is given again until the next try, so that it shows among the node's problems.
	failure error
}

// expire does a little at each tick until it is done, and then rests.
func (c *Coordinator) expire(ctx context.Context, now time.Time) error {
	const every, retryAfter = time.Minute, 5 * time.Second
	e := &c.expiry
	if now.Sub(e.finished).Abs() < every || e.failure != nil && time.Since(e.failed) < retryAfter {
		return e.failure
	}
	done, err := c.expireSome(ctx, now)
	if ctx.Err() != nil {
		return err // an analyst's call has hung up
	}
	if e.failure, e.failed = err, time.Now(); done && err == nil {
		e.finished = now
	}
	return err
}

func (c *Coordinator) expireSome(ctx context.Context, now time.Time) (bool, error) {
	keep, err := c.Store.Retention(ctx)
	if err != nil {
		return false, err
	}
	if now, err = c.Store.TrustedTime(ctx, now); err != nil {
		return false, err
	}
	done, err := c.Store.Purge(ctx, now)
	if keep.Windows > 0 {
		expired, failure := c.Store.ExpireWindows(ctx, now.Add(-keep.Windows))
		c.Metrics.Expired.Add(float64(expired))
		done, err = done && expired == 0, errors.Join(err, failure)
	}
	if keep.Audit > 0 {
		auditDone, failure := c.Store.ExpireAudit(ctx, now.Add(-keep.Audit))
		done, err = done && auditDone, errors.Join(err, failure)
	}
	return done, err
}
