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
	runs  []store.Run
	nodes []store.Node
	// load is how many shards each node has.
	load map[string]int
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

// fitFor returns the aggregators that may have a run's shards, whether or not they can take them now.
//
// A run with no build goes to the current one. But first it goes to each other that works, to ask whether its keepers
// have had the run, as they may if the database is from a backup. Only the current one makes keys.
func (p placement) fitFor(run store.Run) (nodes []store.Node) {
	for _, n := range p.nodes {
		if run.Build == "" && !n.Current && !n.Older && n.Works() && !slices.Contains(run.Strangers, n.Build()) {
			nodes = append(nodes, n)
		}
	}
	if len(nodes) > 0 {
		return nodes
	}
	return slices.DeleteFunc(slices.Clone(p.nodes), func(n store.Node) bool { return !n.Fits(run) })
}

// best returns the serving aggregator with the least of this run, and then the least in all, or "".
func (p placement) best(run store.Run, fit []store.Node) (best string) {
	for _, n := range fit {
		if n.Serving && (best == "" || cmp.Or(sharesOf(run, n.ID)-sharesOf(run, best), p.load[n.ID]-p.load[best]) < 0) {
			best = n.ID
		}
	}
	return best
}

// place gives every shard a working aggregator of its run's build, and evens out their loads.
func (c *Coordinator) place(ctx context.Context, now time.Time) error {
	runs, err := c.Store.CollectingRuns(ctx)
	if err != nil || len(runs) == 0 {
		return err
	}
	p := placement{load: map[string]int{}}
	if p.nodes, err = c.Store.Nodes(ctx); err != nil {
		return err
	}
	var failures error
	for _, run := range runs {
		if err := c.Store.BindOld(ctx, &run); err != nil {
			failures = errors.Join(failures, err)
		} else if run.Intent == store.Cancel && run.Stranded(p.nodes) {
			// Its build may never be back.
			failures = errors.Join(failures, c.Store.EndStranded(ctx, []store.Run{run}, store.Cancelled, now))
		} else {
			p.runs = append(p.runs, run)
			for _, shard := range run.Shards {
				p.load[shard.Owner]++
			}
		}
	}
	settled, err := c.fill(ctx, p)
	if err != nil || !settled || time.Since(c.balanced) < c.Lease/4 {
		return errors.Join(failures, err)
	}
	c.balanced = time.Now()
	return errors.Join(failures, c.balance(ctx, p))
}

// fill moves the shards that cannot stay where they are, and reports whether all that can be ready are.
func (c *Coordinator) fill(ctx context.Context, p placement) (settled bool, err error) {
	keeps, settled := c.judge(p.nodes), true
	for _, run := range p.runs {
		fit := p.fitFor(run)
		for i, shard := range run.Shards {
			fits := slices.ContainsFunc(fit, func(n store.Node) bool { return n.ID == shard.Owner })
			if fits && keeps[shard.Owner] {
				settled = settled && shard.Ready
				continue
			}
			// With nowhere to go it waits for its build, but not on a node that has another.
			to := p.best(run, fit)
			if to == "" && !keeps[shard.Owner] {
				continue
			} else if !keeps[shard.Owner] {
				err = c.Store.Evict(ctx, shard.Owner)
			}
			if err := errors.Join(err, c.move(ctx, p, run, i, to)); err != nil {
				return false, err
			}
			settled = false
		}
	}
	return settled, nil
}

// judge returns the nodes that keep their shards. After an outage of the database
// or the keepers every lease has lapsed, and the first node back must not get all
// the work. So a lapsed node has a moment more, from when its build has another.
func (c *Coordinator) judge(nodes []store.Node) map[string]bool {
	keeps, suspected := map[string]bool{}, map[string]time.Time{}
	for _, n := range nodes {
		alternative := func(other store.Node) bool { return other.Serving && other.Build() == n.Build() }
		if keeps[n.ID] = n.Serving; !n.Serving && slices.ContainsFunc(nodes, alternative) {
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
		to := p.best(run, p.fitFor(run))
		if to == "" {
			continue
		}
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
	if from != "" && c.Store.Shared() && run.Build != "" {
		c.Metrics.Moves.Inc()
		c.Log.Info("moved a shard", "query", run.Query, "shard", shard, "from", from, "to", to)
	}
	run.Shards[shard].Owner = to
	p.load[from]--
	p.load[to]++
	return nil
}
