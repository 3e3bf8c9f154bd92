package coordinator

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/store"
)

// A placement is the shards' owners, as this tick has left them.
type placement struct {
	runs []store.Run
	// serving has the aggregators that can take shards, and load how many each has.
	serving []string
	load    map[string]int
}

// sharesOf returns how many of a run's shards a node has.
func sharesOf(run store.Run, node string) (n int) {
	for _, shard := range run.Shards {
		if shard.Owner == node {
			n++
		}
	}
	return n
}

// best returns the aggregator with the least of this run, and then the least in all.
func (p placement) best(run store.Run) string {
	return slices.MinFunc(p.serving, func(a, b string) int {
		return cmp.Or(sharesOf(run, a)-sharesOf(run, b), p.load[a]-p.load[b])
	})
}

// place gives every shard a working aggregator, and evens out their loads.
func (c *Coordinator) place(ctx context.Context) error {
	runs, err := c.Store.CollectingRuns(ctx)
	if err != nil || len(runs) == 0 {
		return err
	}
	nodes, err := c.Store.Nodes(ctx)
	if err != nil {
		return err
	}
	p := placement{runs: runs, load: map[string]int{}}
	for _, n := range nodes {
		if n.Serving {
			p.serving = append(p.serving, n.ID)
		}
	}
	keeps := c.judge(nodes, len(p.serving) > 0)
	if len(p.serving) == 0 {
		return nil
	}
	for _, run := range runs {
		for _, shard := range run.Shards {
			p.load[shard.Owner]++
		}
	}
	settled := true
	for _, run := range runs {
		for i, shard := range run.Shards {
			if settled = settled && shard.Ready; keeps[shard.Owner] {
				continue
			}
			if err := errors.Join(c.Store.Evict(ctx, shard.Owner), c.move(ctx, p, run, i, p.best(run))); err != nil {
				return err
			}
			settled = false
		}
	}
	if !settled || time.Since(c.balanced) < c.Lease/4 {
		return nil
	}
	c.balanced = time.Now()
	return c.balance(ctx, p)
}

// judge returns the nodes that keep their shards. After an outage of the database
// or the keepers every lease has lapsed, and the first node back must not get all
// the work. So a lapsed node has a moment more, from when there is another.
func (c *Coordinator) judge(nodes []store.Node, alternative bool) map[string]bool {
	keeps, suspected := map[string]bool{}, map[string]time.Time{}
	for _, n := range nodes {
		if keeps[n.ID] = n.Serving; !n.Serving && alternative {
			suspected[n.ID] = cmp.Or(c.suspected[n.ID], time.Now())
			keeps[n.ID] = time.Since(suspected[n.ID]) < c.Lease/8*3
		}
	}
	c.suspected = suspected
	return keeps
}

// balance moves at most one shard, because a shard takes no reports while it moves.
// Each move makes a run's spread more even, or keeps that and makes the loads so.
func (c *Coordinator) balance(ctx context.Context, p placement) error {
	for _, run := range p.runs {
		to := p.best(run)
		for i, shard := range run.Shards {
			gap := sharesOf(run, shard.Owner) - sharesOf(run, to)
			if run.Intent == store.Collect && (gap > 1 || gap == 1 && p.load[shard.Owner]-p.load[to] > 1) {
				return c.move(ctx, p, run, i, to)
			}
		}
	}
	return nil
}

func (c *Coordinator) move(ctx context.Context, p placement, run store.Run, shard int, to string) error {
	err := c.Store.Assign(ctx, c.term, run.ID, uint32(shard), to)
	if errors.Is(err, store.ErrFenced) {
		c.term = 0
	}
	if err != nil {
		return err
	}
	from := run.Shards[shard].Owner
	if from != "" && c.Store.Shared() {
		c.Metrics.Moves.Inc()
		c.Log.Info("moved a shard", "query", run.Query, "shard", shard, "from", from, "to", to)
	}
	run.Shards[shard].Owner = to
	p.load[from]--
	p.load[to]++
	return nil
}
