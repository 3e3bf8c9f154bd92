package aggregator

import (
	"context"
	"sync/atomic"
	"time"

	clusterv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/cluster/v1"
	enclavev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/enclave/v1"
)

const probeTimeout = 2500 * time.Millisecond

// enclaveWatch is what the probes have found.
type enclaveWatch struct {
	// era goes up when the enclave restarts or its keepers lose their state. Older sessions are useless.
	era atomic.Uint64
	// down is set while the enclave or its keepers do not answer.
	down atomic.Bool

	platform        *enclavev1.DescribeResponse
	instance, group string
}

// Probe asks the enclave how it is. It expects calls from one goroutine at a time.
func (a *Aggregator) Probe(ctx context.Context) *clusterv1.EnclaveState {
	ctx, cancel := context.WithTimeout(ctx, probeTimeout)
	defer cancel()
	watch, state := &a.enclave, &clusterv1.EnclaveState{}
	probe, err := a.Enclave.Probe(ctx, &enclavev1.ProbeRequest{})
	if err == nil && (watch.platform == nil || probe.GetInstance() != watch.instance) {
		watch.platform, err = a.Enclave.Describe(ctx, &enclavev1.DescribeRequest{})
	}
	state.Platform, state.Probe, state.Trouble = watch.platform, probe, probe.GetKeeperTrouble()
	if err != nil {
		state.Trouble = "the enclave does not answer: " + err.Error()
	}
	down := state.Trouble != ""
	if was := watch.down.Swap(down); down && !was && a.ctx.Err() == nil {
		a.Log.Warn("the enclave cannot take shards", "error", state.Trouble)
	}
	if down {
		a.Metrics.EnclaveUp.Set(0)
		return state
	}
	a.Metrics.EnclaveUp.Set(1)
	instance, group := probe.GetInstance(), probe.GetKeepers().GetId()
	if watch.instance != "" && (instance != watch.instance || group != watch.group) {
		watch.era.Add(1)
		a.mu.Lock()
		defer a.mu.Unlock()
		for _, w := range a.workers {
			w.wake()
		}
	}
	watch.instance, watch.group = instance, group
	return state
}
