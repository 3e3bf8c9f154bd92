package store

import (
	"context"
	"errors"
	"slices"
	"time"
)

const (
	// maxGroup bounds the changes in one transaction.
	maxGroup = 1024
	// pace is the least time between commits once writers are sharing them. A sync
	// costs as much CPU as many reports do, and no device minds the wait.
	pace = 5 * time.Millisecond
	// longestPace is how far apart commits get while changes keep coming.
	longestPace = 40 * time.Millisecond
)

var errClosed = errors.New("the database is closed")

// A committer puts the changes that wait at the same moment into one
// transaction, so that they share one sync to disk.
type committer struct {
	run     func(changes ...func(*txn) error) error
	waiting chan pending
	quit    chan struct{}
	done    chan struct{}
}

type pending struct {
	change func(*txn) error
	result chan error
}

func newCommitter(run func(...func(*txn) error) error) *committer {
	c := &committer{run: run, waiting: make(chan pending), quit: make(chan struct{}), done: make(chan struct{})}
	go c.loop()
	return c
}

// write applies a change atomically. The change may be run more than once. Once
// it has been taken up, write waits for it even if ctx ends, so that the caller
// always learns what happened.
func (c *committer) write(ctx context.Context, change func(*txn) error) error {
	p := pending{change: change, result: make(chan error, 1)}
	select {
	case c.waiting <- p:
		return <-p.result
	case <-ctx.Done():
		return ctx.Err()
	case <-c.quit:
		return errClosed
	}
}

func (c *committer) stop() {
	close(c.quit)
	<-c.done
}

func (c *committer) loop() {
	defer close(c.done)
	var committed, shared time.Time
	for {
		select {
		case p := <-c.waiting:
			group := c.gather([]pending{p})
			// Writers that are all waiting here gain nothing from a longer wait, so it ends at the first lull.
			for grew := len(group) > 1; time.Since(shared) < 10*pace && len(group) < maxGroup; {
				if waited := time.Since(committed); waited >= longestPace || waited >= pace && !grew {
					break
				}
				time.Sleep(pace / 2)
				before := len(group)
				group = c.gather(group)
				grew = len(group) > before
			}
			if c.commit(group); len(group) < maxGroup {
				committed = time.Now()
			}
			if len(group) > 1 {
				shared = time.Now()
			}
		case <-c.quit:
			return
		}
	}
}

func (c *committer) gather(group []pending) []pending {
	for len(group) < maxGroup {
		select {
		case p := <-c.waiting:
			group = append(group, p)
		default:
			return group
		}
	}
	return group
}

func (c *committer) commit(group []pending) {
	changes := make([]func(*txn) error, len(group))
	for i, p := range group {
		changes[i] = p.change
	}
	err := c.run(changes...)
	if failed, ok := errors.AsType[*changeError](err); ok && len(group) > 1 {
		// One change's failure must not become the others'.
		group[failed.index].result <- err
		c.commit(slices.Delete(group, failed.index, failed.index+1))
		return
	}
	for _, p := range group {
		p.result <- err
	}
}
