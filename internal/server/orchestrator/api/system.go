package api

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/store"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
)

// GetSystem implements the protocol.
func (s *Service) GetSystem(ctx context.Context, _ *analystv1.GetSystemRequest) (*analystv1.GetSystemResponse, error) {
	v, err := s.survey(ctx)
	if err != nil {
		return nil, err
	}
	shards := map[string]uint32{}
	for _, run := range v.open {
		for _, shard := range run.Shards {
			shards[shard.Owner]++
		}
	}
	res, surveyed := analystv1.GetSystemResponse{Builds: v.listBuilds()}, map[store.Build]bool{}
	for _, n := range v.nodes {
		platform := n.Enclave.GetPlatform()
		res.Nodes = append(res.Nodes, &analystv1.Node{
			Name: n.ID, Roles: n.Roles, Alive: n.Alive, Leading: n.Leading, Shards: shards[n.ID],
			Platform: platform.GetPlatform(), Measurement: platform.GetMeasurement(), Trouble: n.Enclave.GetTrouble(),
		})
		if n.Alive && !surveyed[n.Build()] {
			for _, k := range n.Enclave.GetProbe().GetKeepers().GetMembers() {
				surveyed[n.Build()] = true
				res.Keepers = append(res.Keepers, &analystv1.Keeper{Address: k.GetAddress(), State: k.GetState(), Measurement: platform.GetMeasurement()})
			}
		}
	}
	if res.Retention, err = s.retention(ctx); err != nil {
		return nil, err
	}
	res.Problems, err = s.problemsOf(ctx, v)
	return &res, err
}

// overdue is how long after its time a run that is still open counts as held up.
const overdue = 5 * time.Minute

// troubleOf returns what holds a run up, or "".
func (s *Service) troubleOf(run store.Run, nodes []store.Node) (trouble string) {
	if run.State != store.Collecting {
		return ""
	}
	if run.Stranded(nodes) {
		return absence(run, nodes)
	}
	for _, shard := range run.Shards {
		var owner store.Node
		if i := slices.IndexFunc(nodes, func(n store.Node) bool { return n.ID == shard.Owner }); i >= 0 {
			owner = nodes[i]
		}
		if !owner.Alive {
			return vacancy(nodes)
		}
		trouble = cmp.Or(trouble, s.Trouble(run.ID, shard.Index), shard.Trouble, owner.Enclave.GetTrouble())
	}
	switch {
	case trouble != "":
		return trouble
	case s.Store.Full():
		return "the database's disk is full"
	case run.Intent == store.Collect && !run.Closes.IsZero() && s.Now().Sub(run.Closes) > overdue:
		return "it is overdue, and no coordinator has closed it"
	}
	return ""
}

const moving = "it is moving to an aggregator"

// absence says which build a stranded run waits for.
func absence(run store.Run, nodes []store.Node) string {
	why := "the current enclave build has no working aggregator"
	if run.Build != "" {
		why = "its enclave build, " + run.Build.Short() + ", has no working aggregator"
	}
	for _, n := range nodes {
		if trouble := n.Enclave.GetTrouble(); n.Alive && n.Fits(run) && trouble != "" {
			return why + ": " + trouble
		}
	}
	return why
}

// vacancy says why a shard has no aggregator.
func vacancy(nodes []store.Node) string {
	if !slices.ContainsFunc(nodes, func(n store.Node) bool { return n.Leading }) {
		return "no coordinator is running"
	}
	why := "no aggregator is running"
	for _, n := range nodes {
		if n.Serving {
			return moving
		} else if n.Alive {
			why = cmp.Or(n.Enclave.GetTrouble(), why)
		}
	}
	return why
}
