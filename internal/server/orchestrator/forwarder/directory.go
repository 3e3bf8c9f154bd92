package forwarder

import (
	"context"
	"sync"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/report"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/published"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/store"
	clusterv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/cluster/v1"
	devicev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/device/v1"
)

// directory keeps the list of open runs in memory, so that a check-in costs no query.
type directory struct {
	store     *store.Store
	published *published.Board
	// route returns the way to a node's aggregator.
	route func(store.Node) clusterv1.AggregatorServiceHandler

	mu         sync.Mutex
	generation uint64
	listing    *listing
}

// A listing is never changed once it is made.
type listing struct {
	statement []byte
	ordered   []*openRun
	byID      map[plan.RunID]*openRun
	// aggregators are by node.
	aggregators map[string]clusterv1.AggregatorServiceHandler
}

type openRun struct {
	offer *devicev1.Run
	// reportSizes are by suite.
	reportSizes map[report.Suite]int
	closes      time.Time
	shards      []store.Shard
}

func (r *openRun) takesReports(now time.Time) bool { return r.closes.IsZero() || now.Before(r.closes) }

func (d *directory) current(ctx context.Context) (*listing, error) {
	generation, err := d.store.Generation(ctx)
	if err != nil {
		return nil, err
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.listing != nil && generation == d.generation {
		return d.listing, nil
	}
	runs, err := d.store.CollectingRuns(ctx)
	if err != nil {
		return nil, err
	}
	nodes, err := d.store.Nodes(ctx)
	if err != nil {
		return nil, err
	}
	state, err := d.published.Current(ctx)
	if err != nil {
		return nil, err
	}
	next := &listing{statement: state.Proof, byID: map[plan.RunID]*openRun{}, aggregators: map[string]clusterv1.AggregatorServiceHandler{}}
	for _, node := range nodes {
		next.aggregators[node.ID] = d.route(node)
	}
	for _, run := range runs {
		if run.Platform == "" || run.Intent != store.Collect {
			continue
		}
		offer, err := d.store.Offer(ctx, run.ID)
		if err != nil {
			return nil, err
		}
		p, err := plan.Parse(offer.GetPlan())
		if err != nil {
			return nil, err
		}
		open := &openRun{offer: offer, reportSizes: map[report.Suite]int{}, closes: run.Closes, shards: run.Shards}
		for _, suite := range report.Suites {
			open.reportSizes[suite] = report.Size(p, suite)
		}
		next.ordered, next.byID[run.ID] = append(next.ordered, open), open
	}
	d.generation, d.listing = generation, next
	return next, nil
}
